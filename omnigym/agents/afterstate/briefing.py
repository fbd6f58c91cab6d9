"""All that the learner is told about a scenario. No rate is among it."""

from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP, StreamTable

_MOST_LEVELS = 128


class Rules(NamedTuple):
    """What each arrival may take from stock, and what it pays, in units of the money scale.

    The network has one *level* for each amount of stock at each location. Above 128 units,
    neighbouring amounts share a level, the more of them the higher the stock.
    """

    streams: Ints  # (streams, 4): the stream table's rows
    location: Ints  # (options,)
    reward: Array  # (options,)
    leftover_cost: Array  # (locations,)
    stock: Ints  # (locations,): at the season's start
    first_amount: Ints  # (locations,): where each location's entries of ``level`` begin
    level: Ints  # at ``first_amount[location] + units``

    @classmethod
    def of(cls, table: StreamTable) -> "Rules":
        levels = [_levels(int(full)) for full in table.stock]
        before = np.cumsum([0, *(own[-1] + 1 for own in levels[:-1])])
        return cls(
            streams=table.rows,
            location=table.location,
            reward=(table.reward / table.money_scale).astype(np.float32),
            leftover_cost=(table.leftover_cost / table.money_scale).astype(np.float32),
            stock=table.stock,
            first_amount=np.cumsum(table.stock + 1) - table.stock - 1,
            level=np.concatenate(list(map(np.add, levels, before))).astype(np.int32),
        )

    def levels(self) -> tuple[Ints, Ints]:
        """The location of each level, and the least stock that has it."""
        _, amount = np.unique(self.level, return_index=True)
        location = np.searchsorted(self.first_amount, amount, side="right") - 1
        return location, amount - self.first_amount[location]

    def best_rewards(self) -> Array:
        """``(locations, 2)``: the best reward that each earns at once, and in a decision."""
        best = np.zeros((len(self.stock), 2), dtype=np.float32)
        first = self.streams[self.streams[:, FIRST] != NONE, FIRST]
        for column, options in enumerate([first, self.offers()]):
            np.maximum.at(best[:, column], self.location[options], self.reward[options])
        return best

    def offers(self) -> Ints:
        """The options that are up to the policy."""
        return np.concatenate([np.arange(s[OFFERS_START], s[OFFERS_STOP]) for s in self.streams])


def _levels(full: int) -> Ints:
    units = np.arange(full + 1)
    return np.minimum(units, np.ceil(_MOST_LEVELS * np.sqrt(units / max(full, 1)))).astype(int)
