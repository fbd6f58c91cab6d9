"""The arrival counts that exact methods follow under uncertainty.

Counts have no upper end, so they are capped. A high count early in the season has a high rate and
almost no probability: it would make the equations stiff for nothing. The season is therefore cut
into periods, each with its own caps. At its cap a count stands still, while sales go on.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Floats, Ints
from omnigym.model.table import StreamTable

DEFAULT_TAIL = 1e-7
_GROWTH = 1.2  # the most by which a + Λ grows in a period, and so the belief at the cap falls
_SHORTEST = 1e-9  # of the season: no period is shorter


@dataclass(frozen=True, eq=False)
class CountCaps:
    """The periods of a season and their caps. At known rates there is one, with no levels."""

    table: StreamTable
    times: Floats  # (periods + 1,), from 0 to the horizon
    caps: Ints  # (periods, levels): the highest count that is followed; it never falls

    def period(self, time: ArrayLike) -> Ints:
        """The period that holds each time. A boundary belongs to the later one."""
        return np.searchsorted(self.times[1:-1], time, side="right")

    @cached_property
    def sizes(self) -> Floats:
        """By period, the number of combinations of counts."""
        return np.prod(self.caps + 1.0, axis=1)

    @cached_property
    def peak_factors(self) -> Floats:
        """``(periods, streams)``: the highest factor on each rate, at the caps."""
        levels = self.table.levels
        return levels.by_stream(levels.belief(self.caps, self.times[:-1]))

    @cached_property
    def peak_arrivals(self) -> Floats:
        """By period, the arrivals expected at those factors. A stable step holds about one."""
        arrivals = -np.diff(self.table.demand.remaining(self.times), axis=0)
        return (arrivals * self.peak_factors).sum(axis=1)


def chance_above(count: ArrayLike, shape: ArrayLike, expected: ArrayLike) -> Floats:
    """Pr(n > count) for the negative binomial count of a level with this shape a, and this Λ."""
    from scipy.special import betainc

    return betainc(np.add(count, 1), shape, np.divide(expected, np.add(shape, expected)))


def _boundaries(table: StreamTable) -> Floats:
    levels, times = table.levels, [0.0, table.horizon]
    for level, total in enumerate(levels.demand.cumulative[-1]):
        if total > 0:
            offset = min(levels.shape[level] / total, 0.25)
            periods = math.ceil(math.log(1 + 1 / offset, _GROWTH))
            passed = np.geomspace(offset, offset + 1, periods + 1)[1:-1] - offset
            times += levels.demand.last_time_with(level, total * (1 - passed)).tolist()
    ordered = np.sort(times).clip(0)
    return np.append(ordered[:-1][np.diff(ordered) > _SHORTEST * table.horizon], table.horizon)


@lru_cache(maxsize=64)
def count_caps(table: StreamTable, tail: float = DEFAULT_TAIL) -> CountCaps:
    """Caps that a season passes with a probability of at most ``tail``."""
    levels = table.levels
    if not levels:
        return CountCaps(table, np.array([0, table.horizon]), np.zeros((1, 0), dtype=np.int64))
    times = _boundaries(table)
    expected = levels.expected(times[1:])
    low, high = np.full(expected.shape, -1), np.zeros(expected.shape, dtype=np.int64)

    def too_low(caps: Ints) -> np.ndarray:
        return chance_above(caps, levels.shape, expected) > tail / expected.size

    while (grows := too_low(high) & (high < 2**40)).any():
        low, high = np.where(grows, high, low), np.where(grows, 2 * high + 1, high)
    while (high - low > 1).any():
        middle = (low + high + 1) // 2
        passed = too_low(middle)
        low, high = np.where(passed, middle, low), np.where(passed, high, middle)
    times[0] = 0.0
    return CountCaps(table, times, np.maximum.accumulate(high))
