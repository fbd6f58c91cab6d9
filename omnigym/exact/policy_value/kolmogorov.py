"""Kolmogorov's equations for a policy's Markov process, by the classical Runge-Kutta method.

Backward, with a weight w(t) in [0, 1] on each edge:

    -dV/dt (x) = sum over edges from x of rate(t) w(t) (reward + V(destination) - V(x)).

A policy's weights jump wherever it switches. Stopping at each switch would cost a step for every
one. Each step instead replaces rate times weight by the straight line with the same integral and
first moment, which leaves an error of third order in the step's length.
"""

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.jit import kernel, lean_kernel

# Columns of ``edges`` and of ``spans``: an edge, and from when to when it has which weights.
STREAM, STATE, DESTINATION, OPTION = range(4)
BEGIN, END, AT_BEGIN, AT_MIDDLE, AT_END = range(5)

_GAUSS_NODES = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
_NODE = np.array([0, 1, 1, 2])  # where in the step each stage lies: start, middle or end
_REACH = np.array([0.5, 0.5, 1.0, 0.0])
_SHARE = np.array([1, 2, 2, 1]) / 6


@lean_kernel
def project(
    edges: Array, spans: Floats, early: float, late: float, rates: Floats, live: Ints, flow: Floats
) -> int:
    """List in ``live`` the edges that a step overlaps, and in ``flow`` their rates at its nodes."""
    count, length = 0, late - early
    for edge in range(len(edges)):
        begin, end = spans[edge, BEGIN], spans[edge, END]
        if begin >= late or end <= early:
            continue
        stream = edges[edge, STREAM]
        first, middle, last = spans[edge, AT_BEGIN], spans[edge, AT_MIDDLE], spans[edge, AT_END]
        low, high = max(begin, early), min(end, late)
        mean = moment = 0.0
        if high - low == length and first == middle == last:
            mean = first * rates[1, stream]
            moment = first * (rates[2, stream] - rates[0, stream]) / 12
        else:
            for point in range(3):
                time = low + (high - low) * _GAUSS_NODES[point]
                u, v = (time - early) / length, (time - begin) / (end - begin)
                weight = (2 * v - 1) * (last * v - first * (1 - v)) + 4 * middle * v * (1 - v)
                rate = rates[0, stream] + (rates[2, stream] - rates[0, stream]) * u
                mass = _GAUSS_WEIGHTS[point] * (high - low) / length * weight * rate
                mean += mass
                moment += mass * (u - 0.5)
        live[count] = edge
        flow[0, count], flow[1, count], flow[2, count] = mean - 6 * moment, mean, mean + 6 * moment
        count += 1
    return count


@lean_kernel
def drift(
    out: Floats,
    values: Floats,
    rates: Floats,
    destination: Array,
    option: Array,
    reward: Floats,
    edges: Array,
    live: Ints,
    flow: Floats,
) -> None:
    """-dV/dt under the policy. Options count from 1 in ``option`` and ``reward``; 0 is none."""
    for state in range(len(out)):
        out[state] = 0.0
    for stream in range(len(destination)):
        rate, to, sold = rates[stream], destination[stream], option[stream]
        for state in range(len(out)):
            out[state] += rate * (reward[sold[state]] + values[to[state]] - values[state])
    for i in range(len(live)):
        edge = edges[live[i]]
        surplus = reward[edge[OPTION]] + values[edge[DESTINATION]] - values[edge[STATE]]
        out[edge[STATE]] += flow[i] * surplus


@kernel
def backward(
    values: Floats,
    times: Floats,
    rates: Floats,
    destination: Array,
    option: Array,
    reward: Floats,
    edges: Array,
    spans: Floats,
) -> None:
    """Take ``values`` from the last of ``times`` back to the first, in place."""
    live, flow = np.empty(len(edges), dtype=np.int64), np.empty((3, len(edges)))
    stage, slope, total = np.empty_like(values), np.empty_like(values), np.empty_like(values)
    for step in range(len(rates) - 1, -1, -1):
        length = times[step + 1] - times[step]
        now = live[: project(edges, spans, times[step], times[step + 1], rates[step], live, flow)]
        for state in range(len(values)):
            stage[state] = total[state] = values[state]
        for k in range(4):
            node = 2 - _NODE[k]
            drift(
                slope, stage, rates[step, node], destination, option, reward, edges, now, flow[node]
            )
            share, reach = length * _SHARE[k], length * _REACH[k]
            for state in range(len(values)):
                total[state] += share * slope[state]
                stage[state] = values[state] + reach * slope[state]
        for state in range(len(values)):
            values[state] = total[state]


@kernel
def forward_step(
    chance: Floats,
    sales: Floats,
    length: float,
    rates: Floats,
    destination: Array,
    option: Array,
    edges: Array,
    live: Ints,
    flow: Floats,
) -> Floats:
    """Move the distribution ``chance`` on by one step and add to ``sales``, both in place.

    Returns the expected time spent in each state, split among the step's three nodes.
    """
    spent = np.zeros((3, len(chance)))
    start, stage, slope = chance.copy(), chance.copy(), np.empty_like(chance)
    for k in range(4):
        node, share = _NODE[k], length * _SHARE[k]
        for state in range(len(chance)):
            slope[state] = 0.0
            spent[node, state] += share * stage[state]
        for stream in range(len(destination)):
            for state in range(len(chance)):
                moved = rates[node, stream] * stage[state]
                slope[state] -= moved
                slope[destination[stream, state]] += moved
                sales[option[stream, state]] += share * moved
        for i in range(len(live)):
            edge = edges[live[i]]
            moved = flow[node, i] * stage[edge[STATE]]
            slope[edge[STATE]] -= moved
            slope[edge[DESTINATION]] += moved
            sales[edge[OPTION]] += share * moved
        for state in range(len(chance)):
            chance[state] += share * slope[state]
            stage[state] = start[state] + length * _REACH[k] * slope[state]
    return spent
