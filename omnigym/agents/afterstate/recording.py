"""Simulated seasons as lists of arrivals. Only this file of the agent reads the rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.model.demand import Demand

SEASON_END = -1


class Events(NamedTuple):
    """A stretch of consecutive seasons. Each event is an arrival or a season's end."""

    stream: Ints  # a row of the stream table, or ``SEASON_END``
    left: Array  # the fraction of its season that is left, in float32


def record(demand: Demand, size: int, random: np.random.Generator) -> Iterator[Events]:
    """An endless run of seasons, ``size`` events at a time."""
    held = _seasons(demand, 1, random)
    while True:
        while len(held.stream) < size:
            more = _seasons(demand, int(size / (demand.total + 1)) + 1, random)
            held = Events(np.append(held.stream, more.stream), np.append(held.left, more.left))
        yield Events(held.stream[:size], held.left[:size])
        held = Events(held.stream[size:], held.left[size:])


def _seasons(demand: Demand, count: int, random: np.random.Generator) -> Events:
    """Draw arrivals at each segment's peak rate, thin them, and deal them out to the seasons."""
    peak, width = np.maximum(demand.start, demand.end), np.diff(demand.knots)
    drawn = random.poisson(count * peak * width[:, None]).ravel()
    cell = np.repeat(np.arange(peak.size), drawn)
    position, height = random.random((2, len(cell)))
    rate = demand.start.flat[cell] * (1 - position) + demand.end.flat[cell] * position
    kept = height * peak.flat[cell] < rate
    segment, stream = np.divmod(cell[kept], peak.shape[1])
    passed = (demand.knots[segment] + position[kept] * width[segment]) / demand.knots[-1]

    season = np.append(random.integers(count, size=len(stream)), np.arange(count))
    stream = np.append(stream, np.full(count, SEASON_END))
    passed = np.append(passed, np.ones(count))
    order = np.argsort(2 * season + passed + (stream == SEASON_END) / 2)
    return Events(stream[order], (1 - passed[order]).astype(np.float32))
