"""Planning for ``bid-price``, the one baseline whose decisions depend on the initial stock."""

from typing import NamedTuple

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.exact.chain import chain_too_large
from omnigym.exact.lattice import count_states
from omnigym.exact.solution import gross_takings
from omnigym.model.table import StreamTable, stream_table
from omnigym.planning.guesses import first_bounds
from omnigym.planning.lattice_search import search_lattice
from omnigym.scoring.memoryless import exact_value
from omnigym.scoring.player import Player

_TOLERANCE = 1e-5
_TIE = 1e-6  # of the gross takings


class Worth(NamedTuple):
    """What the baseline takes each unit to be worth. It is empty for any other baseline."""

    times: Floats
    by_unit: Floats  # (times, units), location after location
    first_unit: Ints  # by location


NO_WORTH = Worth(np.empty(0), np.empty((0, 0)), np.empty(0, dtype=np.int64))


class FrozenPrices:
    """The baseline's prices at one stock, held while a search tries the stocks around it."""

    def __init__(self, table: StreamTable) -> None:
        from omnigym.baselines import bid_price  # SciPy's optimiser is slow to import

        self._relax = bid_price.Relaxation
        self._settings = rounding, turnover = bid_price._ROUNDING, bid_price._TURNOVER
        self._prices = self._relax(table).find_prices((rounding,), turnover)

    def worth(self, table: StreamTable) -> Worth:
        """The worth of every unit up to the table's stock."""
        relaxation = self._relax(table)
        values = relaxation.values(self._prices, *self._settings)
        by_unit = np.hstack([np.diff(own, axis=1) for own in values])
        return Worth(relaxation.times, by_unit, table.stock.cumsum() - table.stock)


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
            raise chain_too_large()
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
