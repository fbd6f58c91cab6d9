"""A stochastic policy's part in Kolmogorov's equations.

The policy draws an option for each line of a request independently, so a plan's probability is a
product. Only the factors are stored, and they are multiplied out for a block of decisions at once.
"""

from typing import Any, NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints, record
from omnigym.exact.policy_value.projection import BEGIN, END, GAUSS, Stage, line_at
from omnigym.jit import lean_kernel
from omnigym.model.transition import Records

# A decision for a while: the key of its state once the arrival is counted, and where its
# probabilities start. They are three rows, at its begin, middle and end, of one for each offer.
PANEL = record(key="i8", first="i8", stream="u4", state="u4")

_BLOCK = 72
_KEY, _STATE = range(2)  # the rows of ``members``


class Mixtures(NamedTuple):
    """The decisions of a stochastic policy, request by request."""

    panels: Array  # of ``PANEL``
    spans: Floats
    probabilities: Array
    table: Records
    first_plan: Ints  # by stream, the plan whose digits would all be 0
    back: Ints  # by plan, how far it lowers a state's key
    state_of: Array  # by key, the state, or -1
    # Scratch, with a column for each decision in the block:
    members: Ints = np.empty((2, 0), dtype=np.int64)
    chances: Floats = np.empty((0, 0))  # of each offer, and two rows for sums
    weights: Floats = np.empty((0, 0))  # by a plan's digits, one a line, the last line's lowest

    def with_scratch(self) -> "Mixtures":
        """The same, with scratch of its own."""
        offers = (self.table.streams["stop"] - self.table.streams["start"]).max()
        plans = np.diff(self.first_plan, append=len(self.back)).max() + 1
        return self._replace(
            members=np.empty((2, _BLOCK), dtype=np.int64),
            chances=np.empty((offers + 2, _BLOCK)),
            weights=np.empty((plans + 1, _BLOCK)),
        )


@lean_kernel
def _fill_block(
    mixtures: Any, index: int, step: Stage, rates: Floats, factor: Floats, present: Floats
) -> tuple[int, int]:
    """Gather one request's panels from ``index`` on. Returns the next index, and the columns.

    A panel that covers only part of the step takes two columns. ``present`` is the distribution
    in a forward sweep, and empty in a backward one.
    """
    early, late, node, _ = step
    panels, probabilities, stream = (
        mixtures.panels,
        mixtures.probabilities,
        mixtures.panels[index].stream,
    )
    row, count = mixtures.table.streams[stream], 0
    offers = np.uint64(row.stop - row.start)
    while index < len(panels) and count < _BLOCK - 1 and panels[index].stream == stream:
        panel, begin, end = panels[index], mixtures.spans[index, BEGIN], mixtures.spans[index, END]
        index, low, high = index + 1, max(begin, early), min(end, late)
        scale = factor[panel.state] * (present[panel.state] if len(present) else 1.0)
        whole_step = low == early and high == late
        for point in range(0 if low >= high or scale == 0 else 1 if whole_step else 2):
            time, rate = early + (late - early) * node / 2, rates[node, stream]
            if not whole_step:
                time = low + (high - low) * GAUSS[point]
                rate = line_at(
                    node, (time - early) / (late - early), rates[0, stream], rates[2, stream]
                )
                rate *= (high - low) / (late - early) / 2
            v, column = (time - begin) / (end - begin), np.uint64(count)
            first, middle, last = (2 * v - 1) * (v - 1), 4 * v * (1 - v), (2 * v - 1) * v
            for offer in range(offers):
                at = np.uint64(panel.first) + offer
                chance = first * probabilities[at] + middle * probabilities[at + offers]
                mixtures.chances[offer, column] = (
                    chance + last * probabilities[at + offers + offers]
                )
            mixtures.members[_KEY, column], mixtures.members[_STATE, column] = (
                panel.key,
                panel.state,
            )
            mixtures.weights[0, column], count = rate * scale, count + 1
    return index, count


@lean_kernel
def _multiply_out(mixtures: Any, row: Any, count: int) -> int:
    """Share the rates in the first row of ``weights`` among the plans. Returns their number."""
    weights, refused, size = mixtures.weights, mixtures.chances[-1], 1
    refusals = 0 if row.whole else 1
    for number in range(np.int64(row.lines_stop) - 1, np.int64(row.lines_start) - 1, -1):
        line = mixtures.table.lines[number]
        offers: Any = np.int64(line.stop - line.start)
        for column in range(count):
            refused[column] = 1.0
        for digit in range(offers + refusals - 1, -1, -1):
            offer = np.int64(line.start - row.start) + digit - refusals
            chance = mixtures.chances[offer] if digit >= refusals else refused
            for lower in range(size):
                before, after = weights[lower], weights[digit * size + lower]
                for column in range(count):
                    after[column] = chance[column] * before[column]
            for column in range(count):
                refused[column] -= chance[column]
        size *= offers + refusals
    return size


@lean_kernel
def add_mixtures(
    forward: bool,
    out: Floats,
    vector: Floats,
    step: Stage,
    rates: Floats,
    graph: Any,
    work: Any,
    mixtures: Any,
) -> None:
    """Add to a slope what the drawn plans change, against refusing."""
    index, keys, states = np.int64(0), mixtures.members[_KEY], mixtures.members[_STATE]
    served, gain, state_of = mixtures.chances[-1], mixtures.chances[-2], mixtures.state_of
    while index < len(mixtures.panels):
        stream = mixtures.panels[index].stream
        row, factor = mixtures.table.streams[stream], work.factors[graph.level[stream]]
        present = vector[: len(vector) if forward else 0]
        index, count = _fill_block(mixtures, index, step, rates, factor, present)
        plans = _multiply_out(mixtures, row, count)
        for column in range(count):
            served[column] = gain[column] = 0.0
        for digits in range(0 if row.whole else 1, plans):
            plan, weights, total = (
                mixtures.first_plan[stream] + digits,
                mixtures.weights[digits],
                0.0,
            )
            back, reward = mixtures.back[plan], graph.reward[plan + 1]
            for column in range(count):
                if weights[column] != 0 and state_of[np.uint64(keys[column] - back)] >= 0:
                    weight, after = (
                        weights[column],
                        np.uint32(state_of[np.uint64(keys[column] - back)]),
                    )
                    served[column] += weight
                    if forward:
                        out[after] += weight
                        total += weight
                    else:
                        gain[column] += weight * (reward + vector[after])
            if len(work.uses):
                work.uses[plan + 1] += step[3] * total
        for column in range(count):
            refused = graph.destination[stream, states[column]]
            if forward:
                out[refused] -= served[column]
            else:
                out[states[column]] += gain[column] - served[column] * vector[refused]
