"""One location's own problem, when it pays a price for each arrival that it serves.

The state is the location's stock i and a cell z of the demand signal, numbered ``i * cells + z``.
The price is max(0, level(t) - tilt(t) * signal(z)). With W the value just after an arrival has
moved the signal, an option's surplus at i > 0 is s = reward - price - (W(i, z) - W(i - 1, z)), and

    -dV/dt = the signal's own motion + sum over options of rate(t) * { s          if taken at once,
                                                                     { max(0, s)  if offered.

The search for prices rounds the corner of max(0, s) over a width, which makes it differentiable.
"""

import math
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.jit import inline_kernel, kernel, lean_kernel

# Columns of ``options``: the stream, the reward, the share of the stream's rate that the location
# sees, and the width of the rounding or else one of two marks.
STREAM, REWARD, SHARE, WIDTH = range(4)
FORCED, REFUND = -1.0, -2.0  # REFUND: no sale; the price is received for every arrival
_NODE = np.array([0.0, 0.5, 0.5, 1.0])
_REACH = np.array([0.5, 0.5, 1.0, 0.0])
_WEIGHT = np.array([1, 2, 2, 1]) / 6
_NEGLIGIBLE = 1e-30  # chances below this become 0, since subnormal numbers are slow


class Problem(NamedTuple):
    """One location on one grid of time."""

    terminal: Floats  # by state
    options: Floats
    times: Floats
    rates: Floats  # (2, intervals, streams + 1) at each interval's ends; last, all arrivals
    cells: int
    signal: Floats  # by state
    rise: Floats  # by state: the signal's rate of moving up a cell, for each expected arrival
    fall: Floats
    jump: Floats  # by state: the share of a cell by which an arrival is seen to move it
    shifts: Ints  # by interval: the cells that the signal drops at its end


@inline_kernel
def _chance(surplus: float, width: float) -> float:
    """The slope of max(0, s) with a parabola on [-width, width]: the chance of serving."""
    return min(max((surplus + width) * (0.5 / width), 0.0), 1.0)


@inline_kernel
def _rate(problem: Problem, stream: int, interval: int, fraction: float) -> float:
    start, end = problem.rates[0, interval, stream], problem.rates[1, interval, stream]
    return start + (end - start) * fraction


@inline_kernel
def _terms(
    problem: Problem, prices: Floats, option: int, interval: int, fraction: float
) -> tuple[float, float, float]:
    """An option's rate, and its price's level and tilt, a fraction of the way along an interval."""
    stream = int(problem.options[option, STREAM])
    rate = _rate(problem, stream, interval, fraction) * problem.options[option, SHARE]
    level = (
        prices[0, interval, stream] * (1 - fraction) + prices[0, interval + 1, stream] * fraction
    )
    tilt = prices[1, interval, stream] * (1 - fraction) + prices[1, interval + 1, stream] * fraction
    return rate, level, tilt


@lean_kernel
def _drift(
    out: Floats,
    after: Floats,
    values: Floats,
    problem: Problem,
    prices: Floats,
    interval: int,
    fraction: float,
) -> None:
    """-dV/dt into ``out``, and W into ``after``."""
    size, cells = len(out), problem.cells
    arrivals = _rate(problem, problem.rates.shape[2] - 1, interval, fraction)
    above, rise, jump, signal = values[1:], problem.rise, problem.jump, problem.signal
    out[size - 1], after[size - 1] = 0.0, values[size - 1]
    for k in range(size - 1):
        out[k] = arrivals * rise[k] * (above[k] - values[k])
        after[k] = values[k] + jump[k] * (above[k] - values[k])
    changes, fall = out[1:], problem.fall[1:]
    for k in range(size - 1):
        changes[k] += arrivals * fall[k] * (values[k] - above[k])
    changes, stocked = out[cells:], after[cells:]
    for option in range(len(problem.options)):
        rate, level, tilt = _terms(problem, prices, option, interval, fraction)
        reward, width = problem.options[option, REWARD], problem.options[option, WIDTH]
        if width == REFUND:
            for k in range(size):
                out[k] += rate * max(level - tilt * signal[k], 0.0)
            continue
        for k in range(size - cells):
            surplus = reward - max(level - tilt * signal[k], 0.0) - stocked[k] + after[k]
            rounded = max(surplus, width * _chance(surplus, width) ** 2)
            changes[k] += rate * (surplus if width == FORCED else rounded)


@kernel
def accurate_values(problem: Problem, steps: Ints, prices: Floats) -> Floats:
    """V at each of the times, by the classical Runge-Kutta method with ``steps`` by interval."""
    times, cells, size = problem.times, problem.cells, len(problem.terminal)
    values = np.empty((len(times), size))
    total, stage, slope, after = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for k in range(size):
        values[-1, k] = problem.terminal[k]
    for interval in range(len(steps) - 1, -1, -1):
        now, count = values[interval], steps[interval]
        for row in range(0, size, cells):
            for cell in range(cells):
                now[row + cell] = values[
                    interval + 1, row + max(cell - problem.shifts[interval], 0)
                ]
        length = (times[interval + 1] - times[interval]) / count
        for step in range(count, 0, -1):
            for k in range(size):
                stage[k] = total[k] = now[k]
            for node in range(4):
                _drift(slope, after, stage, problem, prices, interval, (step - _NODE[node]) / count)
                weight, reach = length * _WEIGHT[node], length * _REACH[node]
                for k in range(size):
                    total[k] += weight * slope[k]
                    stage[k] = now[k] + reach * slope[k]
            for k in range(size):
                now[k] = total[k]
    return values


@kernel
def value_and_gradient(
    problem: Problem, steps: Ints, start: int, prices: Floats, gradient: Floats
) -> float:
    """V in state ``start`` by Euler's method. Adds its exact gradient in the prices."""
    times, cells, size, signal = problem.times, problem.cells, len(problem.terminal), problem.signal
    row = steps.sum()
    values, slope, afters = problem.terminal.copy(), np.empty(size), np.empty((row, size))
    for interval in range(len(steps) - 1, -1, -1):
        count = steps[interval]
        length = (times[interval + 1] - times[interval]) / count
        for step in range(count - 1, -1, -1):
            row -= 1
            _drift(slope, afters[row], values, problem, prices, interval, (step + 0.5) / count)
            for k in range(size):
                values[k] += length * slope[k]

    chance, sold, upward = np.zeros(size + 1), np.zeros(size + cells), np.zeros(size + 1)
    chance[start] = 1.0
    for interval in range(len(steps)):
        count = steps[interval]
        length = (times[interval + 1] - times[interval]) / count
        for step in range(count):
            after, fraction = afters[row], (step + 0.5) / count
            stocked, holding, leaving = after[cells:], chance[cells:], sold[cells:]
            row += 1
            for option in range(len(problem.options)):
                rate, level, tilt = _terms(problem, prices, option, interval, fraction)
                reward, width = problem.options[option, REWARD], problem.options[option, WIDTH]
                by_level = by_tilt = 0.0
                for k in range(size if width == REFUND else size - cells):
                    price = level - tilt * signal[k]
                    if width == REFUND:
                        paid = -length * rate * chance[k]
                    else:
                        surplus = reward - max(price, 0.0) - stocked[k] + after[k]
                        serves = 1.0 if width == FORCED else _chance(surplus, width)
                        paid = length * rate * serves * holding[k]
                        leaving[k] += paid
                    paid = paid if price >= 0.0 else 0.0
                    by_level -= paid
                    by_tilt += paid * signal[k]
                stream = int(problem.options[option, STREAM])
                for side, weight in enumerate((1 - fraction, fraction)):
                    gradient[0, interval + side, stream] += by_level * weight
                    gradient[1, interval + side, stream] += by_tilt * weight
            arrivals = length * _rate(problem, problem.rates.shape[2] - 1, interval, fraction)
            crossing, above, fall = upward[1:], chance[1:], problem.fall[1:]
            for k in range(size):
                slope[k] = leaving[k] - sold[k]
            for k in range(size - 1):
                drifting = problem.rise[k] * chance[k] - fall[k] * above[k]
                crossing[k] = arrivals * drifting + problem.jump[k] * slope[k]
            for k in range(size):
                moved = chance[k] + slope[k] + upward[k] - crossing[k]
                chance[k], sold[k] = moved if math.fabs(moved) > _NEGLIGIBLE else 0.0, 0.0
    return values[start]
