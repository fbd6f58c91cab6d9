"""Playing with the network: its value in one state, its choices, and its regression targets.

Write ``m_i(x, t) = V(x, t) - V(x - e_i, t)`` for the marginal value of location i's last unit.
An arrival offers some choices k, rejecting among them, and each leads to an afterstate ``x_k``.
Subtracting the Bellman equations of ``x`` and ``x - e_i`` on the same arrival gives::

    m_i(x, just before) = min over k of [regret of k in x + m_i(x_k, just after)]

The minimum is over the choices that are open without the unit. Nearly all of a season's profit
is the same with and without it, and so never enters the target.
"""

import math
from typing import NamedTuple

import numpy as np

from omnigym.agents.afterstate.briefing import Rules
from omnigym.arrays import Array, Ints
from omnigym.jit import simd_kernel
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP

_RIVALS = 2  # offers beside the best that enter a target


class Weights(NamedTuple):
    """The network in float32. A layer has a row for each input, and its bias in the last."""

    key: Array  # (levels, rank)
    summary: Array  # (levels, width)
    clock: Array
    hidden: Array
    context: Array

    def scratch(self) -> Array:
        """Room for the units of the three layers."""
        return np.empty((3, self.hidden.shape[1]), dtype=np.float32)


class Replay(NamedTuple):
    """For each event, the state since the event before it, and what that state should be worth."""

    levels: Ints  # (events, locations)
    left: Array  # (events,)
    targets: Array  # (events, locations); of no meaning where a location is empty
    values: Array  # (events + 1, locations): the network's own, and then those of the last state


@simd_kernel
def _activate(units: Array) -> None:
    for unit in range(len(units)):
        gate = units[unit] * np.float32(1 / 6) + np.float32(0.5)
        units[unit] *= min(max(gate, np.float32(0)), np.float32(1))


@simd_kernel
def _apply(layer: Array, inputs: Array, outputs: Array) -> None:
    for unit in range(len(outputs)):
        outputs[unit] = layer[len(inputs), unit]
    for block in range(len(inputs) // 4):  # four inputs to each pass over the outputs
        rows, x = layer[4 * block :], inputs[4 * block :]
        a, b, c, d = x[0], x[1], x[2], x[3]
        for j in range(len(outputs)):
            outputs[j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]


@simd_kernel
def _marginal_values(
    rules: Rules, net: Weights, stock: Ints, left: float, work: Array, values: Array
) -> None:
    """``MarginalValues.forward`` in one state. ``work`` is scratch, ``(3, width)``."""
    pooled, hidden, context = work[0], work[1], work[2, : net.key.shape[1]]
    linear, root = np.float32(4 * left - 2), np.float32(4 * math.sqrt(left) - 2)
    for unit in range(len(pooled)):
        pooled[unit] = linear * net.clock[0, unit] + root * net.clock[1, unit] + net.clock[2, unit]
    for place in range(len(stock)):
        summary = net.summary[rules.level[rules.first_amount[place] + stock[place]]]
        for unit in range(len(pooled)):
            pooled[unit] += summary[unit]
    _activate(pooled)
    _apply(net.hidden, pooled, hidden)
    _activate(hidden)
    _apply(net.context, hidden, context)
    for place in range(len(stock)):
        key = net.key[rules.level[rules.first_amount[place] + stock[place]]]
        total = np.float32(0)
        for unit in range(len(context)):
            total += key[unit] * context[unit]
        values[place] = total


@simd_kernel
def _best_offer(
    rules: Rules, stream: int, stock: Ints, values: Array, below: float
) -> tuple[int, float]:
    """The offer whose reward beats its unit's value by most, and by how much; or ``NONE`` and 0."""
    best, most = NONE, 0.0
    for option in range(rules.streams[stream, OFFERS_START], rules.streams[stream, OFFERS_STOP]):
        place = rules.location[option]
        gain = rules.reward[option] - values[place]
        if most < gain < below and stock[place] > 0:
            best, most = option, gain
    return best, most


@simd_kernel
def evaluate(
    rules: Rules, net: Weights, stock: Ints, left: Array, work: Array, values: Array
) -> None:
    """Fill ``values`` with the marginal values of a batch of states."""
    for row in range(len(stock)):
        _marginal_values(rules, net, stock[row], left[row], work, values[row])


@simd_kernel
def choose(rules: Rules, stream: Ints, stock: Ints, values: Array, options: Ints) -> None:
    """Fill ``options`` with the best offer of each arrival, or ``NONE``."""
    for row in range(len(stock)):
        options[row] = _best_offer(rules, stream[row], stock[row], values[row], math.inf)[0]


@simd_kernel
def play(
    rules: Rules,
    net: Weights,
    streams: Ints,
    lefts: Array,
    starts: Ints,
    stock: Ints,
    left: np.float32,
    work: Array,
    other: Array,
    heirs: Ints,
    replay: Replay,
) -> None:
    """Play events greedily from ``stock`` and ``left``, and write one-step targets to ``replay``.

    A negative stream ends the season, and the next begins with the next row of ``starts``. The
    minimum in the target is taken over the best offer, the runner-up and rejecting. Where a
    location's unit is worth having because it spares another's, ``heirs`` gets the two locations.
    """
    season = 0
    _marginal_values(rules, net, stock, left, work, replay.values[0])
    for event in range(len(streams)):
        for place in range(len(stock)):
            replay.levels[event, place] = rules.level[rules.first_amount[place] + stock[place]]
        replay.left[event] = left
        heirs[event, 0] = heirs[event, 1] = NONE
        stream, left = streams[event], lefts[event]
        target, after = replay.targets[event], replay.values[event + 1]

        if stream < 0:
            for place in range(len(stock)):
                target[place] = -rules.leftover_cost[place]
                stock[place] = starts[season, place]
            season, left = season + 1, np.float32(1)
            _marginal_values(rules, net, stock, left, work, after)
            continue

        option = rules.streams[stream, FIRST]
        forced = option != NONE and stock[rules.location[option]] > 0
        if not forced:
            _marginal_values(rules, net, stock, left, work, after)
            option, gain = _best_offer(rules, stream, stock, after, math.inf)
            for place in range(len(stock)):
                target[place] = gain + after[place]
            if option == NONE:
                continue
            rival_gain = gain
            for _ in range(_RIVALS):
                rival, rival_gain = _best_offer(rules, stream, stock, after, rival_gain)
                if rival == NONE:
                    break
                stock[rules.location[rival]] -= 1
                _marginal_values(rules, net, stock, left, work, other)
                for place in range(len(stock)):
                    if stock[place] > 0:
                        target[place] = min(target[place], gain - rival_gain + other[place])
                stock[rules.location[rival]] += 1

        source = rules.location[option]
        stock[source] -= 1
        _marginal_values(rules, net, stock, left, work, after)
        for place in range(len(stock)):
            target[place] = after[place] if forced else min(target[place], after[place])
        if not forced or stock[source] == 0:
            # Without its last unit the source would be in the afterstate, with the arrival open.
            fallback, gain = _best_offer(rules, stream, stock, after, math.inf)
            target[source] = rules.reward[option] - gain
            heirs[event, 0] = source
            heirs[event, 1] = NONE if fallback == NONE else rules.location[fallback]


@simd_kernel
def look_ahead(decay: Array, heirs: Ints, replay: Replay) -> None:
    """Turn one-step targets into λ-returns, where ``decay`` is each event's λ."""
    for event in range(len(decay) - 2, -1, -1):
        target, later, value = (
            replay.targets[event],
            replay.targets[event + 1],
            replay.values[event + 1],
        )
        source, heir = heirs[event, 0], heirs[event, 1]
        own = target[source]
        for place in range(len(target)):
            target[place] += decay[event] * (later[place] - value[place])
        if source != NONE:
            surprise = 0.0 if heir == NONE else later[heir] - value[heir]
            target[source] = own + decay[event] * surprise


@simd_kernel
def closest_calls(rules: Rules, levels: Ints, empty: Array, values: Array, slack: Array) -> None:
    """Lower ``slack`` to the least change in each marginal value that would change a choice."""
    for row in range(len(levels)):
        for stream in range(len(rules.streams)):
            offers = range(rules.streams[stream, OFFERS_START], rules.streams[stream, OFFERS_STOP])
            best = second = np.float32(0)
            for option in offers:
                place = rules.location[option]
                if not empty[levels[row, place]]:
                    gain = rules.reward[option] - values[row, place]
                    best, second = max(best, gain), max(second, min(best, gain))
            for option in offers:
                place = rules.location[option]
                if not empty[levels[row, place]]:
                    gain = rules.reward[option] - values[row, place]
                    slack[row, place] = min(slack[row, place], max(best - gain, gain - second))
