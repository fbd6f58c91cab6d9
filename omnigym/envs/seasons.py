"""A batch of seasons: the state that the kernel works on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.envs import kernel
from omnigym.envs.layout import layout
from omnigym.envs.options import arrival_script, initial_stock
from omnigym.model.observation import observation_size
from omnigym.model.table import StreamTable

_NO_ACTIONS = np.empty(0, dtype=np.int64)
_PADDING = 8  # keeps the rows of a power-of-two batch from sharing their cache sets


def draw_keys(generator: np.random.Generator, count: int) -> Ints:
    """One key for each slot. A slot's key fixes the arrivals of all its seasons."""
    return generator.integers(2**63, size=count)


class Seasons:
    """Seasons that advance together. Every array is a live buffer: copy what you hand out."""

    def __init__(self, table: StreamTable, size: int, *, ledger: bool = False) -> None:
        plan = layout(table)
        locations = len(table.stock)
        self.table, self.size, self.count_names = table, size, plan.counts
        self.slots = np.zeros((size, kernel.STOCK + locations + 1), dtype=np.int32)
        self.slots[:, kernel.PHASE], self.slots[:, kernel.CURSOR] = kernel.OVER, -1
        self.words = np.zeros((3, size + _PADDING), dtype=np.uint64)
        self.totals = np.zeros((kernel.INTENSITY + 1, size + _PADDING))
        self.counts = np.zeros((len(plan.counts) + 1, size + 2 * _PADDING), dtype=np.int32)
        self.flags = np.zeros((2, size), dtype=bool)
        self.stockout_stock = np.zeros((size, locations), dtype=np.int32)
        columns = len(table.streams) + len(table.options)
        self.ledger = np.zeros((size if ledger else 0, columns), dtype=np.int32)
        self.observations = np.zeros((size, observation_size(table)), dtype=np.float32)
        self.masks = np.ones((size, table.num_actions), dtype=np.int8)
        self._bind(np.empty((0, 2)))

    def _bind(self, script: Floats) -> None:
        self._script = script
        self._arguments = (
            *layout(self.table).constants,
            script,
            self.slots,
            self.words,
            self.totals,
            self.counts,
            self.flags,
            self.stockout_stock,
            self.ledger,
            self.observations,
            self.masks,
            np.zeros(2 * kernel.BLOCK, dtype=np.uint32),
        )

    @property
    def stock(self) -> Ints:
        return self.slots[:, kernel.STOCK : -1]

    @property
    def time(self) -> Floats:
        return self.totals[kernel.TIME, : self.size]

    @property
    def pending(self) -> Ints:
        """The stream that waits for each season's decision, or -1."""
        return self.slots[:, kernel.PENDING]

    @property
    def terminated(self) -> Array:
        return self.flags[kernel.TERMINATED]

    @property
    def profit(self) -> Floats:
        return self.totals[kernel.PROFIT, : self.size]

    @property
    def reward(self) -> Floats:
        return self.totals[kernel.REWARD, : self.size]

    def seed(self, keys: Ints, where: Any = slice(None)) -> None:
        """Give slots new keys, from their next season on."""
        self.words[kernel.KEY, : self.size][where] = keys
        self.words[kernel.EPISODE, : self.size][where] = 0

    def begin(self, options: Mapping[str, Any] | None = None, where: Any = slice(None)) -> None:
        """Begin a season in the chosen slots. The others stay as they are."""
        stock, cursor = self.table.stock, -1
        if options and options.get("stock") is not None:
            stock = initial_stock(options["stock"], self.table, self.size)[where]
        if options and options.get("arrivals") is not None:
            script = arrival_script(options["arrivals"], self.table)
            self.slots[where, kernel.CURSOR] = -1
            in_use = self._script[: None if (self.slots[:, kernel.CURSOR] >= 0).any() else 0]
            cursor = len(in_use)
            self._bind(np.vstack([in_use, script]))
        self.stock[where] = stock
        self.slots[where, kernel.CURSOR] = cursor
        self.slots[where, kernel.PHASE] = kernel.STAGED
        kernel.advance(_NO_ACTIONS, *self._arguments)

    def step(self, actions: Ints) -> None:
        """Take checked int64 actions. A season that was over begins anew and ignores its own."""
        kernel.advance(actions, *self._arguments)
