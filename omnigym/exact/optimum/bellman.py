"""The Bellman equation on the lattice.

With S(p) = r(p) + V(x - takes(p), t) - V(x, t) the surplus of plan p,

    -dV/dt (x) = sum over streams of rate(t) * { S(first)                  if it has stock,
                                               { max(0, max S(offers))     otherwise,

from V(x, T) = -h . x. Under uncertainty the state also holds each level's count n. A stream of that
level has its rate times (a + n) / (a + Λ(t)), its surpluses are taken at n + 1, and it adds
V(x, n + 1, t) - V(x, n, t). The counts are leading axes of the lattice that run down from their
caps, so that a state always depends only on itself and on states before it.

Indices are unsigned, which spares the test for negative ones and lets loops use vector registers.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints, record
from omnigym.exact.lattice import covers
from omnigym.jit import simd_kernel

BLOCK = 512  # the most states that are worked on at once; their scratch fits the fastest cache

# A box of consecutive states: the codes of its first and last, the weight on its errors, and for
# each level a + n at its first state and how far back n + 1 lies (0 at the cap).
BOX = record(
    begin="u8", size="u8", least="i8", most="i8", relevance="f8", seen="(2,)f8", up="(2,)u8"
)
MOVE = record(back="u8", need="i8", reward="f8")
# A stream's plan that is taken at once, its range of offered plans, and its column of the rates.
ROW = record(first="u8", start="u8", stop="u8", column="u8")

# Rows of the scratch: the slopes of an integrator's stages, a level's sum, and the best offer.
WIDTH = np.uint64(BLOCK + 8)
_LEVEL, BEST = np.uint64(7) * WIDTH, np.uint64(8) * WIDTH
_ONE = np.uint64(1)


class Equation(NamedTuple):
    """The equation during one period of the season, as kernels take it."""

    rows: Array  # of ``ROW``: the streams at known rates, then those of each level
    groups: Ints  # (levels + 2,): where each of those groups starts in ``rows``, and the end
    moves: Array  # of ``MOVE``; the last can never be served
    spare: int  # the lattice's
    codes: Ints  # of the states of any box, less that of its first
    fewer: Floats  # (levels, states of a box): by how much each count is below the first state's
    knots: Floats
    rates: Floats  # (segments, 2, streams + levels): each rate at a segment's start, and its rise
    expected: Floats  # (segments, levels): a + Λ at a segment's start


def aligned_zeros(size: int, dtype: type = np.float64) -> Array:
    """An array of 8-byte zeros that starts on a cache line, so that no vector spans two."""
    room: Any = np.zeros(size + 7, dtype=dtype)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room)) // 8 % 8  # quicker than room.ctypes
    return room[start : start + size]


def new_scratch() -> Floats:
    """Room for one thread's work on a box."""
    scratch = aligned_zeros(int(BEST + WIDTH))
    scratch[BEST:] = -np.inf
    return scratch


@simd_kernel
def drift(
    equation: Equation,
    box: Any,
    segment: int,
    time: float,
    work: Floats,
    at: Any,
    scratch: Floats,
    out: Any,
) -> None:
    """-dV/dt on one box, whose V is in ``work`` from ``at``, into ``scratch`` from ``out``.

    It reads, and discards, up to ``BLOCK`` entries before the lattice's first state.
    """
    moves, codes, spare, size = equation.moves, equation.codes, equation.spare, box.size
    elapsed = time - equation.knots[segment]
    for i in range(size):
        scratch[out + i] = 0.0
    for group in range(len(equation.groups) - 1):
        level = group - 1
        here, total = (at - box.up[level], _LEVEL) if group else (at, out)
        for stream in range(equation.groups[group], equation.groups[group + 1]):
            row = equation.rows[stream]
            rate = equation.rates[segment, 0, row.column]
            rate += equation.rates[segment, 1, row.column] * elapsed
            first = moves[row.first]
            first_need = first.need - box.least
            if covers(box.most, first.need, spare):
                gain, less = first.reward, here - first.back
                for i in range(size):
                    surplus = rate * (gain + work[less + i] - work[here + i])
                    scratch[total + i] += surplus if covers(codes[i], first_need, spare) else 0.0
            if covers(box.least, first.need, spare):
                continue
            plan, offered = row.start, False
            while True:  # two plans to a pass, of those that some state of the box can serve
                while plan < row.stop and not covers(box.most, moves[plan].need, spare):
                    plan += _ONE
                if plan >= row.stop:
                    break
                one, offered = moves[plan], True
                plan += _ONE
                while plan < row.stop and not covers(box.most, moves[plan].need, spare):
                    plan += _ONE
                two = moves[plan] if plan < row.stop else one
                plan += _ONE
                gain, less, need = one.reward, here - one.back, one.need - box.least
                gain_2, less_2, need_2 = two.reward, here - two.back, two.need - box.least
                for i in range(size):
                    best, value = scratch[BEST + i], gain + work[less + i]
                    value = value if value > best else best
                    best = value if covers(codes[i], need, spare) else best
                    value = gain_2 + work[less_2 + i]
                    value = value if value > best else best
                    scratch[BEST + i] = value if covers(codes[i], need_2, spare) else best
            if offered:
                for i in range(size):
                    surplus = scratch[BEST + i] - work[here + i]
                    refused = covers(codes[i], first_need, spare) | (surplus <= 0.0)
                    scratch[total + i] += 0.0 if refused else rate * surplus
                    scratch[BEST + i] = -np.inf
        if group:
            column = len(equation.rows) + level
            before = equation.rates[segment, 0, column]
            rate = before + equation.rates[segment, 1, column] * elapsed
            scale = 1 / (equation.expected[segment, level] + (before + rate) / 2 * elapsed)
            seen = box.seen[level]
            for i in range(size):
                learned = scratch[_LEVEL + i] + rate * (work[here + i] - work[at + i])
                scratch[out + i] += (seen - equation.fewer[level, i]) * scale * learned
                scratch[_LEVEL + i] = 0.0
