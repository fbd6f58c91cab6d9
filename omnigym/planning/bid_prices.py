"""Planning for ``bid-price``, the one baseline whose decisions depend on the initial stock."""

from functools import partial

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.baselines import make
from omnigym.exact.lattice import count_states
from omnigym.exact.optimum.solution import gross_takings
from omnigym.exact.policy_value.process import process_too_large
from omnigym.model.observation import encode
from omnigym.model.streams import WAREHOUSE
from omnigym.model.table import FIRST, NONE, REQUEST, StreamTable, stream_table
from omnigym.planning.arrivals import Arrivals
from omnigym.planning.climbing import climb
from omnigym.planning.guesses import first_bounds
from omnigym.planning.lattice_search import search_lattice
from omnigym.scoring.memoryless import exact_value
from omnigym.scoring.player import Player

_LEVELS_AT_ONCE = 4_000_000  # stocks times seasons times locations
_TOLERANCE = 1e-5
_TIE = 1e-6  # of the gross takings


class AgentReplay:
    """The baseline of one table, played on drawn seasons from any stock up to that table's."""

    def __init__(self, table: StreamTable) -> None:
        self._table, self._agent = table, make("bid-price", table.scenario)

    def _run(self, seasons: Arrivals, stocks: Ints) -> tuple[Floats, Floats]:
        """All seasons and stocks advance together, an arrival at a time."""
        table, lengths = self._table, np.diff(seasons.start)
        candidate, season = np.divmod(np.arange(len(stocks) * len(lengths)), len(lengths))
        stock, sales = stocks[candidate], np.zeros((len(stocks), len(table.options)))
        for step in range(lengths.max()):
            row = np.flatnonzero((lengths > step)[season])
            event = seasons.start[season[row]] + step
            option, request = (table.rows[:, c][seasons.stream[event]] for c in (FIRST, REQUEST))
            option[stock[row, table.location[option]] == 0] = NONE
            asks = np.flatnonzero((option == NONE) & (request != NONE))
            if len(asks):
                seen = encode(table, stock[row[asks]], seasons.time[event[asks]], request[asks])
                option[asks] = table.option_of[request[asks], self._agent.act(seen)]
            row, option = row[option != NONE], option[option != NONE]
            stock[row, table.location[option]] -= 1
            np.add.at(sales, (candidate[row], option), 1.0)
        sales /= len(lengths)
        cost = table.leftover_cost
        return sales @ (table.reward + cost[table.location]) - stocks @ cost, sales

    def profits(self, seasons: Arrivals, stocks: Ints) -> Floats:
        """The mean profit from each of ``stocks``; -inf for one above the table's."""
        profits = np.full(len(stocks), -np.inf)
        covered = np.flatnonzero((stocks <= self._table.stock).all(axis=1))
        for part in np.array_split(
            covered, 1 + stocks.size * len(seasons.start) // _LEVELS_AT_ONCE
        ):
            profits[part] = self._run(seasons, stocks[part])[0]
        return profits

    def outcome(self, seasons: Arrivals, stock: Ints) -> tuple[float, Floats]:
        """The mean profit from one stock, and the mean units sold through each option."""
        profit, sales = self._run(seasons, stock[None])
        return float(profit[0]), sales[0]


def climb_bid_price(table: StreamTable, seasons: Arrivals, starts: Ints, tie: float) -> Ints:
    """A local search that holds the baseline's prices at those of a slightly larger stock.

    Pricing every candidate would take too long. The prices are renewed if the search reaches
    that larger stock.
    """
    while True:
        highest = starts.max(axis=0)
        top = highest + 2 + highest // 8
        top[WAREHOUSE] *= highest[WAREHOUSE] > 0
        replay = AgentReplay(stream_table(table.scenario.with_stock(top.tolist())))
        stock, _ = climb(partial(replay.profits, seasons), starts, tie)
        if not ((stock == top) & (top > 0)).any():
            return stock
        starts = np.vstack([stock, starts])


def best_bid_price_stock(
    table: StreamTable, structure: str, most_states: int
) -> tuple[tuple[int, ...], float]:
    """The best stock and its exact value, by branch and bound.

    No policy beats the optimal one, so stocks are tried in order of their optimal value, until
    that falls below the best that the baseline has earned.
    """
    best: tuple[float, tuple[int, ...]] = (-np.inf, ())
    tried, top = set(), first_bounds(table, (structure,))
    while True:
        if count_states(stream_table(table.scenario.with_stock(top.tolist()))) > most_states:
            raise process_too_large()
        values = search_lattice(table, "opt", (structure,), top=top)[structure].values.copy()
        if structure == "NP":
            values[0] = -np.inf
        top, on_edge = np.array(values.shape) - 1, np.zeros(values.ndim, dtype=bool)
        for cell in np.argsort(-values, axis=None):
            stock = tuple(map(int, np.unravel_index(cell, values.shape)))
            stocked = stream_table(table.scenario.with_stock(stock))
            if values[stock] <= best[0] + _TIE * gross_takings(stocked):
                break
            on_edge |= (top == stock) & (top > 0)
            if stock not in tried:
                tried.add(stock)
                best = max(
                    best, (exact_value(Player("bid-price", stocked), _TOLERANCE).value, stock)
                )
        if not on_edge.any():
            return best[1], best[0]
        top = top + 3 * on_edge
