"""Seasons drawn once, on which every candidate stock is then played.

A season's profit is nearly a function of its arrival counts. The counts therefore come from a
scrambled Sobol sequence, which leaves each season's distribution as it is and spreads the set of
them evenly. Seasons of one set depend on each other, so an error is taken from several sets.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from omnigym.arrays import Array, Floats, Ints
from omnigym.model.demand import Demand


class Arrivals(NamedTuple):
    """The arrivals of a set of seasons, in order of season and then of time."""

    start: Ints  # (seasons + 1,): where each season begins in the other three
    time: Floats
    stream: Array
    coin: Array  # uniform on [0, 1), for a policy that draws lots


def draw_arrivals(demand: Demand, seasons: int, generator: np.random.Generator) -> Arrivals:
    """Draw a set of ``seasons``, which is a power of two."""
    from scipy.stats import qmc  # slow to import, and exact plans do without it

    means = demand.cumulative[-1]
    points = qmc.Sobol(len(means), seed=generator).random(seasons)
    counts = np.empty(points.shape, dtype=np.int64)
    times, owners = [], []
    for stream, mean in enumerate(means):
        below = pdtr(np.arange(int(mean + 10 * math.sqrt(mean)) + 30), mean)
        counts[:, stream] = np.searchsorted(below, points[:, stream], side="right")
        owners.append(np.repeat(np.arange(seasons), counts[:, stream]))
        times.append(demand.last_time_with(stream, mean * (1 - generator.random(len(owners[-1])))))
    time = np.concatenate(times)
    order = np.argsort(time / demand.knots[-1] + 2 * np.concatenate(owners))
    streams = np.repeat(np.arange(len(means), dtype=np.int32), counts.sum(axis=0))
    start = np.append(0, counts.sum(axis=1).cumsum())
    return Arrivals(start, time[order], streams[order], generator.random(len(time), np.float32))
