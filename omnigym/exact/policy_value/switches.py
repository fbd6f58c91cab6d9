"""Locating when a deterministic policy changes its action.

The season is cut into 2**24 ticks, which a float32 observation tells apart. Each round asks the
policy at fresh, stratified random ticks in every decision, and bisects between unequal answers.
Fresh ticks cannot fall in step with a periodic policy, and each round audits those before it.
"""

from collections.abc import Callable

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.errors import OmnigymError
from omnigym.exact.policy_value.decisions import Decisions, Pieces

_TICKS = 2**24
_PROBES = 2**18  # in the first round, over all decisions
_FEWEST, _MOST = 32, 2048  # for each decision
_PROBES_AT_ONCE = 2**20
_MOST_SWITCHES = 4_000_000


class NotExactError(OmnigymError):
    """A policy that the equations cannot describe. The message says why."""


class Schedule:
    """What is known of a policy: the first and last tick of each run of one action."""

    def __init__(self, decisions: Decisions, act: Callable[[Array, Array], Ints]) -> None:
        self._decisions, self._act = decisions, act
        self._random = np.random.default_rng(0)
        self._probes = int(np.clip(_PROBES // len(decisions), _FEWEST, _MOST))
        self._rounds = 0
        # A key is a decision's number times _TICKS, plus a tick.
        ends = np.array([0, _TICKS - 1])
        self._keys: Ints = (np.arange(len(decisions))[:, None] * _TICKS + ends).ravel()
        self._actions = self._ask(self._keys)

    def _ask(self, keys: Ints) -> Ints:
        decision, tick = np.divmod(keys, _TICKS)
        actions = self._decisions.ask(self._act, decision, tick / _TICKS)
        return actions * self._decisions.masks[decision, actions]

    def refine(self) -> bool:
        """Run one more round, and say whether it found anything new."""
        count = self._probes * 2 ** max(self._rounds - 1, 0)
        shared = self._short_runs(count)
        keys, actions = [self._keys], [self._actions]
        together = max(_PROBES_AT_ONCE // count, 1)
        for begin in range(0, len(self._decisions), together):
            decision = np.arange(begin, min(begin + together, len(self._decisions)))[:, None]
            places = np.arange(count) + self._random.random((len(decision), count))
            ticks = np.minimum(places * (_TICKS / count), _TICKS - 1).astype(np.int64)
            ticks = np.hstack([ticks, np.broadcast_to(shared, (len(decision), len(shared)))])
            probes = (decision * _TICKS + ticks).ravel()
            new_keys, new_actions = self._news(probes, self._ask(probes))
            keys.append(new_keys)
            actions.append(new_actions)
        found = sum(map(len, keys[1:])) > 0
        if found or not self._rounds:
            self._keep(np.concatenate(keys), np.concatenate(actions))
            self._bisect()
        self._rounds += 1
        return found

    def _news(self, probes: Ints, answers: Ints) -> tuple[Ints, Ints]:
        """The answers worth keeping: at first the ends of runs, later whatever surprises."""
        if not self._rounds:
            ends = _run_ends(probes, answers)
            return probes[ends], answers[ends]
        surprising = answers != self._actions[np.searchsorted(self._keys, probes, "right") - 1]
        probes, answers = probes[surprising], answers[surprising]
        # Rounding may differ between batches, but only right at a switch.
        if len(probes) and (self._ask(probes) != answers).mean() > 0.5:
            raise NotExactError("it answers the same observation in different ways")
        return probes, answers

    def _short_runs(self, count: int) -> Ints:
        """The middles of some runs that probes could miss: other decisions may have them too."""
        lengths = np.diff(self._keys)
        inside = (np.diff(self._actions) == 0) & (np.diff(self._keys // _TICKS) == 0)
        short = np.flatnonzero(inside & (lengths < _TICKS / count) & (self._rounds > 0))
        middles = np.unique((self._keys[short] + lengths[short] // 2) % _TICKS)
        return self._random.permutation(middles)[: count // 2]

    def _keep(self, keys: Ints, actions: Ints) -> None:
        keys, first = np.unique(keys, return_index=True)
        ends = _run_ends(keys, actions[first])
        self._keys, self._actions = keys[ends], actions[first][ends]
        if len(self._keys) > 2 * (_MOST_SWITCHES + len(self._decisions)):
            raise NotExactError(f"it changes its action more than {_MOST_SWITCHES:,} times")

    def _bisect(self) -> None:
        keys, actions = [self._keys], [self._actions]
        left = np.flatnonzero((np.diff(self._actions) != 0) & (np.diff(self._keys // _TICKS) == 0))
        pairs = np.array([keys[0][left], keys[0][left + 1], actions[0][left], actions[0][left + 1]])
        while (pairs := pairs[:, pairs[1] - pairs[0] > 1]).size:
            low, high, before, after = pairs
            middle = (low + high) // 2
            answer = self._ask(middle)
            keys.append(middle)
            actions.append(answer)
            lower, upper = (
                np.array([low, middle, before, answer]),
                np.array([middle, high, answer, after]),
            )
            pairs = np.hstack([lower[:, answer != before], upper[:, answer != after]])
        self._keep(np.concatenate(keys), np.concatenate(actions))

    def pieces(self) -> Pieces:
        """The runs found so far."""
        decision, tick = np.divmod(self._keys, _TICKS)
        first = np.flatnonzero((tick == 0) | (np.diff(self._actions, prepend=-1) != 0))
        spans = np.ones((len(first), 5))
        spans[:, 0] = np.maximum(tick[first] - 0.5, 0) / _TICKS
        spans[:-1, 1] = np.where(tick[first[1:]] == 0, 1, spans[1:, 0])
        return Pieces(decision[first], self._actions[first], spans)


def _run_ends(keys: Ints, actions: Ints) -> Array:
    """Which of some sorted keys open or close a run of one action in one decision."""
    changes = (np.diff(actions) != 0) | (np.diff(keys // _TICKS) != 0)
    return np.append(True, changes) | np.append(changes, True)
