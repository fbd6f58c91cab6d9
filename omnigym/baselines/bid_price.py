"""The ``bid-price`` baseline: take the plan whose reward most exceeds the worth of its units.

A unit's worth is its marginal value in its stock point's own problem of the Lagrangian relaxation.
The prices that suit the season's start go stale as a product's stock runs high or low. So the
problems are solved for a ladder of shifted prices, and each decision leans on the rungs whose
bound for that product, from the stock and time at hand, is the lowest.

Where there are baskets and the products are small, ``whole_products`` gives the worth instead.
Under uncertainty either is found for a grid of demand levels, and read at the current belief.
"""

import itertools
from functools import lru_cache

import numpy as np

from omnigym import limits
from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines import whole_products
from omnigym.baselines.worth import RUNGS, Position, Worth, choose
from omnigym.exact.bounds.fluid import lines_by_stream
from omnigym.exact.bounds.level_cells import cut_level
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.bounds.signal import Signal
from omnigym.model.agent import Agent
from omnigym.model.observation import decode, decode_belief
from omnigym.model.table import NONE, StreamTable
from omnigym.progress import Progress, part_of, shows_progress

# These three are shares of the money scale.
_ROUNDING = 0.01
_SHIFTS = np.linspace(-0.5, 0.5, RUNGS)
_SOFTNESS = 0.2
_EVALUATIONS = 60
_GRID = (1, 9, 4)  # demand levels along each axis, by the number of hidden levels


def _axes(table: StreamTable) -> list[Floats]:
    room = (limits.MAX_GRID_STATES / (table.stock + 1).sum()) ** (1 / max(len(table.levels), 1))
    count = int(np.clip(room, 2, _GRID[len(table.levels)]))
    return [cut_level(shape, count)[1] for shape in table.levels.shape]


def _at_levels(relaxation: Relaxation, whole: bool, progress: Progress | None) -> Worth:
    table, money = relaxation.table, relaxation.couplings.money
    report = part_of(progress, 0, 0.5 if whole else 0.9)
    prices = relaxation.improve(
        relaxation.fluid_prices(), Signal.none, _ROUNDING, _EVALUATIONS, report
    )
    if whole:
        return whole_products.solve_products(relaxation, prices, part_of(progress, 0.5, 1))
    values = relaxation.values(prices, _ROUNDING, _SHIFTS * money)[None]
    sizes = np.append(table.stock + 1, np.ones(table.num_products, dtype=np.int64))
    states = sizes.cumsum() - sizes, np.empty(0, dtype=np.int64)
    return Worth(values, relaxation.times, *states, table.num_locations, _SOFTNESS * money)


@lru_cache(maxsize=4)
@shows_progress("pricing the stock")
def _worth(table: StreamTable, *, progress: Progress | None = None) -> Worth:
    nodes = list(itertools.product(*_axes(table)))
    baskets = table.units.max() > 1 or lines_by_stream(table).max() > 1
    whole = (
        baskets and whole_products.work(Relaxation(table)) * len(nodes) <= limits.MAX_PRODUCT_WORK
    )
    worth = _at_levels(Relaxation(table, nodes[0]), whole, part_of(progress, 0, 1 / len(nodes)))
    values = np.repeat(worth.values, len(nodes), axis=0) if table.levels else worth.values
    for node in range(1, len(nodes)):
        report = part_of(progress, node / len(nodes), (node + 1) / len(nodes))
        values[node] = _at_levels(Relaxation(table, nodes[node]), whole, report).values[0]
    return worth._replace(values=values)


class BidPriceAgent(Agent):
    """Values the stock by the subproblems of the Lagrangian relaxation."""

    name = "bid-price"

    def __init__(self, table: StreamTable) -> None:
        super().__init__(table)
        self._axes, self._worth = _axes(table), _worth(table)

    def act(self, observations: Array) -> Ints:
        table = self._table
        stock, time, request = decode(table, observations)
        at = Position.of(self._worth, time, self._axes, decode_belief(table, observations))
        return choose(table, self._worth, at, np.append(table.requests, NONE)[request], stock)
