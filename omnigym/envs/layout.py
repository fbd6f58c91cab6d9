"""A stream table in the kernel's layout, and the spaces that go with it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from gymnasium import spaces

from omnigym.arrays import Array, Floats
from omnigym.envs import kernel
from omnigym.model.demand import Demand
from omnigym.model.observation import observation_size
from omnigym.model.table import NONE, StreamTable

TOTALS = ("profit", "revenue", "handling_cost", "leftover_cost", "stockout_time")
_CHANNELS = ("warehouse", "ship_from_store", "walk_in", "backup", "pickup")
_KINDS = ("online", "walk_in", "pickup")


@dataclass(frozen=True)
class Layout:
    """The kernel's constant arguments, and the ``info`` key of each row of its counts."""

    constants: tuple[Array, ...]
    counts: tuple[str, ...]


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
    places = np.column_stack([table.stock, table.leftover_cost, np.maximum(table.stock, 1)])
    empty = len(table.stock)
    outcomes = np.array(
        [
            *((option.location, 1, row[f"sold_{option.channel}"]) for option in table.options),
            *((empty, 0, row[f"lost_{stream.kind}"]) for stream in table.streams),
            (empty, 0, len(row)),  # counted in a spare row
        ],
        dtype=np.uint32,
    )
    amounts = np.zeros((len(outcomes), 2))
    amounts[: len(table.options)] = [(option.margin, option.cost) for option in table.options]
    demand = table.demand
    streams = _streams(table, outcomes[:, kernel.PLACE])
    return Layout(
        (streams, outcomes, amounts, places, _segments(demand), _aliases(demand)), (*row,)
    )


def _streams(table: StreamTable, place: Array) -> Array:
    lost = len(table.options) + np.arange(len(table.streams) + 1)
    first, start, stop, request = np.vstack([table.rows, (NONE, 0, 0, NONE)]).T
    first = np.where(first == NONE, lost, first)
    actions = np.where(request[:, None] == NONE, NONE, table.option_of[request])
    columns = (
        first,
        place[first],
        place[np.where(start < stop, start, lost)],
        start + 1,
        stop,
        lost,
        len(table.stock) + 1 + request,
        np.where(actions == NONE, lost[:, None], actions),
    )
    return np.column_stack(columns).astype(np.uint32)


def _segments(demand: Demand) -> Floats:
    width, level = np.diff(demand.knots), demand.start.sum(axis=1)
    slope = (demand.end.sum(axis=1) - level) / width
    moving = (demand.start != demand.end).any(axis=1)
    lines = np.vstack([np.column_stack([level, slope, width * moving]), np.zeros(3)])
    return np.column_stack([demand.knots, demand.cumulative.sum(axis=1), lines])


def _aliases(demand: Demand) -> Floats:
    """One alias table for the start, and one for the end, of each segment."""
    rates = np.stack([demand.start, demand.end], axis=1).reshape(-1, demand.start.shape[1])
    distinct, position = np.unique(rates, axis=0, return_inverse=True)
    return np.array([_alias_table(weights) for weights in distinct])[position.ravel()]


def _alias_table(weights: Floats) -> Floats:
    """Vose's method. A draw in [i, i + 1) picks column 1 below column 0, and otherwise column 2."""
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
