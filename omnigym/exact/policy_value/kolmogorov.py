"""Kolmogorov's equations for a policy's Markov process.

Backward, with a weight w(t) in [0, 1] on each edge:

    -dV/dt (x) = sum over edges from x of rate(x, t) w(t) (reward + V(destination) - V(x)).

The forward equation moves probability along the same edges. A policy's weights jump wherever it
switches. Stopping at each switch would cost a step for every one. Each step instead replaces rate
times weight by the straight line with the same integral and first moment, which leaves an error
of third order in the step's length.
"""

from typing import Any, NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints, record
from omnigym.exact.runge_kutta import NODE, SHARE, STAGES, finish_stage
from omnigym.jit import inner_kernel, lean_kernel
from omnigym.model.transition import Records

STREAM, STATE, DESTINATION, OPTION = range(4)  # the columns of ``edges``
BEGIN, END = range(2)  # of ``spans``

# A decision for a while: the key of its state once the arrival is counted, and where its
# probabilities start. They are three rows, at its begin, middle and end, of one for each offer.
PANEL = record(key="i8", first="i8", stream="u4", state="u4")

_GAUSS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])


class Graph(NamedTuple):
    """A process's edges, as ``Process`` describes them, with each plan's reward."""

    destination: Array
    option: Array
    edges: Array
    spans: Floats
    reward: Floats
    level: Ints  # by stream, its row of the factors on the rates


class Mixtures(NamedTuple):
    """The decisions of a stochastic policy, which draws an option for each line independently."""

    panels: Array  # of ``PANEL``
    spans: Floats
    probabilities: Array
    table: Records
    first_plan: Ints  # by stream, the plan whose digits would all be 0
    back: Ints  # by plan, how far it lowers a state's key
    state_of: Array  # by key, the state, or -1
    weights: Floats  # scratch: (most plans of one request,)


class Work(NamedTuple):
    """What a sweep writes to."""

    vectors: Floats  # (4, states): the values or the distribution, then scratch
    factors: Floats  # (levels + 1, states): on the rates, at the present node; the last row is 1
    live: Ints  # scratch: (edges + 1,)
    spent: Floats  # (3, states), or (3, 0): forward, the expected time in each state, by node
    uses: Floats  # (plans + 1,), or empty: forward, how often each plan is expected to be served


@lean_kernel
def list_live(spans: Floats, early: float, late: float, live: Ints) -> int:
    """List the spans that a step overlaps, and return their number."""
    count = 0
    for span in range(len(spans)):
        live[count] = span
        count += (spans[span, BEGIN] < late) & (spans[span, END] > early)
    return count


@inner_kernel
def _line_at(node: int, u: float, first_rate: float, last_rate: float) -> float:
    """What the arrivals at a fraction ``u`` of the step add to the straight line at a node."""
    return (first_rate + (last_rate - first_rate) * u) * (1 + 6 * (u - 0.5) * (node - 1))


@inner_kernel
def _weigh_plans(mixtures: Any, panel: Any, v: float, rate: float) -> int:
    """Share ``rate`` among the plans at a fraction ``v`` of a panel. Returns how many there are.

    ``weights`` is indexed by a plan's digits, one for each line, the last line's lowest.
    """
    table, weights, probabilities = mixtures.table, mixtures.weights, mixtures.probabilities
    row, one = table.streams[panel.stream], np.uint64(1)
    offers, refusals = np.uint64(row.stop - row.start), np.uint64(0 if row.whole else 1)
    first, middle, last = (2 * v - 1) * (v - 1), 4 * v * (1 - v), (2 * v - 1) * v
    weights[0], size, at = rate, one, np.uint64(panel.first) + offers
    for done in range(np.uint64(row.lines_stop - row.lines_start)):
        line, refused = table.lines[row.lines_stop - one - done], 1.0
        digits = np.uint64(line.stop - line.start) + refusals
        for higher in range(digits - refusals):
            at -= one
            chance = first * probabilities[at] + middle * probabilities[at + offers]
            chance += last * probabilities[at + offers + offers]
            refused -= chance
            for lower in range(size):
                weights[(digits - one - higher) * size + lower] = chance * weights[lower]
        for lower in range(size * refusals):
            weights[lower] *= refused
        size *= digits
    return np.int64(size)


@inner_kernel
def _mix(
    forward: bool,
    out: Floats,
    vector: Floats,
    step: tuple[float, float, int, float],
    rates: Floats,
    graph: Graph,
    work: Work,
    mixtures: Any,
) -> None:
    """Add to ``drift`` what a stochastic policy's plans change, against refusing."""
    early, late, node, share = step
    for index in range(len(mixtures.panels)):
        begin, end = mixtures.spans[index, BEGIN], mixtures.spans[index, END]
        panel = mixtures.panels[index]
        stream, state = panel.stream, panel.state
        scale = work.factors[graph.level[stream], state] * (vector[state] if forward else 1.0)
        low, high = max(begin, early), min(end, late)
        if low >= high or scale == 0:
            continue
        refused, whole_step = graph.destination[stream, state], low == early and high == late
        for point in range(1 if whole_step else 2):
            time, rate = early + (late - early) * node / 2, rates[node, stream]
            if not whole_step:
                time = low + (high - low) * _GAUSS[point]
                u = (time - early) / (late - early)
                rate = _line_at(node, u, rates[0, stream], rates[2, stream])
                rate *= (high - low) / (late - early) / 2
            count = _weigh_plans(mixtures, panel, (time - begin) / (end - begin), rate * scale)
            served = gain = 0.0
            for digits in range(0 if mixtures.table.streams[stream].whole else 1, count):
                weight = mixtures.weights[np.uint64(digits)]
                plan = np.uint64(mixtures.first_plan[stream] + digits)
                if weight != 0:
                    found = mixtures.state_of[np.uint64(panel.key - mixtures.back[plan])]
                    after, sold = np.uint32(found), plan + np.uint64(1)
                    if found >= 0 and forward:
                        served += weight
                        out[after] += weight
                        if len(work.uses):
                            work.uses[sold] += share * weight
                    elif found >= 0:
                        gain += weight * (graph.reward[sold] + vector[after] - vector[refused])
            out[refused] -= served
            out[state] += gain


@lean_kernel
def drift(
    forward: bool,
    out: Floats,
    vector: Floats,
    step: tuple[float, float, int, float],
    rates: Floats,
    graph: Graph,
    work: Work,
    live: int,
    mixtures: Any,
) -> None:
    """The slope of a distribution, or minus that of values, at one node of a step.

    ``step`` holds its start, its end, the node, and the time that the node stands for. ``rates``
    is ``(3, streams)``, and the first ``live`` entries of ``work.live`` are the step's edges.
    """
    early, late, node, share = step
    reward, uses = graph.reward, work.uses
    for state in range(len(out)):
        out[state] = 0.0
    for stream in range(len(graph.destination)):
        rate, factor = rates[node, stream], work.factors[graph.level[stream]]
        to, sold = graph.destination[stream], graph.option[stream]
        if not forward:
            for state in range(len(out)):
                surplus = reward[sold[state]] + vector[to[state]] - vector[state]
                out[state] += rate * factor[state] * surplus
            continue
        for state in range(len(out)):
            moved = rate * factor[state] * vector[state]
            out[state] -= moved
            out[to[state]] += moved
        for state in range(len(out) if len(uses) else 0):
            uses[sold[state]] += share * rate * factor[state] * vector[state]
    for i in range(live):
        edge = np.uint64(work.live[i])
        stream, state = graph.edges[edge, STREAM], graph.edges[edge, STATE]
        rate, begin, end = rates[node, stream], graph.spans[edge, BEGIN], graph.spans[edge, END]
        if begin > early or end < late:
            low = max(begin - early, 0.0) / (late - early)
            width, rate = (min(end, late) - early) / (late - early) - low, 0.0
            for point in range(2):
                u = low + width * _GAUSS[point]
                rate += _line_at(node, u, rates[0, stream], rates[2, stream]) * width / 2
        rate *= work.factors[graph.level[stream], state]
        after, plan = graph.edges[edge, DESTINATION], graph.edges[edge, OPTION]
        usual_after, usual_plan = graph.destination[stream, state], graph.option[stream, state]
        if forward:
            out[after] += rate * vector[state]
            out[usual_after] -= rate * vector[state]
            if len(uses):
                uses[plan] += share * rate * vector[state]
                uses[usual_plan] -= share * rate * vector[state]
        else:
            gain = reward[plan] - reward[usual_plan] + vector[after] - vector[usual_after]
            out[state] += rate * gain
    if mixtures is not None:
        _mix(forward, out, vector, step, rates, graph, work, mixtures)


@lean_kernel
def sweep(
    forward: bool,
    times: Floats,
    rates: Floats,
    beliefs: Floats,
    evidence: Floats,
    graph: Graph,
    work: Work,
    mixtures: Any,
) -> None:
    """Take ``work.vectors[0]`` from one end of ``times`` to the other, in place.

    The factor on a level's rates is ``evidence`` (a + n, by level and state) times 1 / (a + Λ),
    up to a ceiling. ``beliefs`` holds those two for each step, node and level.
    """
    vector, stage, slope, total = work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3]
    for state in range(len(vector)):
        stage[state] = vector[state]
    for turn in range(len(rates)):
        step = turn if forward else len(rates) - 1 - turn
        early, late = times[step], times[step + 1]
        live = list_live(graph.spans, early, late, work.live)
        for k in range(STAGES):
            node, share = NODE[k] if forward else 2 - NODE[k], (late - early) * SHARE[k]
            for level in range(len(evidence)):
                scale, ceiling = beliefs[step, node, level, 0], beliefs[step, node, level, 1]
                for state in range(len(vector)):
                    work.factors[level, state] = min(evidence[level, state] * scale, ceiling)
            for state in range(work.spent.shape[1]):
                work.spent[node, state] += share * stage[state]
            here = (early, late, node, share)
            drift(forward, slope, stage, here, rates[step], graph, work, live, mixtures)
            finish_stage(k, late - early, vector, slope, stage, total)
