"""The demand signal on which the relaxation's prices may depend.

It is the count of a product's arrivals so far less its mean, in standard deviations of the season's
total. Every location can watch it, and no action changes it, so prices that follow it keep the
bound valid. They remove much of its slack: an order is worth less to all when demand has run high.
"""

import math
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats

_REACH = 2.8  # standard deviations; beyond them the signal stays at its end
_SEARCH_CELLS = 15


@dataclass(frozen=True)
class Signal:
    """The signal's value in each cell, and how one arrival moves it. It starts in the middle."""

    values: Floats
    rise: float = 0.0
    fall: float = 0.0
    jump: float = 0.0
    recentred: bool = False  # whether it drops by the expected arrivals at each interval's end

    @classmethod
    def none(cls, arrivals: float) -> "Signal":
        """Prices that depend on time alone."""
        return cls(np.zeros(1))

    @classmethod
    def counted(cls, arrivals: float) -> "Signal":
        """The real count, one cell for each arrival."""
        deviation = math.sqrt(max(arrivals, 1))
        half = math.ceil(_REACH * deviation)
        return cls(np.arange(-half, half + 1) / deviation, 1.0, 0.0, 1.0, recentred=True)

    @classmethod
    def coarse(cls, arrivals: float) -> "Signal":
        """A random walk with the count's variance on a few cells, good enough for the search."""
        values = np.linspace(-_REACH, _REACH, _SEARCH_CELLS)
        per_cell = (values[1] - values[0]) * math.sqrt(max(arrivals, 1))
        return cls(values, 0.5 / per_cell**2, 0.5 / per_cell**2, min(1 / per_cell, 1))

    def by_state(self, levels: int) -> tuple[Array, Array, Array, Array]:
        """The value, rise, fall and jump of every state, for ``levels`` stock levels."""
        cell = np.tile(np.arange(len(self.values)), levels)
        below_top = cell < len(self.values) - 1
        return (
            self.values[cell],
            self.rise * below_top,
            self.fall * (cell > 0),
            self.jump * below_top,
        )
