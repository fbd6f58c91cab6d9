"""The states that a threshold rule can reach, and the edges between them."""

from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines.rule_kernel import Rule, decide, warehouse_ran_out
from omnigym.exact.lattice import lattice_of
from omnigym.exact.policy_value.process import process_too_large
from omnigym.jit import lean_kernel, rolled_kernel
from omnigym.model.table import FIRST, NONE, StreamTable
from omnigym.model.transition import can_serve, serve

_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, for hashing
_MORE_STATES, _MORE_EDGES = -1, -2  # what a search needs that ran out of room


class _Found(NamedTuple):
    """Room for a search. Lists and dicts in a kernel would take ten seconds to compile."""

    codes: Ints  # by state
    slots: Array  # a hash table of the codes: their state + 1, or 0
    edges: Array
    spans: Floats


@lean_kernel
def _pack(cell: int, stock: Ints, memory: Ints | None, top: Ints, size: int) -> int:
    """One number for a stock and a memory. A store at or below its threshold is just closed."""
    code = 0
    if memory is not None:
        for store in range(len(top) - 1, 0, -1):
            closed = stock[store] <= max(memory[store], 0)
            code = code * (top[store] + 2) + (top[store] if closed else memory[store]) + 1
    return code * size + cell


@lean_kernel
def _unpack(code: int, stock: Ints, memory: Ints | None, top: Ints, size: int) -> None:
    code, cell = divmod(code, size)
    for location in range(len(top) - 1, -1, -1):
        cell, stock[location] = divmod(cell, top[location] + 1)
    if memory is not None:
        for store in range(1, len(top)):
            code, level = divmod(code, top[store] + 2)
            memory[store] = level - 1


@lean_kernel
def _number(codes: Ints, slots: Array, code: int, states: int) -> int:
    """A code's state. A new one becomes number ``states``."""
    slot = np.int64(np.uint64(code) * _SCATTER >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot] and codes[slots[slot] - 1] != code:
        slot = (slot + 1) & (len(slots) - 1)
    if not slots[slot]:
        codes[states], slots[slot] = code, states + 1
    return slots[slot] - 1


@rolled_kernel
def _search(
    rule: Rule, seeds: Ints, rows: Ints, memory: Ints | None, horizon: float, found: _Found
) -> tuple[int, int]:
    """Returns the numbers of states and edges. ``rows`` are the top stock, strides and scratch."""
    top, strides, stock = rows[0], rows[1], rows[2]
    codes, slots, edges, spans = found
    size = strides[0] * (top[0] + 1)
    for state in range(len(seeds)):
        _unpack(seeds[state], stock, memory, top, size)
        if memory is not None and stock[0] == 0:
            warehouse_ran_out(rule, stock, 0.0, memory)
        _number(codes, slots, _pack(seeds[state], stock, memory, top, size), state)
    state, states, count = 0, len(seeds), 0
    while state < states:
        code = codes[state]
        for stream in range(len(rule.rows)):
            time = 0.0
            while time < horizon:
                _unpack(code, stock, memory, top, size)
                option, until = rule.rows[stream, FIRST], np.inf
                if option == NONE or not can_serve(rule.options[option], stock):
                    option, until = decide(rule, stream, stock, time, memory)
                cell = code % size
                if option != NONE:
                    sale = rule.options[option]
                    serve(sale, stock)
                    cell -= strides[sale.point] * sale.units
                    if memory is not None and sale.point == 0 and stock[0] == 0:
                        until = min(until, warehouse_ran_out(rule, stock, time, memory))
                after = _pack(cell, stock, memory, top, size)
                if after != code:
                    destination = _number(codes, slots, after, states)
                    states += destination == states
                    if states == len(codes) or count == len(edges):
                        return _MORE_STATES if states == len(codes) else _MORE_EDGES, 0
                    edges[count, 0], edges[count, 1] = stream, state
                    edges[count, 2], edges[count, 3] = destination, option + 1
                    spans[count, 0], spans[count, 1] = time, until if until < horizon else horizon
                    count += 1
                time = until
        state += 1
    return states, count


def explore(
    table: StreamTable, rule: Rule, seeds: Ints, most_states: int
) -> tuple[Ints, Array, Floats]:
    """The states that the rule reaches from the cells ``seeds``, which come first, and all edges.

    Returns each state's cell on the lattice, and for each edge its stream, state, destination
    and option + 1, and its span.
    """
    lattice = lattice_of(table)
    rows = np.array([table.stock, lattice.strides, table.stock])
    memory = np.empty_like(table.stock) if rule.single else None
    room, per_state = (
        min(lattice.size * (4 if rule.single else 1), most_states),
        len(table.rows) + 2,
    )
    while True:
        found = _Found(
            np.empty(room + 1, dtype=np.int64),
            np.zeros(2 << room.bit_length(), dtype=np.int32),
            np.empty((room * per_state, 4), dtype=np.uint32),
            np.empty((room * per_state, 2)),
        )
        states, count = _search(rule, seeds, rows, memory, float(table.horizon), found)
        if states == _MORE_EDGES:
            per_state *= 2
        elif states != _MORE_STATES:
            return found.codes[:states] % lattice.size, found.edges[:count], found.spans[:count]
        elif room == most_states:
            raise process_too_large()
        else:
            room = min(4 * room, most_states)
