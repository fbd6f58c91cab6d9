"""Adding the arrival counts to the process of a policy that ignores the belief."""

import math

import numpy as np

from omnigym import limits
from omnigym.errors import TooLargeError
from omnigym.exact.counts import count_caps
from omnigym.exact.policy_value.process import Process
from omnigym.model.table import NONE


def with_counts(process: Process, purpose: str) -> Process:
    """The same policy on the states and counts that it reaches from the scenario's stock."""
    from scipy.sparse import coo_array, csgraph

    table, size = process.table, len(process.cell)
    if process.counts is not None or not table.levels:
        return process
    shape = tuple((count_caps(table, process.tail).caps[-1] + 1).tolist())
    if (total := size * math.prod(shape)) > limits.MAX_COUNTED_STATES:
        raise TooLargeError(
            f"uncertainty: {purpose} follows up to {limits.MAX_COUNTED_STATES:,} combinations of "
            f"the policy's state and the arrival counts, and here there are {total:,}."
        )
    counts = np.indices(shape).reshape(len(shape), -1)
    # By stream and combination, the first state of the combination that an arrival leads to.
    risen = counts + (table.levels.of_stream[:, None] == np.arange(len(shape)))[..., None]
    after = size * np.array([np.ravel_multi_index(each, shape, mode="clip") for each in risen])
    before = size * np.arange(counts.shape[1])
    stream, state, leads_to, option = process.edges.T.astype(np.int64)
    usual = (after[:, :, None] + process.destination[:, None]).reshape(len(after), total)
    sources, targets = (
        (before + state[:, None]).ravel(),
        (after[stream] + leads_to[:, None]).ravel(),
    )
    stocked = np.flatnonzero(np.tile(process.cell > 0, len(before)))  # with none, nothing follows
    links = np.append(np.tile(stocked, len(usual)), sources), np.append(usual[:, stocked], targets)
    graph = coo_array((np.ones(len(links[0]), dtype=bool), links), (total, total)).tocsr()
    kept = np.sort(csgraph.breadth_first_order(graph, process.starts[-1], True, False))
    number = np.full(total, NONE)
    number[kept] = np.arange(len(kept))
    listed = np.flatnonzero(number[sources] != NONE)
    edge, cell = listed // len(before), process.cell[kept % size]
    edges = [stream[edge], number[sources[listed]], number[targets[listed]], option[edge]]
    return Process(
        table,
        cell,
        number[process.starts[-1:]],
        np.where(cell > 0, number[usual[:, kept]], number[kept]).astype(np.uint32, order="C"),
        np.ascontiguousarray(process.option[:, kept % size]),
        np.column_stack(edges).astype(np.uint32),
        process.spans[edge],
        counts=counts[:, kept // size],
        tail=process.tail,
    )
