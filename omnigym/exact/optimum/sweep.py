"""A backward sweep of the Bellman equation, all at once or step by step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.lattice import lattice_of
from omnigym.exact.optimum import bellman
from omnigym.model.table import StreamTable

Progress = Callable[[float], None]

_STATES_PER_CALL = 20_000_000  # states times steps between two chances to report or to stop
_STATES_PER_BATCH = 40_000


@dataclass(frozen=True)
class Step:
    """V and -dV/dt at both ends of one step, as rows: V early, V late, slope early, slope late."""

    early: float
    late: float
    ends: Floats


def hermite(early: Array | float, late: Array | float, time: Array | float) -> Floats:
    """The weights on the four rows of a ``Step`` that give V at ``time``, to third order."""
    width = np.subtract(late, early)
    u = (time - early) / width
    rise = u * u * (3 - 2 * u)
    return np.array([1 - rise, rise, -width * u * (1 - u) ** 2, width * u * u * (1 - u)])


@lru_cache(maxsize=2)
def _operator(table: StreamTable) -> tuple[Array, Ints, Ints, Floats]:
    strides = lattice_of(table).strides
    bits, stocked = bellman.stocked_bits(table.stock, strides)
    moves = np.column_stack([strides[table.location], bits[table.location]])
    return stocked, table.rows, moves, table.reward


class Sweep:
    """The Bellman equation of one scenario.

    ``allowed_error`` is for each step: one number, or one for each equal slice of the season.
    """

    def __init__(self, table: StreamTable, allowed_error: float | Floats) -> None:
        self.table, self.lattice, self.allowed_error = table, lattice_of(table), allowed_error

    def drift(self, values: Floats, rates: Floats) -> Floats:
        """-dV/dt on the whole lattice."""
        stocked, *rest = _operator(self.table)
        return bellman.drift(values, stocked, rates, *rest)

    def _run(self, work: Floats, times: Floats, ends: Floats) -> Iterator[int]:
        demand, horizon = self.table.demand, self.table.horizon
        work[0] = self.lattice.terminal_values(self.table.leftover_cost)
        clock = np.array([horizon, horizon / (1 + 3 * demand.total), len(demand.start) - 1])
        errors = np.array(self.allowed_error, ndmin=1)
        fixed = (errors, demand.knots, demand.start, demand.end, *_operator(self.table))
        while clock[bellman.SEGMENT] >= 0:
            if taken := bellman.integrate(clock, work, times, ends, *fixed):
                yield taken

    def initial_values(self, progress: Progress | None = None) -> Floats:
        """V(x, 0) for every state."""
        work = np.empty((9, self.lattice.size))
        times = np.empty((min(max(_STATES_PER_CALL // self.lattice.size, 1), 4096), 2))
        for taken in self._run(work, times, np.empty((0, 4, 0))):
            if progress:
                progress(1 - times[taken - 1, 0] / self.table.horizon)
        return work[0].copy()

    def batches(self) -> Iterator[tuple[Floats, Floats]]:
        """The times and the ends of a few steps at a time, in buffers that the next overwrite."""
        size = self.lattice.size
        count = min(max(_STATES_PER_BATCH // size, 1), 128)
        times, ends = np.empty((count, 2)), np.empty((count, 4, size))
        for taken in self._run(np.empty((9, size)), times, ends):
            yield times[:taken], ends[:taken]

    def steps(self) -> Iterator[Step]:
        """Every step, from the season's end to its start. Copy what you keep of its ends."""
        for times, ends in self.batches():
            for (early, late), rows in zip(times.tolist(), ends, strict=True):
                yield Step(early, late, rows)
