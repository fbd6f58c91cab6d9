"""The lattice of all stock vectors, numbered in C order, and the limits on its size."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.model.table import StreamTable

MAX_STATES = 12_000_000
MAX_WORK = 20_000_000_000  # states times expected arrivals, to which the time is proportional


def count_states(table: StreamTable) -> int:
    """The lattice's size, without building it."""
    return math.prod(units + 1 for units in table.stock.tolist())


def fits(table: StreamTable) -> bool:
    """Whether the exact solver takes this scenario."""
    states = count_states(table)
    return states <= MAX_STATES and states * table.demand.total <= MAX_WORK


def require_fit(table: StreamTable) -> None:
    """Refuse a scenario past the limits."""
    if fits(table):
        return
    states = count_states(table)
    size = f"{states:,}" if states < 10**15 else f"about 10^{math.log10(states):.0f}"
    raise TooLargeError(
        f"stock: this scenario has {size} stock states and {table.demand.total:,.0f} expected "
        f"arrivals. The exact solver takes up to {MAX_STATES:,} states, and {MAX_WORK:.0e} for "
        "their product. Lower the stock, or use omnigym.upper_bound() and omnigym.evaluate() "
        "(the command: omnigym score), which simulates against that bound."
    )


@dataclass(frozen=True, eq=False)
class Lattice:
    """All stock vectors from zero up to ``top``, which is the last state."""

    top: Ints

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(units + 1 for units in self.top.tolist())

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def strides(self) -> Ints:
        """How far back the state with one unit less at each location lies."""
        return self.size // np.cumprod(self.shape)

    def stock(self, states: Ints) -> Ints:
        """The stock vectors of a batch of states."""
        return states[:, None] // self.strides % (self.top + 1)

    def terminal_values(self, leftover_cost: Floats) -> Floats:
        """V(x, T) = -h . x"""
        values = np.zeros(1)
        for size, cost in zip(self.shape, leftover_cost, strict=True):
            values = np.subtract.outer(values, cost * np.arange(size)).ravel()
        return values
