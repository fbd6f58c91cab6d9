"""Closed forms for a location that serves only its own Poisson demand."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincinv

from omnigym.arrays import Floats, Ints
from omnigym.model.table import StreamTable


def tail(units: ArrayLike, mean: ArrayLike) -> Floats:
    """Pr(D >= units) for Poisson D: the paper's P(j, λ)."""
    return np.where(np.greater(units, 0), gammainc(np.maximum(units, 1), mean), 1.0)


def expected_sales(stock: ArrayLike, mean: ArrayLike) -> Floats:
    """E min(D, S) = mean Pr(D <= S - 1) + S Pr(D >= S + 1)."""
    stock = np.asarray(stock)
    return np.asarray(mean) * (1 - tail(stock, mean)) + stock * tail(stock + 1, mean)


def expected_profit(
    stock: ArrayLike, mean: ArrayLike, margin: ArrayLike, leftover_cost: ArrayLike
) -> Floats:
    """G(S) = (p + h) E min(D, S) - h S."""
    sales = expected_sales(stock, mean)
    return np.add(margin, leftover_cost) * sales - np.multiply(leftover_cost, stock)


def marginal_value(table: StreamTable, place: Ints, units: Ints, time: Floats) -> Floats:
    """G(i, t) - G(i - 1, t) = (p + h) P(i, the demand still expected) - h, for a batch."""
    margin = np.array([location.margin for location in table.scenario.locations])[place]
    cost = table.leftover_cost[place]
    mean = table.own_demand.remaining(time)[np.arange(len(place)), place]
    return (margin + cost) * tail(units, mean) - cost


def release_times(table: StreamTable, place: int, reward: float) -> Floats:
    """For j = 1, 2, ...: the time up to which unit j is protected against an offer of ``reward``.

    It is protected while P(j, the demand still expected) >= (reward + h) / (p + h). Units past
    the end of the result never are. This is the NT rule.
    """
    location = table.scenario.locations[place]
    gain, stake = reward + location.leftover_cost, location.margin + location.leftover_cost
    if gain <= 0:
        return np.full(location.stock, np.inf)
    if gain >= stake:
        return np.empty(0)
    means = gammaincinv(np.arange(1, location.stock + 1), gain / stake)
    times = table.own_demand.last_time_with(place, means)
    return times[times >= 0]
