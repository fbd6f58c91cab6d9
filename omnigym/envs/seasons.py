"""A batch of seasons: the state that the kernel works on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from omnigym import threads
from omnigym.arrays import Array, Floats, Ints
from omnigym.envs import kernel
from omnigym.envs.layout import layout
from omnigym.envs.options import arrival_script, initial_stock
from omnigym.model.observation import observation_size
from omnigym.model.table import NONE, StreamTable

_NO_ACTIONS = np.empty(0, dtype=np.int64)
_PADDING = 8  # keeps the rows of a power-of-two batch from sharing their cache sets


def draw_keys(generator: np.random.Generator, count: int) -> Ints:
    """One key for each slot. A slot's key fixes the arrivals of all its seasons."""
    return generator.integers(2**63, size=count)


class Report(NamedTuple):
    """What a step shows. The rewards stand alone, so that keeping them keeps nothing else."""

    totals: Floats
    counts: Ints
    flags: Array
    stockout_stock: Ints
    observations: Array
    masks: Array
    rewards: Floats


class Seasons:
    """Seasons that advance together. Every array is a live buffer: copy what you hand out."""

    def __init__(self, table: StreamTable, size: int, *, ledger: bool = False) -> None:
        plan = layout(table)
        locations = len(table.stock)
        self.table, self.size, self.count_names = table, size, plan.counts
        self.observations = np.zeros((size, observation_size(table)), dtype=np.float32)
        self.masks = np.ones((size, table.num_actions), dtype=np.int8)
        self.totals = np.zeros((kernel.PAID + 1, size + _PADDING))
        self.counts = np.zeros((len(plan.counts) + 1, size + 2 * _PADDING), dtype=np.int32)
        self.flags = np.zeros((kernel.PHASE + 1, size), dtype=np.uint8)
        self.flags[kernel.PHASE] = kernel.OVER
        self.stockout_stock = np.zeros((size, locations), dtype=np.int32)
        self._bytes = np.zeros(size * kernel.SEASON.itemsize, dtype=np.uint8)
        self._state["cursor"] = -1
        self._stock = np.zeros(self.observations.shape, dtype=np.int32)
        self._words = np.zeros((2, size), dtype=np.uint64)
        columns = 2 * (len(table.streams) + 1) + len(table.options)
        self._ledger = np.zeros((size if ledger else 0, columns), dtype=np.int32)
        self._bind(np.empty((0, 2)))

    def _bind(self, script: Floats) -> None:
        plan = layout(self.table)
        self._script = script
        self._arguments = (
            *plan.constants,
            script,
            self._bytes,
            self._stock,
            self._words,
            self._ledger,
            self.totals,
            self.counts,
            self.flags,
            self.stockout_stock,
            self.observations,
            self.masks,
            np.zeros((kernel.QUEUES, min(plan.block, self.size)), dtype=np.uint32),
        )
        self._shares = [
            (first, last, (*self._arguments[:-1], self._arguments[-1].copy()))
            for first, last in threads.shares(self.size)
        ]

    @property
    def _state(self) -> Array:
        return self._bytes.view(kernel.SEASON)

    @property
    def stock(self) -> Ints:
        return self._stock[:, : len(self.table.stock)]

    @property
    def time(self) -> Floats:
        return self._state["time"]

    @property
    def pending(self) -> Ints:
        """The stream that waits for each season's decision, or -1."""
        stream = self._state["stream"].astype(np.int64)
        return np.where(stream < len(self.table.streams), stream, NONE)

    @property
    def arrivals(self) -> Ints:
        """By season and stream, if a ledger is kept."""
        return self._ledger[:, : len(self.table.streams)]

    @property
    def sales(self) -> Ints:
        """By season and option, if a ledger is kept."""
        return self._ledger[:, len(self.table.streams) + 1 :][:, : len(self.table.options)]

    @property
    def terminated(self) -> Array:
        return self.flags[kernel.TERMINATED].view(bool)

    @property
    def profit(self) -> Floats:
        return self.totals[kernel.PROFIT, : self.size]

    @property
    def reward(self) -> Floats:
        return self.totals[kernel.REWARD, : self.size]

    def first(self) -> Report:
        """Live views of what the first season shows."""
        return Report(
            self.totals[: kernel.REWARD, 0],
            self.counts[:-1, 0],
            self.flags[: kernel.PHASE, 0].view(bool),
            self.stockout_stock[0],
            self.observations[0],
            self.masks[0],
            self.reward,
        )

    def seed(self, keys: Ints, where: Any = slice(None)) -> None:
        """Give slots new keys, from their next season on."""
        self._words[kernel.KEY, where] = keys
        self._words[kernel.EPISODE, where] = 0

    def begin(self, options: Mapping[str, Any] | None = None, where: Any = slice(None)) -> None:
        """Begin a season in the chosen slots. The others stay as they are."""
        stock, cursor, cursors = self.table.stock, -1, self._state["cursor"]
        if options and options.get("stock") is not None:
            stock = initial_stock(options["stock"], self.table, self.size)[where]
        if options and options.get("arrivals") is not None:
            script = arrival_script(options["arrivals"], self.table)
            cursors[where] = -1
            in_use = self._script[: None if (cursors >= 0).any() else 0]
            cursor = len(in_use)
            self._bind(np.vstack([in_use, script]))
        self.stock[where] = stock
        cursors[where] = cursor
        self.flags[kernel.PHASE, where] = kernel.STAGED
        kernel.advance(_NO_ACTIONS, 0, self.size, *self._arguments)

    def step(self, actions: Ints) -> None:
        """Take checked int64 actions. A season that was over begins anew and ignores its own."""
        kernel.advance(actions, 0, self.size, *self._arguments)

    def report(self, actions: Ints = _NO_ACTIONS) -> Report:
        """Step with ``actions``, if there are any, and copy what the seasons then show."""
        size = self.size
        report = Report(
            np.empty((kernel.REWARD, size)),
            np.empty((len(self.count_names), size), dtype=np.int32),
            np.empty((kernel.PHASE, size), dtype=bool),
            np.empty_like(self.stockout_stock),
            np.empty_like(self.observations),
            np.empty_like(self.masks),
            np.empty(size),
        )
        copies = tuple(report)
        threads.run_all(kernel.advance_and_copy, [(actions, *s, copies) for s in self._shares])
        return report
