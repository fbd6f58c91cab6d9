"""Playing seasons with the network, and what its marginal values should have been.

Write ``m_i(x, t) = V(x, t) - V(x - e_i, t)`` for the marginal value of stock point i's last unit.
An arrival offers some plans k, refusing among them, and each leads to an afterstate ``x_k``.
Subtracting the Bellman equations of ``x`` and ``x - e_i`` on the same arrival gives::

    m_i(x, just before) = min over k of [regret of k in x + m_i(x_k, just after)]

The minimum is over the plans that are open without the unit. Nearly all of a season's profit
is the same with and without it, and so never enters the target.
"""

from typing import Any, NamedTuple

import numpy as np

from omnigym.agents.afterstate.beam_search import Beam, put_back, search, take, worth
from omnigym.agents.afterstate.inference import Weights, marginal_values
from omnigym.arrays import Array, Ints
from omnigym.jit import lean_kernel, simd_kernel
from omnigym.model.transition import NONE, Records, can_serve, left_after, parcels, serve

_RIVALS = 3  # of the best plans enter a target, beside refusing


class Course(NamedTuple):
    """What ``play`` goes through, and the state that it keeps from one call to the next."""

    streams: Ints  # (events,): a row of the stream table, or a negative number at a season's end
    moments: Array  # (events + 1, ...): before the first event, and then after each
    openings: Ints  # (season ends, points): the stock that each next season opens with
    leftover_cost: Array
    rival_floor: float  # a plan that gains less does not enter a target, as it would not be chosen
    stock: Ints
    other_stock: Ints  # room for one
    plan: Ints  # likewise


class Replay(NamedTuple):
    """For each event, the stock before it, and what that state should be worth."""

    slots: Ints  # (events, points)
    targets: Array  # (events, points); of no meaning where a stock point is empty
    values: Array  # (events + 1, points): the network's own, and then those of the last state
    spared: Ints  # (events, points): the stock point that has one more unit after the event for
    # each unit held before it: itself, or the one that would have served in its stead, or ``NONE``


@lean_kernel
def play(table: Records, net: Weights, course: Course, beam: Beam, replay: Replay) -> None:
    """Play the events greedily, and write one-step targets to ``replay``."""
    stock, poorer, plan, other = course.stock, course.other_stock, course.plan, beam.values[2]
    season = 0
    marginal_values(net, stock, course.moments[0], replay.values[0])
    for event in range(len(course.streams)):
        stream, moment = course.streams[event], course.moments[event + 1]
        target, after, spared = (
            replay.targets[event],
            replay.values[event + 1],
            replay.spared[event],
        )
        for point in range(len(stock)):
            replay.slots[event, point] = net.grid.slot[net.grid.first_amount[point] + stock[point]]
            spared[point] = point

        if stream < 0:
            for point in range(len(stock)):
                target[point], spared[point] = -course.leftover_cost[point], NONE
                stock[point] = course.openings[season, point]
            season += 1
            marginal_values(net, stock, moment, after)
            continue

        first = table.firsts[stream]
        for line in range(len(plan)):
            plan[line] = NONE
        if can_serve(first, stock):
            plan[0], reward, last = first.number, first.reward, left_after(first, stock) == 0
            serve(first, stock)
            marginal_values(net, stock, moment, after)
            for point in range(len(stock)):
                target[point] = after[point]
            if not last:  # it is served at once with one unit less too
                continue
        else:
            marginal_values(net, stock, moment, after)
            gain = search(table, net, stream, stock, moment, after, beam)
            for point in range(len(stock)):
                target[point] = gain + after[point]
            for rank in range(1 if gain > 0 else 0, _RIVALS):
                if beam.gains[rank] > course.rival_floor and beam.gains[rank] != 0:
                    take(table.options, beam.plans[rank], stock)
                    marginal_values(net, stock, moment, other)
                    _lower(target, gain - beam.gains[rank], other, stock)
                    put_back(table.options, beam.plans[rank], stock)
            if gain <= 0:
                continue
            for line in range(len(plan)):
                plan[line] = beam.plans[0, line]
            reward = _reward(table, stream, plan)
            take(table.options, plan, stock)
            marginal_values(net, stock, moment, after)
            _lower(target, np.float32(0), after, stock)

        for number in plan:  # without a unit that the plan took, the arrival is decided anew
            if number == NONE:
                continue
            source, product = table.options[number].point, table.options[number].product
            for point in range(len(stock)):
                poorer[point] = stock[point] - (point == source)
            put_back(table.options, plan, poorer)
            same = True
            for point in range(len(stock)):
                same &= poorer[point] == stock[point]
            if not same:
                marginal_values(net, poorer, moment, other)
            lost, spared[source] = reward, NONE
            if search(table, net, stream, poorer, moment, after if same else other, beam) > 0:
                take(table.options, beam.plans[0], poorer)
                lost -= _reward(table, stream, beam.plans[0])
                for fallback in beam.plans[0]:
                    if fallback != NONE and table.options[fallback].product == product:
                        spared[source] = table.options[fallback].point
            target[source] = lost + _lead(net, stock, poorer, moment, after, other)


@lean_kernel
def _reward(table: Records, stream: int, plan: Ints) -> float:
    reward = -parcels(table, stream, plan)
    for number in plan:
        reward += table.options[number].reward
    return reward


@lean_kernel
def _lead(
    net: Weights, stock: Ints, other: Ints, moment: Array, values: Array, room: Array
) -> float:
    """V(stock) - V(other), where ``values`` are those of ``stock``, and ``other`` is overwritten.

    It goes the shortest way. A detour would add the network's errors, and training feeds on them.
    """
    lead: Any = 0.0
    apart = 0
    for point in range(len(stock)):
        apart += abs(stock[point] - other[point])
    for point in range(len(stock)):
        if other[point] > stock[point]:
            lead -= worth(
                net, point, range(stock[point] + 1, other[point] + 1), other, moment, room
            )
            other[point] = stock[point]
    for point in range(len(stock)):
        if other[point] < stock[point]:
            units = range(other[point] + 1, stock[point] + 1)
            lead += values[point] if apart == 1 else worth(net, point, units, other, moment, room)
            other[point] = stock[point]
    return lead


@simd_kernel
def _lower(target: Array, regret: np.float32, values: Array, stock: Ints) -> None:
    for point in range(len(stock)):
        if stock[point] > 0:
            target[point] = min(target[point], regret + values[point])


@simd_kernel
def look_ahead(decay: Array, replay: Replay) -> None:
    """Turn one-step targets into λ-returns, where ``decay`` is each event's λ."""
    for event in range(len(decay) - 2, -1, -1):
        later, value = replay.targets[event + 1], replay.values[event + 1]
        for point, spared in enumerate(replay.spared[event]):
            if spared != NONE:
                replay.targets[event, point] += decay[event] * (later[spared] - value[spared])


@simd_kernel
def closest_calls(table: Records, held: Array, values: Array, slack: Array) -> None:
    """Lower ``slack`` to the least change in each marginal value that would change a choice.

    Every request must be for one unit. ``held`` is false where a stock point is empty.
    """
    for row in range(len(held)):
        for line in table.lines:
            best = second = np.float32(0)
            for option in table.options[line.start : line.stop]:
                if held[row, option.point]:
                    gain = np.float32(option.reward) - values[row, option.point]
                    best, second = max(best, gain), max(second, min(best, gain))
            for option in table.options[line.start : line.stop]:
                if held[row, option.point]:
                    gain = np.float32(option.reward) - values[row, option.point]
                    margin = max(best - gain, gain - second)
                    slack[row, option.point] = min(slack[row, option.point], margin)
