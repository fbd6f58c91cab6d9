"""A stochastic policy's probabilities for one request, as parabolas on adaptive panels of time."""

from collections.abc import Sequence

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.policy_value.decisions import TICKS, Decisions
from omnigym.exact.policy_value.exposure import Exposure
from omnigym.exact.policy_value.mixtures import PANEL, Mixtures
from omnigym.exact.policy_value.switches import check_repeatable
from omnigym.model.plans import list_plans
from omnigym.model.table import NONE, OFFERS_START

_NOISE = 2e-5  # in probability: float32 rounding, which no panel need follow
_SMOOTH_GAIN = 64  # a smooth curve's halves fit 8 times as well, and their misses mostly cancel
_CHANCES_AT_ONCE = 2**20
_REPEATED = 1024  # surprising answers that are asked for again


class Panels:
    """For each panel, the probability of each of the request's offers at its ends and middle.

    A panel's ``doubt`` estimates by how much its parabolas miss.
    """

    def __init__(self, decisions: Decisions) -> None:
        self.decisions = decisions
        table, offers = decisions.table, decisions.offers
        self._type = np.dtype(
            [(name, "i4") for name in ("decision", "begin", "end")]
            + [("doubt", "f4"), ("chance", "f4", (3, len(offers)))]
        )
        self._panels: Array = np.empty(0, dtype=self._type)
        self._news: list[Array] = []
        self._surprises: list[tuple[Ints, Ints, Array]] = []
        self._columns = table.product[offers] * table.num_actions + table.action[offers]
        products, line = np.unique(table.product[offers], return_inverse=True)
        self._in_line = (line[:, None] == np.arange(len(products))).astype(np.float32)
        options = list_plans(table).options[decisions.plans, : len(products)]
        refusals = len(offers) + np.arange(len(products))
        self._factors = np.where(options == NONE, refusals, options - offers[0]).T

    def __len__(self) -> int:
        return len(self._panels)

    def _read(self, answer: Array, stock: Ints, masks: Array) -> Array:
        if answer.ndim < masks.ndim:
            answer = answer[..., None] == np.arange(masks.shape[-1])
        flat = answer.reshape(len(masks), -1), masks.reshape(len(masks), -1)
        return (flat[0][:, self._columns] * flat[1][:, self._columns]).astype(np.float32)

    def _ask(self, decision: Ints, tick: Ints) -> Array:
        none = np.empty((0, len(self._columns)), dtype=np.float32)
        return np.concatenate([none, *self.decisions.ask(decision, tick, self._read)])

    def _plan_chances(self, chance: Array) -> Array:
        """``(plans, batch)``, from the offers' probabilities."""
        refusals = 1 - chance @ self._in_line
        both = np.vstack([chance.T, (refusals * (refusals > 1e-6)).T])
        return np.prod(both[self._factors], axis=0)

    def _batches(self, count: int) -> list[slice]:
        size = _CHANCES_AT_ONCE // len(self.decisions.plans)
        return [slice(begin, begin + size) for begin in range(0, count, size)]

    def _learn(self, decision: Ints, tick: Ints) -> Array:
        """Ask, and note the states to which the answers can lead."""
        chance, states = self._ask(decision, tick), self.decisions.states
        for rows in self._batches(len(chance) * (len(states.keys) < len(states.state_of))):
            plan, row = np.nonzero(self._plan_chances(chance[rows]))
            self.decisions.reach(decision[rows][row], tick[rows][row], self.decisions.plans[plan])
        return chance

    def _make(self, decision: Ints, begin: Ints, end: Ints, first: Array, last: Array) -> Array:
        """Panels between known answers. Where those are equal, the middle is taken to be too."""
        panels = np.zeros(len(decision), dtype=self._type)
        panels["decision"], panels["begin"], panels["end"] = decision, begin, end
        chance, moves = panels["chance"], (first != last).any(axis=1)
        chance[:, 0], chance[:, 1], chance[:, 2] = first, first, last
        chance[moves, 1] = self._learn(decision[moves], (begin[moves] + end[moves]) // 2)
        panels["doubt"] = np.abs(first - last).max(axis=1, initial=0)
        return panels

    def _settle(self) -> None:
        if self._news:
            panels, self._news = np.concatenate([self._panels, *self._news]), []
            self._panels = panels[np.argsort(_index(panels), kind="stable")]

    def seed(self, decision: Ints, ticks: Ints) -> None:
        """Cover new decisions with panels that are cut at each of ``ticks``."""
        cuts = np.union1d(ticks, [0, TICKS])
        chance = self._learn(decision.repeat(len(cuts)), np.tile(cuts, len(decision)))
        chance = chance.reshape(len(decision), len(cuts), len(self._columns))
        ends = (part.reshape(-1, len(self._columns)) for part in (chance[:, :-1], chance[:, 1:]))
        spans = np.tile(cuts[:-1], len(decision)), np.tile(cuts[1:], len(decision))
        panels = self._make(decision.repeat(len(cuts) - 1), *spans, *ends)
        panels["doubt"] /= np.where(_has_jump(panels), 1, _SMOOTH_GAIN)
        self._news.append(panels)

    def seed_runs(self, decision: Ints, cuts: Ints) -> None:
        """Ask new decisions once between any two ``cuts``, the only ticks where they change."""
        begin, end = np.tile(cuts[:-1], len(decision)), np.tile(cuts[1:], len(decision))
        decision = decision.repeat(len(cuts) - 1)
        chance = self._learn(decision, (begin + end) // 2)
        self._news.append(self._make(decision, begin, end, chance, chance))

    def audit(self, decision: Ints, tick: Ints, exposure: Exposure) -> Floats:
        """Ask, and learn from surprises. Returns what each answer earns over the expected one."""
        chance, gain = self._ask(decision, tick), np.zeros(len(decision))
        number = np.searchsorted(_index(self._panels), decision * TICKS + tick, "right") - 1
        panels = self._panels[number]
        expected = _parabola(panels, tick)
        miss = np.abs(chance - expected).max(axis=1)
        odd = np.flatnonzero(miss > _NOISE + _SMOOTH_GAIN * panels["doubt"])
        if len(odd):
            again = odd[:: len(odd) // _REPEATED + 1]
            change = np.abs(self._ask(decision[again], tick[again]) - chance[again])
            check_repeatable(change.max(axis=1) > 5 * _NOISE)
            self._surprises.append((number[odd], tick[odd], miss[odd]))
        wrong, plans = np.flatnonzero(miss > 1e-6), self.decisions.plans[:, None]
        for rows in (wrong[part] for part in self._batches(len(wrong))):
            change = self._plan_chances(chance[rows]) - self._plan_chances(expected[rows])
            values = exposure.action_values(
                decision[rows], tick[rows], np.append(plans, [[NONE]], 0)
            )
            gains = np.nan_to_num(values[:-1] - values[-1], nan=exposure.stake)
            gain[rows] = (change * gains).sum(axis=0)
        return gain

    def _split(self, panels: Array, tick: Ints, there: Array) -> Array:
        """Each panel's two parts, on either side of a tick with a known answer."""
        decision, chance = np.tile(panels["decision"], 2), panels["chance"]
        spans = np.append(panels["begin"], tick), np.append(tick, panels["end"])
        ends = np.vstack([chance[:, 0], there]), np.vstack([there, chance[:, 2]])
        parts = self._make(decision, *spans, *ends)
        middle = (parts["begin"] + parts["end"]) // 2
        miss = np.abs(parts["chance"][:, 1] - _parabola(np.tile(panels, 2), middle))
        miss = miss.max(axis=1, initial=0)
        smooth = np.minimum(miss * (miss > _NOISE) / _SMOOTH_GAIN, parts["doubt"])
        parts["doubt"] = np.where(_has_jump(parts), parts["doubt"], smooth)
        return parts

    def refine(self, exposure: Exposure, slack: float) -> None:
        """Halve panels until no doubt about one is worth more than ``slack``."""
        if self._surprises:
            number, tick, miss = map(np.concatenate, zip(*self._surprises, strict=True))
            number, first = np.unique(number, return_index=True)
            panels, tick, self._surprises = self._panels[number], tick[first], []
            parts = self._split(panels, tick, self._learn(panels["decision"], tick))
            parts["doubt"] = np.maximum(
                parts["doubt"], np.tile(miss[first], 2) * (parts["doubt"] > 0)
            )
            self._news.append(parts[parts["end"] > parts["begin"]])
            self._panels = np.delete(self._panels, number)
        waiting, self._news = np.concatenate([self._panels, *self._news]), []
        self._panels = self._panels[:0]
        while len(waiting):
            spans = waiting["decision"].astype(np.int64), waiting["begin"], waiting["end"]
            doubt = waiting["doubt"] * exposure.between(*spans) * exposure.stake
            wide = (doubt > slack / 4) & (waiting["end"] - waiting["begin"] > 2)
            self._news.append(waiting[~wide])
            waiting = waiting[wide]
            middle = (waiting["begin"] + waiting["end"]) // 2
            waiting = self._split(waiting, middle, waiting["chance"][:, 1])
        self._settle()
        self._join()

    prepare = refine

    def mended(self, decision: Ints, tick: Ints, exposure: Exposure) -> Floats:
        """The exposure around each tick that the last audit has put right; none is counted on."""
        return np.zeros(len(decision))

    def _join(self) -> None:
        """Make one panel of neighbours on which the probabilities stand still."""
        panels = self._panels
        flat = (panels["chance"] == panels["chance"][:, :1]).all(axis=(1, 2))
        goes_on = flat & np.roll(flat, 1) & (panels["begin"] > 0)
        if goes_on.any():
            self._panels = panels[~goes_on]
            self._panels["end"] = panels["end"][~np.roll(goes_on, -1)]


def _index(panels: Array) -> Ints:
    return panels["decision"].astype(np.int64) * TICKS + panels["begin"]


def _has_jump(panels: Array) -> Array:
    """Whether one half of each panel is flat, as beside a jump."""
    return (np.diff(panels["chance"], axis=1) == 0).all(axis=2).any(axis=1)


def _parabola(panels: Array, tick: Ints) -> Array:
    v = ((tick - panels["begin"]) / (panels["end"] - panels["begin"]))[:, None].astype(np.float32)
    first, middle, last = panels["chance"].transpose(1, 0, 2)
    return middle + (2 * v - 1) * ((first - middle) * (v - 1) + (last - middle) * v)


def mixtures_of(requests: Sequence[Panels]) -> Mixtures:
    """The panels of all requests, as the kernels take them."""
    states, table = requests[0].decisions.states, requests[0].decisions.table
    records, spans, chances, used = [], [], [], 0
    for request in requests:
        request._settle()
        decisions, panels = request.decisions, request._panels
        record, size = np.empty(len(panels), dtype=PANEL), 3 * len(decisions.offers)
        record["key"], record["state"] = (
            a[panels["decision"]] for a in (decisions.key, decisions.state)
        )
        record["stream"], record["first"] = decisions.stream, used + size * np.arange(len(panels))
        used += size * len(panels)
        records.append(record)
        spans.append(np.column_stack([panels["begin"], panels["end"]]) * (table.horizon / TICKS))
        chances.append(panels["chance"].ravel())
    first_plan = list_plans(table).rows[:, OFFERS_START] - ~table.records.streams["whole"][:-1]
    return Mixtures(
        np.concatenate(records),
        np.concatenate(spans),
        np.concatenate(chances),
        table.records,
        first_plan,
        states.moves.back,
        states.state_of.copy(),
    )
