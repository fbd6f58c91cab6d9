"""Kolmogorov's equations for a policy's Markov process.

Backward, with a weight w(t) in [0, 1] on each edge:

    -dV/dt (x) = sum over edges from x of rate(x, t) w(t) (reward + V(destination) - V(x)).

The forward equation moves probability along the same edges.
"""

from typing import Any, NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats
from omnigym.exact.policy_value.mixtures import add_mixtures
from omnigym.exact.policy_value.projection import BEGIN, END, GAUSS, Stage, line_at
from omnigym.exact.runge_kutta import NODE, SHARE, STAGES, finish_stage
from omnigym.jit import lean_kernel, rolled_kernel

STREAM, STATE, DESTINATION, OPTION = range(4)  # the columns of ``edges``


class Graph(NamedTuple):
    """A process's edges, as ``Process`` describes them, with each plan's reward."""

    destination: Array
    option: Array
    edges: Array
    spans: Floats
    reward: Floats
    level: Array  # by stream, its row of the factors on the rates
    evidence: Floats  # (levels, states): a + n, if the process counts arrivals


class Work(NamedTuple):
    """What a sweep writes to."""

    vectors: Floats  # (5, states): the values or the distribution, then scratch
    factors: Floats  # (levels + 1, states): on the rates, at the present node; the last row is 1
    earnings: Floats  # like ``factors``: the usual reward per unit of time, before them
    priced: Floats  # (streams,): the rates for which ``earnings`` was last worked out
    live: Array  # scratch: (edges + 1,)
    spent: Floats  # (3, states), or (3, 0): forward, the expected time in each state, by node
    uses: Floats  # (plans + 1,), or empty: forward, how often each plan is expected to be served


@lean_kernel
def _usual(
    forward: bool,
    out: Floats,
    vector: Floats,
    share: float,
    rates: Floats,
    level: int,
    graph: Graph,
    work: Work,
) -> None:
    """Add to a slope what usually happens to the arrivals of one level's streams."""
    factor, earnings, flow = work.factors[level], work.earnings[level], work.vectors[4]
    total, is_stale, size = 0.0, False, len(out)
    for stream in range(len(rates)):
        if graph.level[stream] == level:
            total += rates[stream]
            is_stale |= work.priced[stream] != rates[stream]
            work.priced[stream] = rates[stream]
    if total == 0:
        return
    for state in range(size):
        flow[state] = factor[state] * vector[state] if forward else 0.0
    for state in range(size if is_stale else 0):
        earnings[state] = 0.0
    for stream in range(len(rates)):
        rate, to, sold = rates[stream], graph.destination[stream], graph.option[stream]
        if graph.level[stream] != level:
            continue
        if forward:
            for state in range(size):
                out[to[state]] += rate * flow[state]
            for state in range(size if len(work.uses) else 0):
                work.uses[sold[state]] += share * rate * flow[state]
        else:
            for state in range(size):
                flow[state] += rate * vector[to[state]]
            for state in range(size if is_stale else 0):
                earnings[state] += rate * graph.reward[sold[state]]
    for state in range(size):
        gained = 0.0 if forward else earnings[state] + flow[state]
        out[state] += factor[state] * (gained - total * vector[state])


@lean_kernel
def _switched(
    forward: bool,
    out: Floats,
    vector: Floats,
    step: Stage,
    rates: Floats,
    graph: Graph,
    work: Work,
    live: int,
) -> None:
    """Add to a slope what the first ``live`` edges in ``work.live`` change, against the usual."""
    early, late, node, share = step
    edges, spans, reward, uses = graph.edges, graph.spans, graph.reward, work.uses
    for i in range(live):
        edge = work.live[i]
        stream, state = edges[edge, STREAM], edges[edge, STATE]
        rate, begin, end = rates[node, stream], spans[edge, BEGIN], spans[edge, END]
        if begin > early or end < late:
            low = max(begin - early, 0.0) / (late - early)
            width, rate = (min(end, late) - early) / (late - early) - low, 0.0
            for point in range(2):
                u = low + width * GAUSS[point]
                rate += line_at(node, u, rates[0, stream], rates[2, stream]) * width / 2
        rate *= work.factors[graph.level[stream], state]
        after, plan = edges[edge, DESTINATION], edges[edge, OPTION]
        usual_after, usual_plan = graph.destination[stream, state], graph.option[stream, state]
        if forward:
            moved = rate * vector[state]
            out[after] += moved
            out[usual_after] -= moved
            if len(uses):
                uses[plan] += share * moved
                uses[usual_plan] -= share * moved
        else:
            gain = reward[plan] - reward[usual_plan] + vector[after] - vector[usual_after]
            out[state] += rate * gain


@rolled_kernel
def sweep(
    forward: bool,
    stop_at: int,
    times: Floats,
    rates: Floats,
    beliefs: Floats,
    graph: Graph,
    work: Work,
    mixtures: Any,
) -> None:
    """Take ``work.vectors[0]`` from one end of ``times`` to the other, in place.

    The factor on a level's rates is its evidence a + n times 1 / (a + Λ), up to a ceiling.
    ``beliefs`` holds those last two for each step, node and level. If ``stop_at`` is a node and
    not -1, the sweep only leaves the vector's slope at that node in ``work.vectors[2]``.
    """
    vector, stage, slope, total = work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3]
    for state in range(len(vector)):
        stage[state] = vector[state]
    for turn in range(len(rates)):
        step, live = turn if forward else len(rates) - 1 - turn, np.int64(0)
        early, late = times[step], times[step + 1]
        for edge in range(len(graph.spans)):
            work.live[live] = edge
            live += (graph.spans[edge, BEGIN] < late) & (graph.spans[edge, END] > early)
        for k in range(STAGES):
            node = stop_at if stop_at >= 0 else NODE[k] if forward else 2 - NODE[k]
            share = (late - early) * SHARE[k]
            for level in range(len(graph.evidence)):
                scale, ceiling = beliefs[step, node, level, 0], beliefs[step, node, level, 1]
                for state in range(len(vector)):
                    belief = graph.evidence[level, state] * scale
                    work.factors[level, state] = belief if belief < ceiling else ceiling
            for state in range(work.spent.shape[1]):
                work.spent[node, state] += share * stage[state]
            for state in range(len(vector)):
                slope[state] = 0.0
            for level in range(len(work.factors)):
                _usual(forward, slope, stage, share, rates[step, node], level, graph, work)
            here = (early, late, node, share)
            _switched(forward, slope, stage, here, rates[step], graph, work, live)
            if mixtures is not None:
                add_mixtures(forward, slope, stage, here, rates[step], graph, work, mixtures)
            if stop_at >= 0:
                return
            finish_stage(k, late - early, vector, slope, stage, total)
