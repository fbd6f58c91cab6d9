"""Bounds that know the demand in advance: a transportation problem from locations to streams."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.sparse import coo_array

from omnigym.arrays import Floats, Ints
from omnigym.exact.newsvendor import expected_sales
from omnigym.model.table import FIRST, NONE, StreamTable

_SEASONS = 400
_STANDARD_ERRORS = 3


def _unavoidable(table: StreamTable) -> tuple[Ints, Ints]:
    """The streams and options of locations that one stream alone empties, whatever the policy."""
    streams = np.flatnonzero(table.rows[:, FIRST] != NONE)
    options = table.rows[streams, FIRST]
    alone = np.bincount(table.location, minlength=len(table.stock))[table.location[options]] == 1
    return streams[alone], options[alone]


def _transport(table: StreamTable, demand: Floats, forced: Floats) -> tuple[float, Floats]:
    """The best profit if ``forced`` units go through the unavoidable options, and demand prices."""
    options, streams = len(table.options), len(table.streams)
    rows = np.concatenate([table.stream_of, streams + table.location])
    matrix = coo_array(
        (np.ones(2 * options), (rows, np.tile(np.arange(options), 2))),
        shape=(streams + len(table.stock), options),
    )
    bounds = np.tile([0, np.inf], (options, 1))
    bounds[_unavoidable(table)[1]] = forced[:, None]
    gain = (table.reward + table.leftover_cost[table.location]) / table.money_scale
    result = linprog(-gain, matrix, np.concatenate([demand, table.stock]), bounds=bounds)
    if not result.success:
        raise RuntimeError(f"the transportation problem was not solved: {result.message}")
    profit = -result.fun * table.money_scale - table.leftover_cost @ table.stock
    return float(profit), -result.ineqlin.marginals[:streams] * table.money_scale


def best_in_hindsight(table: StreamTable, counts: ArrayLike) -> float:
    """The most that one season with these arrival counts, by stream, could have earned.

    It ignores the arrivals' order. A policy that knew them attains it, unless that would mean
    turning away an arrival that is served at once, such as a walk-in worth less than an order.
    """
    demand = np.asarray(counts, dtype=float)
    streams, options = _unavoidable(table)
    forced = np.minimum(demand[streams], table.stock[table.location[options]])
    return _transport(table, demand, forced)[0]


def fluid_bound(table: StreamTable) -> tuple[float, Floats]:
    """The problem with every count at its mean, and what one more arrival of each stream adds."""
    demand = table.demand.cumulative[-1]
    streams, options = _unavoidable(table)
    stock = table.stock[table.location[options]]
    forced = expected_sales(stock, demand[streams]).clip(0, np.minimum(stock, demand[streams]))
    return _transport(table, demand, forced)


def hindsight_bound(table: StreamTable) -> float:
    """The mean of ``best_in_hindsight`` over sampled seasons, plus three standard errors."""
    means = table.demand.cumulative[-1]
    counts = np.random.default_rng(0).poisson(means, (_SEASONS, len(means)))
    profits = np.array([best_in_hindsight(table, season) for season in counts])
    steadied = profits - (counts - means) @ fluid_bound(table)[1]  # a control with mean zero
    profits = steadied if steadied.std() < profits.std() else profits
    return float(profits.mean() + _STANDARD_ERRORS * profits.std(ddof=1) / _SEASONS**0.5)
