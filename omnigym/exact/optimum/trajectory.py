"""V(x, t) between the solver's steps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.exact.optimum.sweep import Sweep, hermite

MAX_BYTES = 2**30
_BYTES_PER_VALUE = 16


class Trajectory:
    """Keeps a sweep's steps if they fit in ``MAX_BYTES``, and otherwise sweeps for each query."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep

    @cached_property
    def _stored(self) -> tuple[Floats, Floats, Array] | None:
        """Times, V at each, and each step's two slopes; all from the season's end backwards."""
        table, size = self.sweep.table, self.sweep.lattice.size
        room = MAX_BYTES // (_BYTES_PER_VALUE * size)
        if room < max(table.demand.total, 50):  # no sweep takes fewer steps
            return None
        room = min(room, 2**22)
        values = np.empty((room + 1, size))  # pages that are never written take no memory
        slopes = np.empty((room, 2, size), dtype=np.float32)
        times = [table.horizon]
        for index, step in enumerate(self.sweep.steps()):
            if index == room:
                return None
            values[index + 1], values[index] = step.ends[:2]
            slopes[index] = step.ends[2:]
            times.append(step.early)
        values.resize((len(times), size), refcheck=False)
        slopes.resize((len(times) - 1, 2, size), refcheck=False)
        return np.array(times), values, slopes

    def stored(self, purpose: str) -> tuple[Floats, Floats, Array]:
        """The kept steps, or an error that names what needed them."""
        if self._stored is None:
            raise TooLargeError(
                f"stock: {purpose} needs the optimal values of all {self.sweep.lattice.size:,} "
                f"states through the season, which take over {MAX_BYTES // 2**30} GB. "
                "solve() and evaluate() still work; 'bid-price' is a policy for any size."
            )
        return self._stored

    def at(self, states: Ints, time: Floats) -> Floats:
        """V at ``states`` ``(batch, any)``, each row at its own ``time``."""
        out = np.empty(states.shape)
        for rows, weights, ends in self._brackets(states, time):
            out[rows] = sum(
                weight[:, None] * end for weight, end in zip(weights, ends, strict=True)
            )
        return out

    def _brackets(
        self, states: Ints, time: Floats
    ) -> Iterator[tuple[Array | slice, Floats, tuple]]:
        if self._stored is not None:
            times, values, slopes = self._stored
            index = np.searchsorted(-times[1:-1], -time)
            k = index[:, None]
            ends = (
                values[k + 1, states],
                values[k, states],
                slopes[k, 0, states],
                slopes[k, 1, states],
            )
            yield slice(None), hermite(times[index + 1], times[index], time), ends
            return
        order = np.argsort(-time)
        backwards, done = -time[order], 0
        for step in self.sweep.steps():
            rows = order[done : np.searchsorted(backwards, -step.early, side="right")]
            yield (
                rows,
                hermite(step.early, step.late, time[rows]),
                tuple(step.ends[:, states[rows]]),
            )
            done += len(rows)
            if done == len(order):
                return

    def everywhere(self, time: float, purpose: str) -> Floats:
        """V on the whole lattice at one time."""
        times, values, slopes = self.stored(purpose)
        k = int(np.searchsorted(-times[1:-1], -time))
        return hermite(times[k + 1], times[k], time) @ [values[k + 1], values[k], *slopes[k]]
