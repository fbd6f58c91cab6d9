"""The Bellman equation on the lattice, and its integrator.

With S(o) = r(o) + V(x - e(o), t) - V(x, t) the surplus of option o,

    -dV/dt (x) = sum over streams of rate(t) * { S(first)                  if it has stock,
                                               { max(0, max S(offers))     otherwise,

from V(x, T) = -h . x. The integrator is Dormand and Prince's 5(4) pair. It bounds each step's
error over all states: the equation never amplifies an error in that norm.

A state depends only on itself and on states before it. So a step takes one block of states
through all seven stages, while the block is in the processor's cache, and then the next block.
"""

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.jit import kernel, lean_kernel
from omnigym.model.table import FIRST, OFFERS_START, OFFERS_STOP

_BLOCK = 512
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_STABLE_ARRIVALS = 1.6  # expected arrivals in the longest step that is stable on any lattice

# Entries of ``clock``: the time reached, the next step to try, and the segment of the rates.
TIME, STEP, SEGMENT = range(3)


@kernel
def stocked_bits(top: Ints, strides: Ints) -> tuple[Array, Array]:
    """A bit for each location that can hold stock, and for each state the bits that do."""
    bits = np.zeros(len(top), dtype=np.int32)
    stocked = np.zeros(strides[0] * (top[0] + 1), dtype=np.int32)
    bit = 1
    for place in range(len(top) - 1, -1, -1):
        if top[place] > 0:
            bits[place] = bit
            stride = strides[place]
            for state in range(stride, stride * (top[place] + 1)):
                stocked[state] = stocked[state - stride] | bit
            bit *= 2
    return bits, stocked


@lean_kernel
def _drift(
    out: Floats,
    best: Floats,
    values: Floats,
    begin: int,
    stocked: Array,
    rates: Floats,
    rows: Ints,
    moves: Ints,
    reward: Floats,
) -> None:
    """-dV/dt for ``len(out)`` states from ``begin``. ``moves`` is each option's stride and bit.

    Every loop runs from zero over slices, which lets the compiler use vector instructions.
    """
    size = len(out)
    everywhere = np.int32(-1)
    flags = stocked[begin : begin + size]
    for i in range(size):
        out[i] = 0.0
        everywhere &= flags[i]
    for stream in range(len(rows)):
        rate, first, first_bit = rates[stream], rows[stream, FIRST], np.int32(0)
        if first >= 0 and moves[first, 1]:
            first_bit, gain = np.int32(moves[first, 1]), reward[first]
            skip = min(max(moves[first, 0] - begin, 0), size)
            here, less = values[begin + skip :], values[max(begin - moves[first, 0], 0) :]
            has, total = flags[skip:], out[skip:]
            for i in range(size - skip):
                surplus = rate * (gain + less[i] - here[i])
                total[i] += surplus if has[i] & first_bit else 0.0
        if everywhere & first_bit or rows[stream, OFFERS_START] == rows[stream, OFFERS_STOP]:
            continue
        for i in range(size):
            best[i] = 0.0
        for option in range(rows[stream, OFFERS_START], rows[stream, OFFERS_STOP]):
            bit, gain = np.int32(moves[option, 1]), reward[option]
            skip = min(max(moves[option, 0] - begin, 0), size) if bit else size
            here, less = values[begin + skip :], values[max(begin - moves[option, 0], 0) :]
            has, top = flags[skip:], best[skip:]
            for i in range(size - skip):
                surplus = gain + less[i] - here[i]
                surplus = surplus if has[i] & bit else 0.0
                top[i] = surplus if surplus > top[i] else top[i]
        for i in range(size):
            surplus = rate * best[i]
            out[i] += 0.0 if flags[i] & first_bit else surplus


@kernel
def drift(
    values: Floats, stocked: Array, rates: Floats, rows: Ints, moves: Ints, reward: Floats
) -> Floats:
    """-dV/dt on the whole lattice."""
    out, best = np.empty_like(values), np.empty(_BLOCK)
    for begin in range(0, len(values), _BLOCK):
        _drift(
            out[begin : begin + _BLOCK], best, values, begin, stocked, rates, rows, moves, reward
        )
    return out


@lean_kernel
def _copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@lean_kernel
def _try_step(
    step: float,
    values: Floats,
    slope: Floats,
    ahead: Floats,
    slope_ahead: Floats,
    stages: Floats,
    scratch: Floats,
    stocked: Array,
    rates: Floats,
    rows: Ints,
    moves: Ints,
    reward: Floats,
) -> float:
    """Step from ``values`` to ``ahead``, and return the largest error estimate."""
    worst = 0.0
    for begin in range(0, len(values), _BLOCK):
        size = min(_BLOCK, len(values) - begin)
        y, k1, k7 = values[begin:], slope[begin:], slope_ahead[begin:]
        k2, k3, k4, k5, k6 = scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
        for stage in range(1, 7):
            target = stages[stage - 1] if stage < 6 else ahead
            z, w = target[begin:], _WEIGHTS[stage]
            a, b, c = step * w[0], step * w[1], step * w[2]
            d, e, f = step * w[3], step * w[4], step * w[5]
            if stage <= 3:
                for i in range(size):
                    z[i] = y[i] + a * k1[i] + b * k2[i] + c * k3[i]
            else:
                for i in range(size):
                    z[i] = y[i] + (a * k1[i] + b * k2[i] + c * k3[i])
                for i in range(size):
                    z[i] += d * k4[i] + e * k5[i] + f * k6[i]
            out = scratch[stage][:size] if stage < 6 else k7[:size]
            _drift(out, scratch[0], target, begin, stocked, rates[stage], rows, moves, reward)
        error = scratch[0]
        for i in range(size):
            early = _ERROR[0] * k1[i] + _ERROR[2] * k3[i] + _ERROR[3] * k4[i]
            error[i] = abs(early + _ERROR[4] * k5[i] + _ERROR[5] * k6[i] + _ERROR[6] * k7[i])
        # Floats that are not negative sort as their bits do, and a maximum of integers vectorises.
        bits, largest = error.view(np.int64), 0
        for i in range(size):
            largest = max(largest, bits[i])
        bits[0] = largest
        worst = max(worst, error[0])
    return worst * step


@kernel
def integrate(
    clock: Floats,
    work: Floats,
    times: Floats,
    ends: Floats,
    allowed_errors: Floats,
    knots: Floats,
    rate_start: Floats,
    rate_end: Floats,
    stocked: Array,
    rows: Ints,
    moves: Ints,
    reward: Floats,
) -> int:
    """Go back from ``clock[TIME]`` by up to ``len(times)`` steps, or to time 0; returns how many.

    V is in row 0 of ``work``, on entry and on return; eight more rows are scratch. Each step's
    early and late time go into ``times``, and unless ``ends`` is empty its V early, V late, -dV/dt
    early and -dV/dt late go there. ``allowed_errors`` are for equal slices of the season.
    """
    time, step, segment = clock[TIME], clock[STEP], int(clock[SEGMENT])
    scratch, rates = np.zeros((6, _BLOCK)), np.empty((7, len(rows)))
    now, taken, fresh = 0, 0, True
    while segment >= 0 and taken < len(times):
        floor, width = knots[segment], knots[segment + 1] - knots[segment]
        peak = max(rate_start[segment].sum(), rate_end[segment].sum())
        step = min(step, _STABLE_ARRIVALS / peak) if peak > 0 else width
        lands = step >= time - floor
        length = time - floor if lands else step
        for stage in range(7):
            fraction = (time - _NODES[stage] * length - floor) / width
            for stream in range(len(rows)):
                level = rate_start[segment, stream]
                rates[stage, stream] = level + (rate_end[segment, stream] - level) * fraction
        values, slope = work[now], work[now + 2]
        if fresh:
            for begin in range(0, len(values), _BLOCK):
                out = slope[begin : begin + _BLOCK]
                _drift(out, scratch[0], values, begin, stocked, rates[0], rows, moves, reward)
        ahead, slope_ahead, stages = work[1 - now], work[3 - now], work[4:]
        error = _try_step(
            length, values, slope, ahead, slope_ahead, stages, scratch, stocked, rates, rows,
            moves, reward,
        )  # fmt: skip
        fresh = False
        slices = len(allowed_errors)
        allowed_error = allowed_errors[min(int(time / knots[-1] * slices), slices - 1)]
        factor = min(max(0.85 * (allowed_error / error) ** 0.25, 0.3), 1.5)
        if error > allowed_error:
            step = length * factor
            continue
        early = floor if lands else time - length
        if early < time:
            times[taken, 0], times[taken, 1] = early, time
            for row in range(4 if len(ends) else 0):
                _copy(ends[taken, row], work[row ^ now ^ 1])
            taken += 1
        now = 1 - now
        if lands:
            time, segment, fresh = floor, segment - 1, True
        else:
            time, step = early, length * factor
    clock[TIME], clock[STEP], clock[SEGMENT] = time, step, segment
    _copy(work[0], work[now])
    return taken
