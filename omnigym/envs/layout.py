"""A stream table in the kernel's layout, and the spaces that go with it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from gymnasium import spaces
from numpy.lib.recfunctions import unstructured_to_structured

from omnigym.arrays import Array, Floats
from omnigym.envs import kernel
from omnigym.model.demand import Demand
from omnigym.model.observation import observation_size
from omnigym.model.table import NONE, StreamTable

TOTALS = ("profit", "revenue", "handling_cost", "leftover_cost", "stockout_time")
_CHANNELS = ("warehouse", "ship_from_store", "walk_in", "backup", "pickup")
_KINDS = ("online", "walk_in", "pickup")
_BLOCK_ENTRIES = 8192  # of observations, so that a block stays in the cache


@dataclass(frozen=True)
class Layout:
    """The kernel's constants, the ``info`` key of each row of its counts, and a block's seasons."""

    constants: tuple[Array, ...]
    counts: tuple[str, ...]
    block: int


def make_spaces(table: StreamTable) -> tuple[spaces.Box, spaces.Discrete]:
    """The observation space and the action space of one season."""
    size = observation_size(table)
    return spaces.Box(0, 1, (size,), np.float32), spaces.Discrete(table.num_actions)


@lru_cache(maxsize=64)
def layout(table: StreamTable) -> Layout:
    """Lay ``table`` out for the kernel."""
    channels = (*_CHANNELS, *(option.channel for option in table.options))
    kinds = (*_KINDS, *(stream.kind for stream in table.streams))
    names = [*(f"sold_{name}" for name in channels), *(f"lost_{name}" for name in kinds)]
    row = {name: position for position, name in enumerate(dict.fromkeys(names))}
    empty = len(table.stock)
    sales = [
        (option.margin, option.cost, option.location, 1, row[f"sold_{option.channel}"])
        for option in table.options
    ]
    losses = [(0, 0, empty, 0, row[f"lost_{stream.kind}"]) for stream in table.streams]
    nothing = (0, 0, empty, 0, len(row))  # counted in a spare row
    outcomes = np.array([*sales, *losses, nothing], dtype=kernel.OUTCOME)
    streams, choices = _streams(table, outcomes["place"])
    records = (streams, outcomes, *_arrivals(table.demand))
    places = np.column_stack([table.stock, table.leftover_cost])

    divisors = np.ones(observation_size(table), dtype=np.float32)
    divisors[:empty] = np.maximum(table.stock, 1)
    block = max(_BLOCK_ENTRIES // len(divisors), 1)
    constants = (*(r.view(np.uint8) for r in records), choices, places, np.tile(divisors, block))
    return Layout(constants, (*row,), block)


def _records(dtype: np.dtype, *columns: Array) -> Array:
    return unstructured_to_structured(np.column_stack(columns), dtype)


def _streams(table: StreamTable, place: Array) -> tuple[Array, Array]:
    """The streams' records, and the outcome and its place for each stream and action."""
    lost = len(table.options) + np.arange(len(table.streams) + 1)
    first, start, stop, request = np.vstack([table.rows, (NONE, 0, 0, NONE)]).T
    first = np.where(first == NONE, lost, first)
    offer = np.where(start < stop, start, lost)
    clock = len(table.stock)  # stands in where there is no one-hot, and is then written over
    one_hot = clock + (1 + request) * (observation_size(table) > clock + 1)
    above = np.append(np.zeros(len(table.streams)), -1)
    columns = (first, place[first], place[offer], above, start + 1, stop, lost, one_hot)
    chosen = np.where(request[:, None] == NONE, NONE, table.option_of[request])
    chosen = np.where(chosen == NONE, lost[:, None], chosen)
    choices = np.stack([chosen, place[chosen]], axis=-1).astype(np.uint32)
    return _records(kernel.STREAM, *columns), choices


def _arrivals(demand: Demand) -> tuple[Array, Array]:
    """The segments, and an alias table for each distinct set of rates at a segment's end."""
    count, streams = demand.start.shape
    rates, table = np.unique(np.vstack([demand.start, demand.end]), axis=0, return_inverse=True)
    after_season = np.full((streams, 3), streams)
    aliases = _records(kernel.ALIAS, np.vstack([*map(_alias_table, rates), after_season]))

    width, level = np.diff(demand.knots), demand.start.sum(axis=1)
    slope = (demand.end.sum(axis=1) - level) / width
    moving = (demand.start != demand.end).any(axis=1)
    before, horizon = demand.cumulative.sum(axis=1), demand.knots[-1]
    starts = streams * table.reshape(2, count).T
    season = _records(
        kernel.SEGMENT, demand.knots[:-1], before[:-1], level, slope, width * moving, starts
    )
    after = [(horizon, mass, 1, 0, 0, streams * len(rates), 0) for mass in (before[-1], np.inf)]
    return np.append(season, np.array(after, dtype=kernel.SEGMENT)), aliases


def _alias_table(weights: Floats) -> Floats:
    """Vose's method: each row has a cut, its own stream and an alias."""
    size = len(weights)
    table = np.arange(size)[:, None] + np.array([1.0, 0, 0])
    if not weights.any():
        return table
    share = (weights / weights.sum() * size).tolist()
    small = [i for i in range(size) if share[i] < 1]
    large = [i for i in range(size) if share[i] >= 1]
    while small and large:
        short, donor = small.pop(), large[-1]
        table[short, 0], table[short, 2] = short + share[short], donor
        share[donor] -= 1 - share[short]
        if share[donor] < 1:
            small.append(large.pop())
    return table
