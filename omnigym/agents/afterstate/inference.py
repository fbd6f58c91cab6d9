"""The network as a kernel, which values one state in a fraction of a microsecond.

A *moment* is what a state holds beside its stock: the fraction of the season left, and then the
beliefs as the observation shows them.
"""

import math
from typing import NamedTuple

import numpy as np

from omnigym.agents.afterstate.briefing import Grid
from omnigym.arrays import Array, Ints
from omnigym.jit import simd_kernel

BELIEF_GAIN = 8  # a belief is shown near 1/2, and enters as this many times its distance from there


class Weights(NamedTuple):
    """The network in float32. A layer has a row for each input, and its bias in the last."""

    grid: Grid
    key: Array  # (slots, rank)
    summary: Array  # (slots, width)
    clock: Array
    hidden: Array
    context: Array
    units: Array  # (3, width): room for the three layers, so each thread needs its own

    def private(self) -> "Weights":
        """The same weights, with room of their own to work in."""
        return self._replace(units=np.empty_like(self.units))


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
def marginal_values(net: Weights, stock: Ints, moment: Array, values: Array) -> None:
    """Fill ``values`` with ``MarginalValues.forward`` in one state."""
    pooled, hidden, context = net.units[0], net.units[1], net.units[2, : net.key.shape[1]]
    first_amount, slot = net.grid
    linear, root = np.float32(4 * moment[0] - 2), np.float32(4 * math.sqrt(moment[0]) - 2)
    bias = net.clock[len(moment) + 1]
    for unit in range(len(pooled)):
        pooled[unit] = linear * net.clock[0, unit] + root * net.clock[1, unit] + bias[unit]
    for entry in range(1, len(moment)):
        belief = np.float32(BELIEF_GAIN * (moment[entry] - 0.5))
        for unit in range(len(pooled)):
            pooled[unit] += belief * net.clock[entry + 1, unit]
    for point in range(len(stock)):
        summary = net.summary[slot[first_amount[point] + stock[point]]]
        for unit in range(len(pooled)):
            pooled[unit] += summary[unit]
    _activate(pooled)
    _apply(net.hidden, pooled, hidden)
    _activate(hidden)
    _apply(net.context, hidden, context)
    for point in range(len(stock)):
        key = net.key[slot[first_amount[point] + stock[point]]]
        total = np.float32(0)
        for unit in range(len(context)):
            total += key[unit] * context[unit]
        values[point] = total
