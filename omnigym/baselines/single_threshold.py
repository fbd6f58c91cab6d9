"""ST's threshold for every stock and time at which it might be fixed.

H(τ | i, θ), equation (8) of the paper, is one store's expected profit from time θ with i units if
it ships online orders only while its stock is above τ. For any rates it solves

    -dH/dθ = λ1 (p1 - ΔH) + [i > τ] λ0 (p0 - k - ΔH),   H(τ | i, T) = -h1 i,

with ΔH = H(τ | i, θ) - H(τ | i - 1, θ). The threshold is the best τ, ties to the lowest.
"""

import numpy as np

from omnigym import limits
from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.exact.newsvendor import release_times
from omnigym.exact.runge_kutta import NODE, STAGES, finish_stage
from omnigym.jit import kernel
from omnigym.model.demand import Demand, scale_rate
from omnigym.model.table import StreamTable


def single_thresholds(
    table: StreamTable, location: int, reward: float, share: float = 1.0
) -> tuple[Ints, Floats, Ints]:
    """Rows of (stock, until, threshold), sorted: the threshold if it is fixed before ``until``.

    The store is offered a ``share`` of the online orders, each for ``reward``.
    """
    store = table.scenario.stock_points[location]
    if reward + store.leftover_cost <= 0:  # a unit left over is worth as much as the order
        stock = np.arange(store.stock + 1)
        return stock, np.full(len(stock), np.inf), stock
    highest = len(release_times(table, location, reward))  # ST never protects more than NT
    online = scale_rate(table.scenario.stock_points[0].rate, share)
    demand = Demand.of([online, store.rate], table.horizon)
    if highest * store.stock * demand.total > limits.MAX_THRESHOLD_WORK:
        raise TooLargeError(
            f"stores[{location - 1}].stock: too large for ST's table of thresholds. "
            "Use 'nt', or count demand and stock in packs."
        )
    times, rates = demand.grid(0.5 if demand.total < 500 else 1.0, 64)
    values = np.tile(-store.leftover_cost * np.arange(store.stock + 1), (highest + 1, 1))
    tie = 1e-13 * table.money_scale * (store.stock + 1)
    stock, until, level = _sweep(values, times, rates, store.margin, reward, tie).T
    order = np.lexsort((until, stock))
    return stock[order].astype(np.int64), until[order], level[order].astype(np.int64)


@kernel
def _sweep(
    values: Floats, times: Floats, rates: Floats, margin: float, reward: float, tie: float
) -> Array:
    levels, size = values.shape
    found = [(float(stock), np.inf, 0.0) for stock in range(size)]
    best, top = np.zeros(size, dtype=np.int64), np.empty(size)
    choice, later = best.copy(), values.copy()
    stage, slope, total = np.empty(size), np.zeros(size), np.empty(size)
    for step in range(len(rates) - 1, -1, -1):
        length = times[step + 1] - times[step]
        values, later = later, values
        for level in range(levels):
            start, now = later[level], values[level]
            for i in range(size):
                stage[i] = now[i] = start[i]
            for k in range(STAGES):
                online, walk_in = rates[step, 2 - NODE[k], 0], rates[step, 2 - NODE[k], 1]
                upper, changes = stage[1:], slope[1:]
                for i in range(size - 1):
                    worth = upper[i] - stage[i]
                    shipped = online * (reward - worth) if i >= level else 0.0
                    changes[i] = walk_in * (margin - worth) + shipped
                finish_stage(k, length, now, slope, stage, total)
            for i in range(size):
                if level == 0 or now[i] > top[i] + tie:
                    top[i], choice[i] = now[i], level
        for i in range(size):
            if choice[i] != best[i]:
                lead = values[choice[i], i] - values[best[i], i]
                lag = later[best[i], i] - later[choice[i], i]
                fraction = min(max(lead / (lead + lag), 0.0), 1.0) if lead + lag > 0 else 0.5
                found.append((float(i), times[step] + fraction * length, float(choice[i])))
                best[i] = choice[i]
    rows = np.empty((len(found), 3))
    for row, switch in enumerate(found):
        rows[row, 0], rows[row, 1], rows[row, 2] = switch
    return rows
