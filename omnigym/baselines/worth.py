"""What ``bid-price`` holds units to be worth, and the plan that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines.myopic import write_action
from omnigym.jit import lean_kernel, simd_kernel
from omnigym.model.table import StreamTable
from omnigym.model.transition import Records, best_plan, can_serve

RUNGS = 12


class Worth(NamedTuple):
    """The subproblems' values, and where to find a stock among them.

    Either each stock point has its own states, on a ladder of ``RUNGS``; or each product is whole,
    has a lattice of states, and one rung.
    """

    values: Floats  # (nodes of the grid of demand levels, times, states, rungs)
    times: Floats
    empty_state: Ints  # by stock point, then by product for its refunds; if whole, by product
    strides: Ints  # by stock point, in its product's lattice; empty unless products are whole
    locations: int
    softness: float  # a rung whose bound is this much above the lowest weighs 1/e as much


@simd_kernel
def _on_ladder(
    offers: Array, worth: Worth, rows: Floats, u: float, stock: Ints, out: Floats
) -> None:
    """The worth of each of a line's offers, on rungs that are weighed by the product's bound."""
    product, empty = np.int64(offers[0].product), worth.empty_state
    early, late, weight = rows[0], rows[1], out[len(out) - RUNGS :]
    points = slice(product * worth.locations, (product + 1) * worth.locations)
    own, held = empty[points], stock[points]
    state = np.uint64(empty[len(stock) + product])
    for rung in range(RUNGS):
        weight[rung] = early[state, rung] * (1 - u) + late[state, rung] * u
    for n in range(len(held)):
        state = np.uint64(own[n] + held[n])
        for rung in range(RUNGS):
            weight[rung] += early[state, rung] * (1 - u) + late[state, rung] * u
    lowest, total = math.inf, 0.0
    for rung in range(RUNGS):
        lowest = min(lowest, weight[rung])
    for rung in range(RUNGS):
        weight[rung] = math.exp((lowest - weight[rung]) / worth.softness)
        total += weight[rung]
    for n in range(len(offers)):
        value = 0.0
        if can_serve(offers[n], stock):
            state = np.uint64(empty[offers[n].point] + stock[offers[n].point])
            less = state - np.uint64(offers[n].units)
            for rung in range(RUNGS):
                before, after = (
                    early[state, rung] - early[less, rung],
                    late[state, rung] - late[less, rung],
                )
                value += weight[rung] * (before * (1 - u) + after * u)
        out[n] = value / total


@lean_kernel
def _on_lattice(
    offers: Array, worth: Worth, rows: Floats, u: float, stock: Ints, out: Floats
) -> None:
    """The worth of each of a line's offers, on its product's lattice."""
    product = np.int64(offers[0].product)
    state = worth.empty_state[product]
    for point in range(product * worth.locations, (product + 1) * worth.locations):
        state += worth.strides[point] * stock[point]
    for n, option in enumerate(offers):
        less = state - worth.strides[option.point] * option.units * can_serve(option, stock)
        out[n] = (rows[0, state, 0] - rows[0, less, 0]) * (1 - u)
        out[n] += (rows[1, state, 0] - rows[1, less, 0]) * u


class Position(NamedTuple):
    """Where each of a batch of decisions lies among the times and the nodes of a ``Worth``."""

    knot: Floats  # (batch,)
    nodes: Ints  # (batch, corners)
    weights: Floats  # (batch, corners)

    @classmethod
    def of(cls, worth: Worth, time: Floats, axes: list[Floats], belief: Floats) -> "Position":
        """Interpolate in time, and in the ``belief`` between the grid's ``axes``."""
        nodes, weights = np.zeros((len(time), 1), dtype=np.int64), np.ones((len(time), 1))
        for axis, mean in zip(axes, belief.T, strict=True):
            along = np.interp(mean, axis, np.arange(len(axis)))[:, None]
            below = np.minimum(along.astype(np.int64), len(axis) - 2)
            nodes = np.hstack([nodes * len(axis) + below + side for side in (0, 1)])
            weights = np.hstack([weights * (1 + below - along), weights * (along - below)])
        return cls(np.interp(time, worth.times, np.arange(len(worth.times))), nodes, weights)


Room = tuple[Floats, Ints, Floats, Floats]  # that of ``best_plan``, and one line's worths


def make_room(table: StreamTable) -> Room:
    """Scratch for ``fill_gains`` and ``best_plan``."""
    return (*table.records.plan_scratch(), np.empty(table.num_locations + RUNGS))


@lean_kernel
def fill_gains(
    table: Records, worth: Worth, at: Position, row: int, stream: int, stock: Ints, room: Room
) -> None:
    """For ``best_plan``: each offer's reward less the worth of its units."""
    gains, worths, own = room[0], room[3], table.streams[stream]
    for offer, option in enumerate(table.options[own.start : own.stop]):
        gains[offer] = option.reward if can_serve(option, stock) else -math.inf
    knot = min(int(at.knot[row]), len(worth.times) - 2)
    for corner, node in enumerate(at.nodes[row]):
        rows, u = worth.values[node, knot : knot + 2], at.knot[row] - knot
        for line in table.lines[own.lines_start : own.lines_stop]:
            offers, share = table.options[line.start : line.stop], at.weights[row, corner]
            if len(worth.strides):
                _on_lattice(offers, worth, rows, u, stock, worths)
            else:
                _on_ladder(offers, worth, rows, u, stock, worths)
            reduced = gains[line.start - own.start :]
            for n in range(len(offers)):
                reduced[n] -= share * worths[n]


@lean_kernel
def _choose(
    table: Records, worth: Worth, at: Position, streams: Ints, stock: Ints, room: Room, out: Ints
) -> None:
    for row in range(len(streams)):
        fill_gains(table, worth, at, row, streams[row], stock[row], room)
        best_plan(table, streams[row], room[0], room[1], room[2])
        write_action(table, room[1], out[row])


def choose(table: StreamTable, worth: Worth, at: Position, streams: Ints, stock: Ints) -> Ints:
    """The actions for a batch of decisions. A stream of -1 is no request."""
    actions = np.zeros((len(stock), table.num_products), dtype=np.int64)
    _choose(
        table.records, worth, at, streams % (len(table.rows) + 1), stock, make_room(table), actions
    )
    return actions.reshape(len(stock), *table.action_shape)
