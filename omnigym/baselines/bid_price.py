"""The ``bid-price`` baseline: serve from where the reward most exceeds the unit's worth."""

from functools import lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.relaxation import Relaxation
from omnigym.jit import kernel
from omnigym.model.agent import Agent
from omnigym.model.observation import decode
from omnigym.model.table import NONE, StreamTable

# The bound's own values are too hopeful: they let a store sell any surplus at a known price at the
# last moment. Rounding the price by this share of the money scale stands in for its uncertainty.
_ROUNDING = 0.05
_TURNOVER = 30


@lru_cache(maxsize=8)
def _marginal_values(table: StreamTable) -> tuple[Floats, Floats]:
    """Times, and at each the worth of every unit, location after location."""
    relaxation = Relaxation(table)
    prices = relaxation.find_prices((_ROUNDING,), _TURNOVER)
    values = relaxation.values(prices, _ROUNDING, _TURNOVER)
    return relaxation.times, np.hstack([np.diff(own, axis=1) for own in values])


@kernel
def _choose(
    stock: Ints,
    request: Ints,
    knot: Floats,
    worth: Floats,
    first_unit: Ints,
    option_of: Ints,
    location: Ints,
    reward: Floats,
) -> Ints:
    actions = np.zeros(len(stock), dtype=np.int64)
    for i in range(len(stock)):
        if request[i] == NONE:
            continue
        row = min(int(knot[i]), len(worth) - 2)
        fraction, best = knot[i] - row, 0.0
        for action in range(1, option_of.shape[1]):
            option = option_of[request[i], action]
            if option != NONE and stock[i, location[option]] > 0:
                unit = first_unit[location[option]] + stock[i, location[option]] - 1
                price = worth[row, unit] + fraction * (worth[row + 1, unit] - worth[row, unit])
                if reward[option] - price > best:
                    actions[i], best = action, reward[option] - price
    return actions


class BidPriceAgent(Agent):
    """Values each location's stock by its own problem in the Lagrangian relaxation."""

    def __init__(self, table: StreamTable) -> None:
        super().__init__(table)
        self._times, self._worth = _marginal_values(table)

    def act(self, observations: Array) -> Ints:
        table = self._table
        stock, time, request = decode(table, observations)
        knot = np.interp(time, self._times, np.arange(len(self._times)))
        offers = table.option_of, table.location, table.reward
        return _choose(stock, request, knot, self._worth, table.stock.cumsum() - table.stock, *offers)
