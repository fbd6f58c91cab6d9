"""All that the learner is told about a scenario. No rate is among it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.model.table import StreamTable
from omnigym.model.transition import Records

_MOST_AMOUNTS = 128  # of one stock point that the network tells apart


class Grid(NamedTuple):
    """The network has a *slot* for each amount of stock at each stock point.

    Above 128 units, neighbouring amounts share a slot, the more of them the higher the stock.
    """

    first_amount: Ints  # (points,): where each stock point's entries of ``slot`` begin
    slot: Ints  # at ``first_amount[point] + units``

    @classmethod
    def of(cls, stock: Ints) -> "Grid":
        """The slots for every amount up to ``stock``."""
        own = [_slots(int(full)) for full in stock]
        before = np.cumsum([0, *(slots[-1] + 1 for slots in own[:-1])])
        slot = np.concatenate(list(map(np.add, own, before))).astype(np.int32)
        return cls(np.cumsum(stock + 1) - stock - 1, slot)

    def contents(self) -> tuple[Ints, Ints]:
        """The stock point of each slot, and the least stock that has it."""
        _, amount = np.unique(self.slot, return_index=True)
        point = np.searchsorted(self.first_amount, amount, side="right") - 1
        return point, amount - self.first_amount[point]


def _slots(full: int) -> Ints:
    units = np.arange(full + 1)
    return np.minimum(units, np.ceil(_MOST_AMOUNTS * np.sqrt(units / max(full, 1)))).astype(int)


@dataclass(frozen=True, eq=False)
class Briefing:
    """What each arrival may take from stock, and what it pays.

    Money is in units of the *money scale*: the largest reward for one unit, plus the largest
    leftover cost.
    """

    records: Records
    leftover_cost: Array  # (points,)
    stock: Ints  # (points,): at the season's start
    num_products: int
    num_beliefs: int

    @classmethod
    def of(cls, table: StreamTable) -> Self:
        """The briefing for a scenario."""
        scale = np.abs(table.reward / table.units).max() + np.abs(table.leftover_cost).max() or 1.0
        given = table.records
        options, firsts = given.options.copy(), given.firsts.copy()
        for each in (options, firsts):
            each["reward"] /= scale
        records = given._replace(
            options=options, firsts=firsts, parcel_cost=given.parcel_cost / scale
        )
        leftover_cost = (table.leftover_cost / scale).astype(np.float32)
        return cls(records, leftover_cost, table.stock, table.num_products, len(table.levels))

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.stock)

    @property
    def num_locations(self) -> int:
        return len(self.stock) // self.num_products

    @cached_property
    def sells_sets(self) -> bool:
        """Whether a request can take several units, which may then be worth more together."""
        streams, lines = self.records.streams, self.records.lines
        several_lines = streams["lines_stop"] - streams["lines_start"] > 1
        return bool(several_lines.any() or (lines["units"] > 1).any())

    def best_rewards(self) -> Array:
        """``(points, 2)``: the most that a unit of each earns at once, and in a decision."""
        options, best = self.records.options[:-1], np.zeros((len(self.stock), 2), dtype=np.float32)
        offered = ~np.isin(options["number"], self.records.firsts["number"])
        cells = (options["point"], offered.astype(int))
        np.maximum.at(best, cells, (options["reward"] / options["units"]).astype(np.float32))
        return best
