"""Seasons drawn once, on which every candidate stock is then played.

A season's profit is nearly a function of its arrival counts. The counts, and any hidden levels,
therefore come from a scrambled Sobol sequence, which leaves each season's distribution as it is
and spreads the set of them evenly. That is why planning does not use ``record_seasons``: on
``four-stores`` and ``chain-50``, the difference of two stocks has over 20 times less variance.
A test holds the two samplers' distributions equal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, pdtr

from omnigym.arrays import Array, Floats, Ints
from omnigym.model.table import StreamTable


class SobolSeasons(NamedTuple):
    """The simulator's ``Arrivals``, with a random number for each."""

    start: Ints  # (seasons + 1,): where each season begins in the other three
    time: Floats
    stream: Array
    coin: Array  # uniform on [0, 1), for the baseline ``random``


def draw_seasons(table: StreamTable, seasons: int, generator: np.random.Generator) -> SobolSeasons:
    """Draw a set of ``seasons``, which is a power of two."""
    from scipy.stats import poisson, qmc  # slow to import, and exact plans do without it

    demand, levels = table.demand, table.levels
    means = demand.cumulative[-1]
    points = qmc.Sobol(len(levels) + len(means), seed=generator).random(seasons)
    factors = levels.by_stream(gammaincinv(levels.shape, points[:, : len(levels)]) / levels.shape)
    counts = np.empty(factors.shape, dtype=np.int64)
    times, owners = [], []
    for stream, (mean, point) in enumerate(zip(means, points.T[len(levels) :], strict=True)):
        if levels:
            counts[:, stream] = poisson.ppf(point, mean * factors[:, stream]).clip(0)
        else:
            below = pdtr(np.arange(int(mean + 10 * math.sqrt(mean)) + 30), mean)
            counts[:, stream] = np.searchsorted(below, point, side="right")
        owners.append(np.repeat(np.arange(seasons), counts[:, stream]))
        times.append(demand.last_time_with(stream, mean * (1 - generator.random(len(owners[-1])))))
    time = np.concatenate(times)
    order = np.argsort(time / demand.knots[-1] + 2 * np.concatenate(owners))
    streams = np.repeat(np.arange(len(means), dtype=np.int32), counts.sum(axis=0))
    start = np.append(0, counts.sum(axis=1).cumsum())
    return SobolSeasons(start, time[order], streams[order], generator.random(len(time), np.float32))
