"""The Lagrangian relaxation of "an arrival is served at most once".

Let every location serve arrivals as it likes, paying a price μ >= 0 for each, and refund μ for
every arrival. A real policy serves each arrival at most once, so it can only gain by this.
The locations no longer interact, and for any prices

    optimal value <= sum over locations of V(stock, 0) + the expected refunds.

Prices vary with time, and may follow a demand signal.
The search for good prices takes shortcuts. The bound, computed afresh at those prices, takes none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse import csr_array

from omnigym.arrays import Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.exact.bounds import relaxation_kernel as kernel
from omnigym.exact.bounds.hindsight import at_mean
from omnigym.exact.bounds.signal import Signal
from omnigym.model.demand import Demand
from omnigym.model.fields import parse_rate
from omnigym.model.table import FIRST, StreamTable

_PRICE_INTERVALS = 40
_FINE_INTERVALS = 240
_SEARCH_RESOLUTION = 0.5
_TURNOVER = 30  # in the search, a location is offered at most this many times its stock
_EVALUATIONS = 60
_SHARP = 1e-12  # a rounding too narrow to matter, as a share of the money scale
_MAX_WORK = 100_000_000  # for one location: its stock times the arrivals that it could serve


@dataclass(frozen=True)
class _Grid:
    """The rates on knots that include the prices', and the prices' weights at those knots."""

    times: Floats
    rates: Floats  # (2, intervals, streams + 1), at each interval's start and end; last, their sum
    spread: csr_array  # (knots, price knots)

    @classmethod
    def of(cls, table: StreamTable, intervals: int) -> "_Grid":
        rates = [parse_rate(stream.rate) for stream in table.streams]
        demand = Demand.of([*rates, (0.0,) * intervals], table.horizon)
        ends = np.stack([demand.start, demand.end])
        ends[..., -1] = ends.sum(axis=2)
        position = demand.knots[:, None] / table.horizon * _PRICE_INTERVALS
        spread = (1 - np.abs(position - np.arange(_PRICE_INTERVALS + 1))).clip(0)
        return cls(demand.knots, ends, csr_array(spread))

    def at_knots(self, prices: Floats) -> Floats:
        return np.stack([self.spread @ part for part in prices])

    def arrivals(self) -> Floats:
        """``(intervals, streams + 1)``: the arrivals expected in each interval."""
        return self.rates.mean(axis=0) * np.diff(self.times)[:, None]


class Relaxation:
    """A scenario split into one problem for each location.

    Prices are arrays ``(2, price knots, streams)``: the level, and the tilt with the signal.
    """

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

    def _options(self, place: int, rounding: float, turnover: float) -> Floats:
        table, options = self._table, self._by_location[place]
        streams = table.stream_of[options]
        forced = table.rows[streams, FIRST] == options
        rival = self._contested[streams] & ~forced
        seen = turnover * max(table.stock[place], 1) / table.demand.cumulative[-1, streams].clip(1)
        width = np.where(rival, max(rounding, _SHARP), _SHARP) * table.money_scale
        columns = streams, table.reward[options], np.where(rival, seen.clip(0, 1), 1)
        return np.column_stack([*columns, np.where(forced, kernel.FORCED, width)])

    def _problems(
        self, grid: _Grid, signal: Signal, rounding: float, turnover: float, resolution: float
    ) -> Iterator[tuple[kernel.Problem, Ints, int]]:
        """Each location's problem, then the refunds', with its steps by interval and its start."""
        table, cells = self._table, len(signal.values)
        expected = np.rint(np.append(0, grid.arrivals()[:, -1].cumsum())).astype(np.int64)
        shifts = np.diff(expected) * signal.recentred
        peaks = grid.rates.max(axis=0) * np.diff(grid.times)[:, None]
        fewest = max(_FINE_INTERVALS // len(peaks), 1)
        for place in range(len(table.stock) + 1):
            if place < len(table.stock):
                options = self._options(place, rounding, turnover)
                terminal = -table.leftover_cost[place] * np.arange(table.stock[place] + 1)
                own = peaks[:, options[:, kernel.STREAM].astype(int)] @ options[:, kernel.SHARE]
            else:
                rows = [(s, 0, 1, kernel.REFUND) for s in np.flatnonzero(self._contested)]
                options, terminal, own = np.array(rows, dtype=float).reshape(-1, 4), np.zeros(1), 0
            moves = peaks[:, -1] * (signal.rise + signal.fall) + own * (not signal.recentred)
            steps = np.ceil(moves / resolution).astype(np.int64).clip(fewest)
            states = np.repeat(terminal, cells)
            motion = signal.by_state(len(terminal))
            problem = kernel.Problem(
                states, options, grid.times, grid.rates, cells, *motion, shifts
            )
            yield problem, steps, len(states) - cells // 2 - 1

    def fluid_prices(self) -> Floats:
        """The fluid problem's prices, from which to start a search."""
        prices = np.zeros((2, _PRICE_INTERVALS + 1, len(self._contested)))
        if self._contested.any():
            prices[0] = (
                at_mean(self._table, self._table.demand.cumulative[-1])[1].prices()[0].clip(0)
                * self._contested
            )
        return prices

    def improve(self, prices: Floats, signal: Signal, rounding: float) -> Floats:
        """Lower the bound by L-BFGS, on a coarse grid and with the corners rounded."""
        grid, contested, money = self._coarse, self._contested, self._table.money_scale
        if not contested.any():
            return prices
        prices = prices.copy()
        free = np.s_[: 1 + (len(signal.values) > 1), :, np.flatnonzero(contested)]
        weight = (grid.spread[1:] + grid.spread[:-1]).T @ grid.arrivals()[:, :-1]
        unit = np.broadcast_to(money / np.sqrt(weight.clip(1e-3)), prices.shape)[free]
        problems = list(self._problems(grid, signal, rounding, _TURNOVER, _SEARCH_RESOLUTION))

        def objective(x: Floats) -> tuple[float, Floats]:
            prices[free] = x.reshape(unit.shape) * unit  # the unit evens out the curvature
            at_knots = grid.at_knots(prices)
            slopes = np.zeros_like(at_knots)
            value = sum(kernel.value_and_gradient(*own, at_knots, slopes) for own in problems)
            gradient = np.stack([grid.spread.T @ part for part in slopes])[free] * unit
            return value / money, gradient.ravel() / money

        x = (prices[free] / unit).ravel()
        settings = {"maxfun": _EVALUATIONS, "maxcor": 30, "ftol": 1e-8}
        best = minimize(objective, x, jac=True, bounds=Bounds(0, np.inf), options=settings).x
        prices[free] = best.reshape(unit.shape) * unit
        return prices

    def values(self, prices: Floats, rounding: float, shift: float) -> Floats:
        """V by time and state, with ``shift`` added to the level of every contested price.

        The states are each location's stock levels in turn, and last the refunds' single one.
        """
        at_knots = self._fine.at_knots(prices)
        at_knots[0] += shift * self._contested
        problems = self._problems(self._fine, Signal.none(), rounding, _TURNOVER, 1.0)
        return np.hstack([kernel.accurate_values(own, n, at_knots) for own, n, _ in problems])

    def bound(self, prices: Floats, signal: Signal) -> float:
        """The bound at ``prices``, raised by a margin for the integrator's error."""
        at_knots, total = self._fine.at_knots(prices), 0.0
        for problem, steps, start in self._problems(self._fine, signal, 0, np.inf, 1.0):
            coarse, fine = (
                kernel.accurate_values(problem, n, at_knots)[0, start] for n in (steps, 2 * steps)
            )
            total += fine + 2 * abs(fine - coarse) + 2e-6 * abs(fine)
        return float(total)
