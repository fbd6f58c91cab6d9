"""Simulated seasons as one run of events. Only this file of the agent reads the rates.

It passes on each arrival's stream, its time and the belief after it, and never a hidden level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.envs.simulator.arrivals import record_seasons
from omnigym.model.table import StreamTable

SEASON_END = -1


class Events(NamedTuple):
    """A stretch of consecutive seasons. Each event is an arrival or a season's end."""

    streams: Ints  # (events,): a row of the stream table, or ``SEASON_END``
    moments: Array  # (events + 1, 1 + levels), in float32: before the first event, and after each


def record(table: StreamTable, size: int, random: np.random.Generator) -> Iterator[Events]:
    """An endless run of seasons, ``size`` events at a time."""
    held = _seasons(table, 1, random)
    while True:
        while len(held.streams) < size:
            more = _seasons(table, int(size / (table.demand.total + 1)) + 1, random)
            streams = np.append(held.streams, more.streams)
            held = Events(streams, np.concatenate([held.moments[:-1], more.moments]))
        yield Events(held.streams[:size], held.moments[: size + 1])
        held = Events(held.streams[size:], held.moments[size:])


def _seasons(table: StreamTable, count: int, random: np.random.Generator) -> Events:
    start, time, stream = record_seasons(table, count, random)
    streams = np.insert(stream, start[1:], SEASON_END)
    times = np.insert(time, start, 0.0)  # the moment after a season's end opens the next
    moments = np.empty((len(times), 1 + len(table.levels)), dtype=np.float32)
    moments[:, 0] = 1 - times / table.horizon
    if levels := table.levels:
        seen = np.cumsum(levels.of_stream[stream][:, None] == np.arange(len(levels)), axis=0)
        before = np.insert(seen, 0, 0, axis=0)[start[:-1]]
        counts = np.insert(seen - before.repeat(np.diff(start), axis=0), start, 0, axis=0)
        belief = levels.belief(counts, times)
        moments[:, 1:] = belief / (1 + belief)
    return Events(streams, moments)
