"""Where an answer matters: how often each decision arises, and what its plans are worth there.

A decision's *exposure* in a span of time is the number of times that it is expected to arise in
it. To first order, a wrong description of the policy moves the value by the exposure times the
difference between two action values.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.policy_value.decisions import TICKS, Decisions
from omnigym.exact.policy_value.process import Process, side_by_side
from omnigym.model.plans import list_plans
from omnigym.model.table import NONE

_CELLS = 2_000_000  # states times periods
_FEWEST_PERIODS, _MOST_PERIODS = 12, 128
_PRICED_CELLS = 500_000  # decisions times periods times plans, up to which each stake is worked out
_LEAD = 0.03  # long steps miss early arrivals in a state: each period has this share of the next
_PROBES_AT_ONCE = 2**18


class Occupancy:
    """By period, the time that a process spends in each state, and the states' values."""

    def __init__(self, process: Process) -> None:
        self.process, self._grid = process, process.grid(process.coarsest)
        states, steps = len(process.cell), len(self._grid.rates)
        periods = min(int(np.clip(_CELLS // states, _FEWEST_PERIODS, _MOST_PERIODS)), steps)
        self._cuts = [cut * steps // periods for cut in range(periods + 1)]
        self.times = self._grid.times[self._cuts]
        self.spent = np.empty((periods, states), dtype=np.float32).T
        self.values = np.full((states + 1, periods + 1), np.nan, dtype=np.float32)  # last: unknown
        side_by_side(self._forward, self._backward)
        self.value = float(process.values(process.coarsest)[-1])

    def exposure_beyond(self, earlier: "Occupancy") -> float:
        """The expected arrivals in states that an earlier process made over 4 times too rare."""
        excess = self.spent.sum(axis=1)
        excess[: len(earlier.spent)] -= 4 * earlier.spent.sum(axis=1)
        table = self.process.table
        return float(excess.clip(0).sum()) * table.demand.total / table.horizon

    def _forward(self) -> None:
        sweep = self.process.forward(self._grid)
        sweep.vector[self.process.starts] = 1 / len(self.process.starts)
        for period, steps in enumerate(pairwise(self._cuts)):
            sweep.work.spent[:] = 0
            sweep.cross(*steps)
            self.spent[:, period] = np.abs(sum(sweep.work.spent))
        for period in reversed(range(len(self._cuts) - 2)):
            self.spent[:, period] = np.maximum(
                self.spent[:, period], _LEAD * self.spent[:, period + 1]
            )

    def _backward(self) -> None:
        sweep = self.process.backward(self._grid)
        self.values[:-1, -1] = sweep.vector
        for period in reversed(range(len(self._cuts) - 1)):
            sweep.cross(*self._cuts[period : period + 2])
            self.values[:-1, period] = sweep.vector
        self.process.known[self.process.coarsest] = sweep.vector[self.process.starts]


class Exposure:
    """An ``Occupancy`` as it bears on one request. A *cell* is a decision in a period.

    The process may be wrong about where the policy goes, so probes are placed as if each decision
    had ``floor`` more exposure. Decisions that were found after it was solved have none.
    """

    def __init__(self, occupancy: Occupancy, decisions: Decisions, floor: float) -> None:
        self._values, self._decisions = occupancy.values, decisions
        table, times, stream = decisions.table, occupancy.times, decisions.stream
        self._ticks, self._periods = times * (TICKS / table.horizon), len(times) - 1
        state = decisions.state[decisions.state < len(occupancy.spent)]
        rate = -np.diff(table.demand.remaining(times)[:, stream]) / np.diff(times)
        cells = occupancy.spent[state] * rate.clip(0)
        if (level := table.levels.of_stream[stream]) != NONE:
            levels, counts = table.levels, occupancy.process.counts
            assert counts is not None
            expected = levels.expected((times[1:] + times[:-1]) / 2)[:, level]
            cells *= (levels.shape[level] + counts[level, state, None]) / (
                levels.shape[level] + expected
            )
        self._floor = floor / self._periods
        self.cells = cells + self._floor
        self._cumulative = np.append(0, self.cells.cumsum())

    @cached_property
    def stake(self) -> float:
        """The most by which two of the request's actions differ, if units fetch what they can."""
        table, plans = self._decisions.table, list_plans(self._decisions.table)
        best = -table.leftover_cost
        np.maximum.at(best, table.point, table.reward / table.units)
        reward, takes = plans.reward[self._decisions.plans], plans.takes[self._decisions.plans]
        most = max((reward + takes @ table.leftover_cost).max(), (takes @ best - reward).max())
        return max(float(most), table.money_scale / 10)

    def _position(self, tick: Array) -> Floats:
        return np.interp(tick, self._ticks, np.arange(self._periods + 1.0))

    def between(self, decision: Ints, low: Ints, high: Ints) -> Floats:
        """Each decision's exposure from one tick to another."""
        if not self.cells.size:
            return np.zeros(len(decision))
        position = self._position(np.array([low, high]))
        period = np.minimum(position.astype(np.int64), self._periods - 1)
        cell = np.minimum(decision, len(self.cells) - 1) * self._periods + period
        reached = self._cumulative[cell] + (position - period) * self.cells.ravel()[cell]
        return (reached[1] - reached[0]) * (decision < len(self.cells))

    def at(self, tick: int) -> Floats:
        """Each decision's exposure in the period of a tick."""
        return self.cells[:, np.searchsorted(self._ticks[1:-1], tick)]

    def extent(self, least: float) -> tuple[Ints, Ints, Ints]:
        """The decisions with an exposure over ``2 * least``, and the ticks that cut off less."""
        decision = np.flatnonzero(self.cells.sum(axis=1) > 2 * least)
        start, stop = (self._cumulative[(decision + end) * self._periods] for end in (0, 1))
        first = np.searchsorted(self._cumulative, start + least, "right") - 1
        last = np.searchsorted(self._cumulative, stop - least)
        periods = (np.array([first, last]) - decision * self._periods).clip(0, self._periods)
        low, high = self._ticks[periods].clip(0, TICKS - 1).astype(np.int64)
        return decision, low, high

    def action_values(self, decision: Ints, tick: Array, plan: Ints) -> Floats:
        """The reward of each plan plus the value after it; NaN where that is not yet known."""
        states, position = self._decisions.states, self._position(tick)
        period = np.minimum(position.astype(np.int64), self._periods - 1)
        key = (self._decisions.key[decision] - states.moves.back[plan]).clip(0)
        after = np.minimum(states.state_of[key], len(self._values) - 1)
        early, late = self._values[after, period], self._values[after, period + 1]
        return states.moves.reward[plan] + early + (position - period) * (late - early)

    def gain(self, decision: Ints, tick: Array, plan: Ints, instead_of: Ints) -> Floats:
        """What one plan earns over another. In doubt, the whole ``stake``."""
        values = self.action_values(decision, tick, np.array([plan, instead_of]))
        return np.nan_to_num(values[0] - values[1], nan=self.stake)

    def _stakes(self) -> Floats | float:
        """By cell, the difference between its best action and its worst."""
        decisions = self._decisions
        if self.cells.size * len(decisions.plans) > _PRICED_CELLS:
            return self.stake
        decision = np.arange(len(self.cells))[:, None]
        plan = np.append(decisions.plans, NONE)[:, None, None]
        legal = decisions.states.moves.can_serve(
            plan, decisions.key[decision] % decisions.states.size
        )
        values = self.action_values(decision, self._ticks, np.where(legal, plan, NONE))
        spread = np.nan_to_num(np.ptp(values, axis=0), nan=self.stake)
        return np.maximum(spread[:, 1:], spread[:, :-1])

    def probes(
        self, blind_spot: float, extra: float, generator: np.random.Generator
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Batches of decisions and ticks, in order, and the exposure that each stands for.

        They are evenly spaced from a random start, so closely that nothing between two of them
        can move the value by more than ``blind_spot``. Another ``extra`` go by the square root
        of the exposure, and so also to rare decisions.
        """
        roots = np.sqrt(self.cells)
        if not (total := roots.sum()):
            return
        density = (self.cells * self._stakes() / blind_spot + roots * (extra / total)).ravel()
        cumulative, offset = density.cumsum(), generator.random()
        count = int(np.ceil(cumulative[-1] - offset))
        for begin in range(0, count, _PROBES_AT_ONCE):
            position = np.arange(begin, min(begin + _PROBES_AT_ONCE, count)) + offset
            cell = np.searchsorted(cumulative[:-1], position, "right")
            decision, period = np.divmod(cell, self._periods)
            passed = 1 - (cumulative[cell] - position) / density[cell]
            tick = self._ticks[period] + passed * np.diff(self._ticks)[period]
            weight = (self.cells.ravel()[cell] - self._floor) / density[cell]
            yield decision, tick.clip(0, TICKS - 1).astype(np.int64), weight
