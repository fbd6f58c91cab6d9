"""Choosing a plan with learned marginal values, a line at a time.

A plan's *gain* is its reward less what its units are worth. Units that sell together are worth
more together, so values do not add up over lines, as ``transition.best_plan`` needs them to. Each
line is priced in the state that the lines before it leave, and only a few partial plans are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from omnigym.agents.afterstate.inference import Weights, marginal_values
from omnigym.arrays import Array, Ints
from omnigym.jit import lean_kernel
from omnigym.model.transition import NONE, Records, can_serve, is_open, left_after, serve

# The partial plans kept. The guess at the lines to come is rough, so the search is wide where a
# request has three lines or more, and its plans are few enough for that to be quick.
_NARROW, _WIDE, _FEW_PLANS = 4, 16, 128
_HOPELESS = 0.25  # money scales behind the best, from where a partial plan is dropped
_MOST_PROBES = 8  # states valued for one line, however many units it takes


class Beam(NamedTuple):
    """Room for ``search``, which leaves its best plans in ``plans``, best first."""

    plans: Ints  # (width, lines): each line's option, or ``NONE``
    gains: Array  # (width,); -inf where there is no plan
    hopes: Array  # (width,): with a guess at the gain of the lines to come
    parents: Ints  # the same three, a line earlier
    parent_gains: Array
    parent_hopes: Array
    values: Array  # (3, points): after a partial plan, within a line, and one for the caller
    by_location: Array  # (2, locations): the parcel still to pay, and what sharing it would save

    @classmethod
    def of(cls, table: Records, points: int) -> "Beam":
        """Room for any of a table's requests."""
        lines, choices = len(table.plan_scratch()[1]), table.parcel_cost.shape[1] + 1
        width = _WIDE if lines > 2 and choices**lines <= _FEW_PLANS else _NARROW
        plans = np.empty((2, width, lines), dtype=np.int64)
        sums = np.empty((2, 2, width), dtype=np.float32)
        shapes = (3, points), (2, table.parcel_cost.shape[1])
        rest = (np.empty(shape, dtype=np.float32) for shape in shapes)
        return cls._make([plans[0], *sums[0], plans[1], *sums[1], *rest])


@lean_kernel
def take(options: Array, plan: Ints, stock: Ints) -> None:
    """Serve each line of a plan."""
    for number in plan:
        if number != NONE:
            serve(options[number], stock)


@lean_kernel
def put_back(options: Array, plan: Ints, stock: Ints) -> None:
    """Undo ``take``."""
    for number in plan:
        if number != NONE:
            stock[options[number].point] += options[number].units


@lean_kernel
def worth(
    net: Weights, point: int, units: range, stock: Ints, moment: Array, room: Array
) -> np.float32:
    """The sum of a stock point's marginal values at these amounts. Of many, a few stand for all."""
    held, count = stock[point], units.stop - units.start
    probes, total = min(count, _MOST_PROBES), np.float32(0)
    for probe in range(probes):
        stock[point] = units.start + (2 * probe + 1) * count // (2 * probes)
        marginal_values(net, stock, moment, room)
        total += room[point] * np.float32(count / probes)
    stock[point] = held
    return total


@lean_kernel
def _look_ahead(
    table: Records, later: Array, whole: bool, stock: Ints, values: Array, beam: Beam
) -> float:
    """Guess the gain of the ``later`` lines, and what they would save by each location's parcel."""
    due, saving, total = beam.by_location[0], beam.by_location[1], 0.0
    for line in later:
        best, offers = -math.inf if whole else 0.0, table.options[line.start : line.stop]
        for option in offers:
            if can_serve(option, stock):
                gain = option.reward - option.units * values[option.point]
                best = max(best, gain - due[option.location])
        for option in offers:
            if can_serve(option, stock):
                gain = option.reward - option.units * values[option.point]
                saving[option.location] += max(gain - best, 0.0)
        total += best
    return total


@lean_kernel
def _keep(beam: Beam, plan: Ints, gain: float, hope: float) -> None:
    """Put a plan among the kept ones, behind its equals."""
    rank = len(beam.gains) - 1
    while rank and hope > beam.hopes[rank - 1]:
        beam.gains[rank], beam.hopes[rank] = beam.gains[rank - 1], beam.hopes[rank - 1]
        for line in range(len(plan)):
            beam.plans[rank, line] = beam.plans[rank - 1, line]
        rank -= 1
    beam.gains[rank], beam.hopes[rank] = gain, hope
    for line in range(len(plan)):
        beam.plans[rank, line] = plan[line]


@lean_kernel
def search(
    table: Records, net: Weights, stream: int, stock: Ints, moment: Array, values: Array, beam: Beam
) -> np.float32:
    """Fill ``beam`` with an arrival's best plans. Returns the best gain, or 0 to refuse.

    ``values`` are the marginal values of ``stock``. Ties go to refusing, then to low actions.
    """
    row = table.streams[stream]
    lines = table.lines[row.lines_start : row.lines_stop]
    due, saving, width = beam.by_location[0], beam.by_location[1], len(beam.gains)
    for rank in range(width):
        beam.gains[rank] = beam.hopes[rank] = -math.inf
    if not is_open(table, stream, stock):
        return np.float32(0)
    beam.gains[0] = beam.hopes[0] = 0
    for position in range(beam.plans.shape[1]):
        beam.plans[0, position] = NONE

    for position in range(len(lines)):
        for rank in range(width):
            beam.parent_gains[rank], beam.parent_hopes[rank] = beam.gains[rank], beam.hopes[rank]
            beam.gains[rank] = beam.hopes[rank] = -math.inf
            for line in range(beam.plans.shape[1]):
                beam.parents[rank, line] = beam.plans[rank, line]
        for rank in range(width):
            if beam.parent_hopes[rank] < beam.parent_hopes[0] - _HOPELESS:
                break
            plan, so_far, begun = beam.parents[rank], beam.parent_gains[rank], False
            for location in range(len(due)):
                due[location], saving[location] = table.parcel_cost[stream, location], 0
            for number in plan:
                if number != NONE:
                    due[table.options[number].location], begun = 0, True
            take(table.options, plan, stock)
            here = beam.values[0] if begun else values
            if begun:
                marginal_values(net, stock, moment, here)
            to_come = np.float32(
                _look_ahead(table, lines[position + 1 :], row.whole, stock, here, beam)
            )
            if not row.whole and so_far + to_come > beam.hopes[width - 1]:
                _keep(beam, plan, so_far, so_far + to_come)
            for option in table.options[lines[position].start : lines[position].stop]:
                if can_serve(option, stock):
                    gain = so_far + (np.float32(option.reward) - here[option.point])
                    gain -= due[option.location]
                    if option.units > 1:
                        rest = range(left_after(option, stock) + 1, stock[option.point])
                        gain -= worth(
                            net, np.int64(option.point), rest, stock, moment, beam.values[1]
                        )
                    hope = gain + to_come + saving[option.location]
                    if hope > beam.hopes[width - 1]:
                        plan[position] = option.number
                        _keep(beam, plan, gain, hope)
            plan[position] = NONE
            put_back(table.options, plan, stock)
    return max(beam.gains[0], np.float32(0))


@lean_kernel
def choose(
    table: Records,
    net: Weights,
    streams: Ints,
    stock: Ints,
    moments: Array,
    beam: Beam,
    actions: Ints,
) -> None:
    """Fill ``actions``, ``(batch, products)`` and cleared, with the best plan of each arrival."""
    values = beam.values[2]
    for row in range(len(streams)):
        marginal_values(net, stock[row], moments[row], values)
        if search(table, net, streams[row], stock[row], moments[row], values, beam) > 0:
            for number in beam.plans[0]:
                if number != NONE:
                    actions[row, table.options[number].product] = table.options[number].action
