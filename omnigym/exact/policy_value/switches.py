"""A deterministic policy's plans for one request: runs of one plan, and the switches between."""

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import OmnigymError
from omnigym.exact.policy_value.decisions import TICKS, Decisions, playable
from omnigym.exact.policy_value.exposure import Exposure
from omnigym.model.plans import list_plans
from omnigym.model.table import NONE

_REPEATED = 1024  # surprising answers that are asked for again
_FEW = 3  # of those may lie right at a switch by chance
_HAIR = TICKS // 10_000  # how far a network's rounding may move a switch
_SHORT = TICKS // 8  # halving a shorter span is taken to halve its doubt
_LEAST_STAKE = 0.03  # of the most: between two plans that tie, a third may hide


class NotExactError(OmnigymError):
    """A policy that the equations cannot describe. The message says why."""


class NotDeterministicError(Exception):
    """A policy gave probabilities other than 0 and 1."""


def check_repeatable(differs: Array) -> None:
    """Raise if answers changed when asked for again.

    A network's rounding depends on its batch, but changes an answer only right at a switch.
    """
    if differs.sum() > len(differs) / 2:
        raise NotExactError("it answers the same observation in different ways")


class Schedule:
    """The first and the last known answer of each run. A switch lies midway between two runs.

    An answer's *index* is its decision's number times ``TICKS``, plus its tick.
    """

    def __init__(self, decisions: Decisions) -> None:
        self.decisions = decisions
        self._index: Ints = np.empty(0, dtype=np.int64)
        self._plan: Ints = np.empty(0, dtype=np.int16)
        self._audited = self._index  # as it was before the last audit
        self._news: list[tuple[Ints, Ints]] = []

    def __len__(self) -> int:
        return len(self._index) // 2

    def _read(self, answer: Array, stock: Ints, masks: Array) -> Ints:
        table, request = self.decisions.table, self.decisions.request
        if answer.ndim == masks.ndim:
            if answer.max(axis=-1).min() < 1:
                raise NotDeterministicError
            answer = answer.argmax(axis=-1)
        if table.is_assortment:
            return list_plans(table).chosen(stock, np.full(len(stock), request), answer)
        return np.where(
            masks[np.arange(len(masks)), answer], table.option_of[request][answer], NONE
        )

    def _ask(self, decision: Ints, tick: Ints) -> Ints:
        plans = self.decisions.ask(decision, tick, self._read)
        return np.concatenate([self._plan[:0], *plans], dtype=np.int16)

    def _note(self, decision: Ints, tick: Ints, plan: Ints) -> None:
        self.decisions.reach(decision, tick, plan)
        self._news.append((decision * TICKS + tick, plan))

    def _settle(self) -> None:
        if not self._news:
            return
        index, plan = map(np.concatenate, zip((self._index, self._plan), *self._news, strict=True))
        order = np.argsort(index, kind="stable")
        order = order[np.diff(index[order], prepend=-1) > 0]
        index, plan, self._news = index[order], plan[order], []
        ends = _run_ends(index // TICKS, plan)
        self._index, self._plan = index[ends], plan[ends]

    def seed(self, decision: Ints, ticks: Ints) -> None:
        """Ask new decisions at each of ``ticks``, and where they typically arise."""
        tick = np.append(self.decisions.typical_tick(decision), ticks.repeat(len(decision)))
        decision = np.tile(decision, len(ticks) + 1)
        self._note(decision, tick, self._ask(decision, tick))

    def seed_runs(self, decisions: Ints, cuts: Ints) -> None:
        """Ask new decisions once between any two ``cuts``, the only ticks where they switch."""
        for decision in np.array_split(decisions, len(decisions) * len(cuts) // 2**20 + 1):
            decision, run = (
                decision.repeat(len(cuts) - 1),
                np.tile(range(len(cuts) - 1), len(decision)),
            )
            plan = self._ask(decision, (cuts[run] + cuts[run + 1]) // 2)
            ends = _run_ends(decision, plan)
            for tick in (cuts[run], cuts[run + 1] - 1):
                self._note(decision[ends], tick[ends], plan[ends])

    def audit(self, decision: Ints, tick: Ints, exposure: Exposure) -> Floats:
        """Ask, and learn from surprises. Returns what each answer earns over the expected one."""
        index, plan = decision * TICKS + tick, self._ask(decision, tick)
        later = np.minimum(np.searchsorted(self._index, index), len(self._index) - 1)
        earlier = np.maximum(later - 1, 0)
        distance = [
            np.abs(self._index[side] - index) + 2 * TICKS * (self._index[side] // TICKS != decision)
            for side in (earlier, later)
        ]
        expected = self._plan[np.where(distance[0] < distance[1], earlier, later)]
        odd, gain = np.flatnonzero(plan != expected), np.zeros(len(plan))
        if len(odd):
            again = odd[:: len(odd) // _REPEATED + 1]
            check_repeatable(self._changed(decision[again], tick[again], plan[again]))
            gain[odd] = exposure.gain(decision[odd], tick[odd], plan[odd], expected[odd])
            near = np.unique(np.concatenate([odd - 1, odd, odd + 1]).clip(0, len(plan) - 1))
            self._note(decision[near], tick[near], plan[near])
        return gain

    def _changed(self, decision: Ints, tick: Ints, plan: Ints) -> Array:
        """Which answers do not come back, although they lie at no switch."""
        changed = self._ask(decision, tick) != plan
        if 0 < changed.sum() <= _FEW:
            table, stream = self.decisions.table, self.decisions.stream
            sides = (playable(table, stream, tick[changed] + shift) for shift in (-_HAIR, _HAIR))
            before, after = (self._ask(decision[changed], side) for side in sides)
            changed[changed] = (before == after) | (plan[changed] != [before, after]).all(axis=0)
        return changed

    def prepare(self, exposure: Exposure, slack: float) -> None:
        """Ask at both ends of the time in which each decision matters, and then ``refine``."""
        self._settle()
        decision, low, high = exposure.extent(4 * slack / exposure.stake)
        first = self._index[np.searchsorted(self._index, decision * TICKS)] % TICKS
        last = self._index[np.searchsorted(self._index, (decision + 1) * TICKS) - 1] % TICKS
        decision = np.append(decision[low < first], decision[high > last])
        tick = np.append(low[low < first], high[high > last])
        self._note(decision, tick, self._ask(decision, tick))
        self.refine(exposure, slack)
        self._audited = self._index

    def mended(self, decision: Ints, tick: Ints, exposure: Exposure) -> Floats:
        """The exposure of the run around each tick, if it has come to light since ``prepare``."""
        index, known = decision * TICKS + tick, self._audited
        first = self._index[np.searchsorted(self._index, index, "right") - 1]
        last = self._index[np.searchsorted(self._index[:-1], index)]
        is_new = np.searchsorted(known, first) == np.searchsorted(known, last, "right")
        return exposure.between(decision, first % TICKS, last % TICKS) * is_new

    def refine(self, exposure: Exposure, slack: float) -> None:
        """Bisect between unequal answers, until no switch's doubt is worth more than ``slack``."""
        self._settle()
        decision, tick = np.divmod(self._index, TICKS)
        left = np.flatnonzero((np.diff(self._plan) != 0) & (np.diff(decision) == 0))
        pairs = np.array(
            [decision[left], tick[left], tick[left + 1], self._plan[left], self._plan[left + 1]]
        )
        doubt = np.full(len(left), np.nan)
        while pairs.size:
            fresh = np.flatnonzero(np.isnan(doubt))
            decision, low, high, before, after = pairs[:, fresh]
            stake = np.abs(exposure.gain(decision, (low + high) / 2, before, after))
            stake += _LEAST_STAKE * exposure.stake
            doubt[fresh] = exposure.between(decision, low, high) * stake
            wide = np.flatnonzero((doubt > slack) & (pairs[2] - pairs[1] > 1))
            decision, low, high, before, after = pairs = pairs[:, wide]
            middle = (low + high) // 2
            plan = self._ask(decision, middle)
            self._note(decision, middle, plan)
            third = np.flatnonzero((plan != before) & (plan != after))
            doubt = np.where(high - low > _SHORT, np.nan, doubt[wide] / 2)
            doubt[third] = np.nan
            extra = np.array([each[third] for each in (decision, middle, high, plan, after)])
            is_early = plan != before
            pairs[1], pairs[2] = np.where(is_early, low, middle), np.where(is_early, middle, high)
            pairs[4] = np.where(is_early, plan, after)
            pairs, doubt = np.hstack([pairs, extra]), np.append(doubt, doubt[third])
        self._settle()

    def describe(self, destination: Array, option: Array) -> tuple[Array, Floats]:
        """Enter each decision's last run in a process's arrays; return the other runs' edges."""
        self._settle()
        decisions, states = self.decisions, self.decisions.states
        decision, tick = np.divmod(self._index, TICKS)
        last = np.flatnonzero(np.diff(decision * 2**16 + self._plan, append=-2) != 0)
        plan, which = self._plan[last], decision[last]
        final = np.diff(which, append=-1) != 0
        end = (tick[last] + tick[np.minimum(last + 1, len(tick) - 1)] + 1) / 2
        end = np.where(final, 0, end * (decisions.table.horizon / TICKS))
        state = decisions.state[which]
        after = states.state_of[decisions.key[which] - states.moves.back[plan]]
        destination[decisions.stream, state[final]] = after[final]
        option[decisions.stream, state[final]] = plan[final] + 1
        listed = plan + 1 != option[decisions.stream, state]
        edges = np.column_stack([np.full_like(state, decisions.stream), state, after, plan + 1])
        return edges[listed].astype(np.uint32), np.column_stack([np.roll(end, 1), end])[listed]


def _run_ends(decision: Ints, plan: Ints) -> Array:
    """Which of some sorted answers open or close a run of one plan in one decision."""
    changes = (np.diff(plan) != 0) | (np.diff(decision) != 0)
    return (np.append(True, changes) | np.append(changes, True))[: len(plan)]
