"""The Bellman equation's integrator: Dormand and Prince's 5(4) pair.

It bounds each step's error over all states: the equation never amplifies an error in that norm.
A state depends only on itself and on states before it. So a step takes one box of states through
all seven stages, while the box is in the processor's cache, and then the next box.

``work`` is flat. After ``BLOCK`` entries of padding it has ``ROWS`` rows, ``clock.pitch`` apart: V
at the two ends of a step, which swap places; -dV/dt at both, likewise; and five stages' arguments.
"""

from typing import Any

import numpy as np

from omnigym.arrays import Array, Floats, record
from omnigym.exact.optimum.bellman import BLOCK, WIDTH, Equation, drift
from omnigym.jit import lean_kernel, rolled_kernel, simd_kernel

ROWS = 9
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
_E1, _E3, _E4, _E5, _E6, _E7 = 71 / 57600, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -0.025
_K2, _K3, _K4, _K5, _K6, _K7 = (np.uint64(stage) * WIDTH for stage in range(1, 7))
STABLE_ARRIVALS = 1.6  # expected arrivals in the longest step that is stable on any lattice

CLOCK = record(
    time="f8",  # reached so far, on the way back
    step="f8",  # the length that the error estimates suggest
    length="f8",  # of the step being tried: no longer than is stable, nor past a knot
    segment="i8",  # of the rates; -1 once the period is done
    now="i8",  # the row that holds V at ``time``
    first_stage="i8",  # 0 where the slope at ``time`` is not known yet, and otherwise 1
    last_stage="i8",  # 6; with 0, a step only finds that slope
    size="i8",
    pitch="i8",
    taken="i8",  # steps in the log
)


@simd_kernel
def try_step(equation: Equation, clock: Any, work: Floats, scratch: Floats, boxes: Array) -> float:
    """Step some boxes back by ``clock.length``, and return their largest error estimate."""
    worst, step, now = 0.0, clock.length, clock.now
    for number in range(len(boxes)):
        box = boxes[number]
        begin, size = BLOCK + np.int64(box.begin), box.size
        values = np.uint64(begin + now * clock.pitch)
        slope = np.uint64(begin + (now + 2) * clock.pitch)
        for stage in range(clock.first_stage, clock.last_stage + 1):
            at = values
            if stage:
                at = np.uint64(begin + (stage + 3 if stage < 6 else 1 - now) * clock.pitch)
                a, b = step * _WEIGHTS[stage, 0], step * _WEIGHTS[stage, 1]
                c, d = step * _WEIGHTS[stage, 2], step * _WEIGHTS[stage, 3]
                e, f = step * _WEIGHTS[stage, 4], step * _WEIGHTS[stage, 5]
                for i in range(size):
                    early = a * work[slope + i] + b * scratch[_K2 + i] + c * scratch[_K3 + i]
                    late = d * scratch[_K4 + i] + e * scratch[_K5 + i] + f * scratch[_K6 + i]
                    work[at + i] = work[values + i] + early + late
            time, out = clock.time - _NODES[stage] * step, np.uint64(stage) * WIDTH
            drift(equation, box, clock.segment, time, work, at, scratch, out)
            if stage % 6 == 0:
                kept = np.uint64(begin + (3 - now) * clock.pitch) if stage else slope
                for i in range(size):
                    work[kept + i] = scratch[out + i]
        # Floats that are not negative sort as their bits do, and a maximum of integers vectorises.
        largest = np.int64(0)
        for i in range(size):
            early = _E1 * work[slope + i] + _E3 * scratch[_K3 + i] + _E4 * scratch[_K4 + i]
            error = early + _E5 * scratch[_K5 + i] + _E6 * scratch[_K6 + i] + _E7 * scratch[_K7 + i]
            bits = np.float64(abs(error)).view(np.int64)
            largest = bits if bits > largest else largest
        error = np.int64(largest).view(np.float64) * box.relevance
        worst = error if error > worst else worst
    return worst * step


@lean_kernel
def choose_step(clock: Any, knots: Floats, longest: Floats) -> None:
    """Set the length of the next step. ``longest`` holds each segment's longest stable one."""
    if clock.step > longest[clock.segment]:
        clock.step = longest[clock.segment]
    room = clock.time - knots[clock.segment]
    clock.length = room if clock.step >= room else clock.step


@lean_kernel
def settle_step(
    clock: Any, knots: Floats, excess: float, work: Floats, times: Floats, ends: Floats
) -> None:
    """Accept or refuse the step tried, whose error was ``excess`` times the allowed one.

    An accepted step's early and late time go into ``times``. Unless ``ends`` is empty, its V early,
    V late, -dV/dt early and -dV/dt late go there.
    """
    factor = 0.85 / excess**0.25
    factor = 0.3 if factor < 0.3 else 1.5 if factor > 1.5 else factor
    clock.first_stage = 1
    if excess > 1:
        clock.step = clock.length * factor
        return
    floor = knots[clock.segment]
    lands = clock.step >= clock.time - floor
    early = floor if lands else clock.time - clock.length
    if early < clock.time:
        times[clock.taken, 0], times[clock.taken, 1] = early, clock.time
        for row in range(4 if len(ends) else 0):
            begin = np.uint64(BLOCK + (row ^ clock.now ^ 1) * clock.pitch)
            for i in range(np.uint64(clock.size)):
                ends[clock.taken, row, i] = work[begin + i]
        clock.taken += 1
    clock.time, clock.now = early, 1 - clock.now
    if lands:
        clock.segment, clock.first_stage = clock.segment - 1, 0
    else:
        clock.step = clock.length * factor


@lean_kernel
def allowed_now(clock: Any, knots: Floats, allowed_errors: Floats) -> float:
    """The error allowed in this step, of those for equal slices of the season."""
    slices = len(allowed_errors)
    index = np.int64(clock.time / knots[-1] * slices)
    return allowed_errors[index if index < slices else slices - 1]


@rolled_kernel
def integrate(
    equation: Equation,
    clock: Any,
    work: Floats,
    scratch: Floats,
    boxes: Array,
    longest: Floats,
    allowed_errors: Floats,
    times: Floats,
    ends: Floats,
) -> None:
    """Go back on one thread, until the period's start or until ``times`` is full."""
    while clock.segment >= 0 and clock.taken < len(times):
        choose_step(clock, equation.knots, longest)
        error = try_step(equation, clock, work, scratch, boxes)
        excess = error / allowed_now(clock, equation.knots, allowed_errors)
        settle_step(clock, equation.knots, excess, work, times, ends)
