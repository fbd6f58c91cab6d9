"""The ``bid-price`` baseline: serve from where the reward most exceeds the unit's worth.

A unit's worth is its marginal value in its location's own problem of the Lagrangian relaxation.
The prices that suit the season's start go stale as stock runs high or low. So the problems are
solved for a ladder of shifted prices, and each decision leans on the rungs whose bound, from the
stock and time at hand, is the lowest.
"""

import math
from functools import lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.bounds.signal import Signal
from omnigym.jit import kernel
from omnigym.model.agent import Agent
from omnigym.model.observation import decode
from omnigym.model.table import NONE, StreamTable

# All three are shares of the scenario's money scale.
_ROUNDING = 0.01
_SHIFTS = np.linspace(-0.5, 0.5, 12)
_SOFTNESS = 0.2  # a rung whose bound is this much above the lowest weighs 1/e as much


@lru_cache(maxsize=4)
def _ladder(table: StreamTable) -> tuple[Floats, Floats]:
    """Times, and the relaxation's values by time, state and rung."""
    relaxation = Relaxation(table)
    prices = relaxation.improve(relaxation.fluid_prices(), Signal.none(), _ROUNDING)
    values = np.empty((len(relaxation.times), (table.stock + 1).sum() + 1, len(_SHIFTS)))
    for rung, shift in enumerate(_SHIFTS * table.money_scale):
        values[..., rung] = relaxation.values(prices, _ROUNDING, shift)
    return relaxation.times, values


@kernel
def _choose(
    stock: Ints,
    request: Ints,
    knot: Floats,
    values: Floats,
    empty_state: Ints,
    softness: float,
    option_of: Ints,
    location: Ints,
    reward: Floats,
) -> Ints:
    actions, rungs = np.zeros(len(stock), dtype=np.int64), len(_SHIFTS)
    weight = np.empty(rungs)
    for i in range(len(stock)):
        if request[i] == NONE:
            continue
        row = min(int(knot[i]), len(values) - 2)
        early, late, u = values[row], values[row + 1], knot[i] - row
        for rung in range(rungs):
            weight[rung] = early[-1, rung] * (1 - u) + late[-1, rung] * u
        for place in range(stock.shape[1]):
            state = np.uint64(empty_state[place] + stock[i, place])
            for rung in range(rungs):
                weight[rung] += early[state, rung] * (1 - u) + late[state, rung] * u
        lowest, total, best = weight.min(), 0.0, 0.0
        for rung in range(rungs):
            weight[rung] = math.exp((lowest - weight[rung]) / softness)
            total += weight[rung]
        for action in range(1, option_of.shape[1]):
            option = option_of[request[i], action]
            if option == NONE or stock[i, location[option]] == 0:
                continue
            state = np.uint64(empty_state[location[option]] + stock[i, location[option]])
            less, before, after = state - np.uint64(1), 0.0, 0.0
            for rung in range(rungs):
                before += weight[rung] * (early[state, rung] - early[less, rung])
                after += weight[rung] * (late[state, rung] - late[less, rung])
            surplus = reward[option] - (before * (1 - u) + after * u) / total
            if surplus > best:
                actions[i], best = action, surplus
    return actions


class BidPriceAgent(Agent):
    """Values each location's stock by its own problem in the Lagrangian relaxation."""

    def __init__(self, table: StreamTable) -> None:
        super().__init__(table)
        self._times, self._values = _ladder(table)

    def act(self, observations: Array) -> Ints:
        table = self._table
        stock, time, request = decode(table, observations)
        knot = np.interp(time, self._times, np.arange(len(self._times)))
        empty_state = (table.stock + 1).cumsum() - table.stock - 1
        worth = self._values, empty_state, _SOFTNESS * table.money_scale
        return _choose(stock, request, knot, *worth, table.option_of, table.location, table.reward)
