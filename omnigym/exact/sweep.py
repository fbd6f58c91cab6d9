"""A backward sweep of the Bellman equation, all at once or step by step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact import bellman
from omnigym.exact.lattice import Lattice
from omnigym.model.table import StreamTable

Progress = Callable[[float], None]

_STATES_PER_CALL = 20_000_000  # states times steps between two chances to report or to stop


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


@lru_cache(maxsize=8)
def lattice_of(table: StreamTable) -> Lattice:
    """The lattice under a scenario's initial stock."""
    return Lattice(table.stock)


class Sweep:
    """The Bellman equation of one scenario, with an allowed error for each step."""

    def __init__(self, table: StreamTable, allowed_error: float) -> None:
        self.table, self.lattice, self.allowed_error = table, lattice_of(table), allowed_error

    def _operator(self) -> tuple[Array, Ints, Ints, Floats]:
        table, strides = self.table, self.lattice.strides
        bits, stocked = bellman.stocked_bits(table.stock, strides)
        moves = np.empty((len(table.location), 2), dtype=np.int64)
        moves[:, 0], moves[:, 1] = strides[table.location], bits[table.location]
        return stocked, table.rows, moves, table.reward

    def drift(self) -> Callable[[Floats, Floats], Floats]:
        """The function from values and rates to -dV/dt."""
        stocked, *rest = self._operator()
        return lambda values, rates: bellman.drift(values, stocked, rates, *rest)

    def _run(self, steps_per_call: int) -> Iterator[tuple[float, Floats, int]]:
        demand, horizon = self.table.demand, self.table.horizon
        work = np.empty((9, self.lattice.size))
        work[0] = self.lattice.terminal_values(self.table.leftover_cost)
        clock = np.array([horizon, horizon / (1 + 3 * demand.total), len(demand.start) - 1])
        fixed = (self.allowed_error, demand.knots, demand.start, demand.end, *self._operator())
        while clock[bellman.SEGMENT] >= 0:
            now = bellman.integrate(clock, work, steps_per_call, *fixed)
            yield float(clock[bellman.TIME]), work, now
            work[0] = work[now]

    def initial_values(self, progress: Progress | None = None) -> Floats:
        """V(x, 0) for every state."""
        for time, work, _ in self._run(max(_STATES_PER_CALL // self.lattice.size, 1)):  # noqa: B007
            if progress:
                progress(1 - time / self.table.horizon)
        return work[0].copy()

    def steps(self) -> Iterator[Step]:
        """Every step, from the season's end to its start."""
        late = self.table.horizon
        for early, work, _ in self._run(1):
            if early < late:
                yield Step(early, late, work[[1, 0, 3, 2]])
            late = early
