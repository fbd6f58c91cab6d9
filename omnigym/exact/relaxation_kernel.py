"""One location's own problem, when it pays a price for each arrival that it serves.

With s = reward - price(t) - (V(i, t) - V(i - 1, t)) the surplus of an option at stock i > 0,

    -dV/dt (i) = sum over the location's options of rate(t) * { s          if taken at once,
                                                              { max(0, s)  if offered.

The search for prices rounds the corner of max(0, s) over a width, which makes it differentiable.
"""

import math

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.jit import inline_kernel, kernel, lean_kernel

# Columns of ``options``, one row for each option of the location: its stream, its reward, the
# share of the stream's rate that it sees, and the width of its rounding (negative: no choice).
STREAM, REWARD, SHARE, WIDTH = range(4)
_NODE = np.array([0.0, 0.5, 0.5, 1.0])
_REACH = np.array([0.5, 0.5, 1.0, 0.0])
_WEIGHT = np.array([1, 2, 2, 1]) / 6


@inline_kernel
def _rounded(surplus: float, width: float) -> tuple[float, float]:
    """max(0, s) with a parabola on [-width, width], and its slope: the chance of serving."""
    chance = min(max((surplus + width) * (0.5 / width), 0.0), 1.0)
    return max(surplus, width * chance * chance) if chance == 1.0 else width * chance**2, chance


@inline_kernel
def _terms(
    options: Floats, option: int, rates: Floats, prices: Floats, interval: int, fraction: float
) -> tuple[float, float]:
    """An option's rate and its reward net of the price, a fraction of the way along an interval."""
    stream = int(options[option, STREAM])
    rate = rates[0, interval, stream] * (1 - fraction) + rates[1, interval, stream] * fraction
    price = prices[interval, stream] * (1 - fraction) + prices[interval + 1, stream] * fraction
    return rate * options[option, SHARE], options[option, REWARD] - price


@lean_kernel
def _drift(
    out: Floats,
    values: Floats,
    options: Floats,
    rates: Floats,
    prices: Floats,
    interval: int,
    fraction: float,
) -> None:
    upper, changes = values[1:], out[1:]
    for i in range(len(out)):
        out[i] = 0.0
    for option in range(len(options)):
        rate, reward = _terms(options, option, rates, prices, interval, fraction)
        width = options[option, WIDTH]
        for i in range(len(upper)):
            surplus = reward - upper[i] + values[i]
            changes[i] += rate * (surplus if width < 0 else _rounded(surplus, width)[0])


@kernel
def count_steps(times: Floats, rates: Floats, options: Floats, resolution: float) -> Ints:
    """Steps for each interval, so that each expects at most ``resolution`` arrivals."""
    steps = np.empty(len(times) - 1, dtype=np.int64)
    for interval in range(len(steps)):
        peak = 0.0
        for option in range(len(options)):
            stream = int(options[option, STREAM])
            rate = max(rates[0, interval, stream], rates[1, interval, stream])
            peak += rate * options[option, SHARE]
        steps[interval] = max(math.ceil(peak * (times[interval + 1] - times[interval]) / resolution), 1)
    return steps


@kernel
def accurate_values(
    terminal: Floats, times: Floats, steps: Ints, options: Floats, rates: Floats, prices: Floats
) -> Floats:
    """V at each of ``times``, by the classical Runge-Kutta method."""
    values = np.empty((len(times), len(terminal)))
    now, total, stage, slope = terminal.copy(), terminal.copy(), terminal.copy(), terminal.copy()
    for interval in range(len(steps), -1, -1):
        count = steps[interval] if interval < len(steps) else 0
        for step in range(count, 0, -1):
            length = (times[interval + 1] - times[interval]) / count
            for k in range(4):
                _drift(slope, stage, options, rates, prices, interval, (step - _NODE[k]) / count)
                for i in range(len(now)):
                    total[i] += length * _WEIGHT[k] * slope[i]
                    stage[i] = now[i] + length * _REACH[k] * slope[i]
            for i in range(len(now)):
                now[i] = stage[i] = total[i]
        for i in range(len(now)):
            values[interval, i] = now[i]
    return values


@kernel
def value_and_sales(
    terminal: Floats,
    times: Floats,
    steps: Ints,
    options: Floats,
    rates: Floats,
    prices: Floats,
    sales: Floats,
) -> float:
    """V at full stock by Euler's method. Adds to ``sales`` minus its exact gradient in ``prices``."""
    size, row = len(terminal), steps.sum()
    values, slope = np.empty((row + 1, size)), np.empty(size)
    for i in range(size):
        values[row, i] = terminal[i]
    for interval in range(len(steps) - 1, -1, -1):
        count = steps[interval]
        length = (times[interval + 1] - times[interval]) / count
        for step in range(count - 1, -1, -1):
            _drift(slope, values[row], options, rates, prices, interval, (step + 0.5) / count)
            for i in range(size):
                values[row - 1, i] = values[row, i] + length * slope[i]
            row -= 1
    chance, leaving = np.zeros(size), np.zeros(size + 1)
    chance[-1] = 1.0
    for interval in range(len(steps)):
        count = steps[interval]
        length = (times[interval + 1] - times[interval]) / count
        for step in range(count):
            row += 1
            later, fraction = values[row], (step + 0.5) / count
            for option in range(len(options)):
                rate, reward = _terms(options, option, rates, prices, interval, fraction)
                width, sold = options[option, WIDTH], 0.0
                for i in range(1, size):
                    serves = 1.0 if width < 0 else _rounded(reward - later[i] + later[i - 1], width)[1]
                    moved = length * rate * serves * chance[i]
                    leaving[i] += moved
                    sold += moved
                stream = int(options[option, STREAM])
                sales[interval, stream] += sold * (1 - fraction)
                sales[interval + 1, stream] += sold * fraction
            for i in range(size):
                after = chance[i] + leaving[i + 1] - leaving[i]
                chance[i], leaving[i] = after if after > 1e-30 else 0.0, 0.0  # no slow subnormals
    return values[0, size - 1]
