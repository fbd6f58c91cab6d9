"""The Lagrangian relaxation of "an arrival is served at most once".

Let every location serve arrivals as it likes, paying a price μ(t) >= 0 for each, and refund μ(t)
for every arrival. A real policy serves each arrival at most once, so it can only gain by this.
The locations no longer interact, and for any prices

    optimal value <= sum over locations of V(stock, 0) + integral of rate(t) μ(t) dt.

The search for good prices takes shortcuts. The bound, computed afresh at those prices, takes none.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from omnigym.arrays import Floats
from omnigym.errors import TooLargeError
from omnigym.exact import relaxation_kernel as kernel
from omnigym.exact.hindsight import fluid_bound
from omnigym.model.demand import Demand
from omnigym.model.fields import parse_rate
from omnigym.model.table import FIRST, StreamTable

_PRICE_INTERVALS = 40
_FINE_INTERVALS = 240
_SEARCH_RESOLUTION = 0.5
_SEARCH_TURNOVER = 30  # in the search, a location is offered at most this many times its stock
_ITERATIONS = 60
_SHARP = 1e-12  # a rounding too narrow to matter, as a share of the money scale
_MAX_WORK = 100_000_000  # for one location: its stock times the arrivals that it could serve


@dataclass(frozen=True)
class _Grid:
    """The rates on knots that include the prices', and the prices' weights at those knots."""

    times: Floats
    rates: Floats  # (2, intervals, streams), at each interval's start and end
    spread: csr_array  # (knots, price knots)
    arrivals: Floats  # (knots, streams): the integral of the rate times each knot's hat function

    @classmethod
    def of(cls, table: StreamTable, intervals: int) -> "_Grid":
        rates = [parse_rate(stream.rate) for stream in table.streams]
        demand = Demand.of([*rates, (0.0,) * intervals], table.horizon)
        start, end = demand.start[:, :-1], demand.end[:, :-1]
        width = np.diff(demand.knots)[:, None]
        arrivals = np.zeros((len(demand.knots), len(rates)))
        arrivals[:-1] += width * (2 * start + end) / 6
        arrivals[1:] += width * (start + 2 * end) / 6
        position = demand.knots[:, None] / table.horizon * _PRICE_INTERVALS
        spread = (1 - np.abs(position - np.arange(_PRICE_INTERVALS + 1))).clip(0)
        return cls(demand.knots, np.stack([start, end]), csr_array(spread), arrivals)


class Relaxation:
    """A scenario split into one problem for each location. Prices are ``(price knots, streams)``."""

    def __init__(self, table: StreamTable) -> None:
        self._table = table
        usable = table.stock[table.location] > 0
        self._contested = np.bincount(table.stream_of[usable], minlength=len(table.rows)) > 1
        self._by_location = np.split(
            np.argsort(table.location, kind="stable"),
            np.bincount(table.location, minlength=len(table.stock)).cumsum()[:-1],
        )
        self._coarse = _Grid.of(table, _PRICE_INTERVALS)
        self._fine = _Grid.of(table, _FINE_INTERVALS)
        means = table.demand.cumulative[-1]
        for place, options in enumerate(self._by_location):
            if table.stock[place] * means[table.stream_of[options]].sum() > _MAX_WORK:
                raise TooLargeError(
                    f"stock: location {place}'s stock times the arrivals that it could serve is "
                    f"over {_MAX_WORK:.0e}, too much for the Lagrangian bound and 'bid-price'. "
                    "Count demand and stock in packs, or use method='fluid'."
                )

    @property
    def times(self) -> Floats:
        """The times at which ``values`` gives V."""
        return self._fine.times

    def _problem(self, place: int, rounding: float, turnover: float) -> tuple[Floats, Floats]:
        """A location's values at the season's end, and its options in the kernel's layout."""
        table, options = self._table, self._by_location[place]
        streams = table.stream_of[options]
        forced = table.rows[streams, FIRST] == options
        rival = self._contested[streams] & ~forced
        seen = turnover * max(table.stock[place], 1) / table.demand.cumulative[-1, streams].clip(1)
        width = np.where(rival, max(rounding, _SHARP), _SHARP) * table.money_scale
        columns = streams, table.reward[options], np.where(rival, seen.clip(0, 1), 1)
        terminal = -table.leftover_cost[place] * np.arange(table.stock[place] + 1)
        return terminal, np.column_stack([*columns, np.where(forced, -1, width)])

    def find_prices(self, roundings: tuple[float, ...], turnover: float = _SEARCH_TURNOVER) -> Floats:
        """Minimise the bound by L-BFGS, under each of ``roundings`` in turn."""
        grid, contested, money = self._coarse, self._contested, self._table.money_scale
        prices = np.zeros((_PRICE_INTERVALS + 1, len(contested)))
        if not contested.any():
            return prices
        prices[:, contested] = fluid_bound(self._table)[1][contested].clip(0)
        weight = (grid.spread.T @ grid.arrivals)[:, contested]
        unit = money / np.sqrt(weight.clip(1e-3))  # evens out the curvature

        def objective(x: Floats, problems: list[tuple]) -> tuple[float, Floats]:
            prices[:, contested] = x.reshape(unit.shape) * unit
            at_knots, sales = grid.spread @ prices, np.zeros_like(grid.arrivals)
            value = float((at_knots * grid.arrivals).sum())
            for problem in problems:
                value += kernel.value_and_sales(*problem, grid.rates, at_knots, sales)
            gradient = (grid.spread.T @ (grid.arrivals - sales))[:, contested] * unit
            return value / money, gradient.ravel() / money

        x = (prices[:, contested] / unit).ravel()
        for rounding in roundings:
            problems = []
            for place in np.flatnonzero(self._table.stock):
                terminal, options = self._problem(place, rounding, turnover)
                steps = kernel.count_steps(grid.times, grid.rates, options, _SEARCH_RESOLUTION)
                problems.append((terminal, grid.times, np.maximum(steps, 240 // len(steps)), options))
            settings = {"maxfun": _ITERATIONS, "maxcor": 30, "ftol": 1e-8}
            bounds = [(0, None)] * len(x)
            x = minimize(objective, x, (problems,), "L-BFGS-B", True, bounds=bounds, options=settings).x
        prices[:, contested] = x.reshape(unit.shape).clip(0) * unit
        return prices

    def values(
        self, prices: Floats, rounding: float = 0, turnover: float = np.inf, halvings: int = 0
    ) -> list[Floats]:
        """For each location, V by time and stock."""
        grid, at_knots = self._fine, self._fine.spread @ prices
        tables = []
        for place in range(len(self._table.stock)):
            terminal, options = self._problem(place, rounding, turnover)
            steps = kernel.count_steps(grid.times, grid.rates, options, 1.0) << halvings
            tables.append(
                kernel.accurate_values(terminal, grid.times, steps, options, grid.rates, at_knots)
            )
        return tables

    def bound(self, prices: Floats) -> float:
        """The bound at ``prices``, raised by a margin for the integrator's error."""
        coarse, fine = (
            np.array([table[0, -1] for table in self.values(prices, halvings=halvings)])
            for halvings in (0, 1)
        )
        refund = ((self._fine.spread @ prices) * self._fine.arrivals).sum()
        margin = 2 * np.abs(fine - coarse).sum() + 2e-6 * np.abs(fine).sum()
        return float(fine.sum() + refund + margin)
