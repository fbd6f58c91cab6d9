"""One step of the integrator, shared among threads.

The boxes form a grid: rows for the lattice's leading axes, and columns for the rest. A box needs
only boxes that lie neither below it nor to its right. So each thread takes a band of columns, and
follows the thread to its left down the rows. Every state sees the same arithmetic whatever the
bands are, so results do not depend on the number of threads.
"""

import math
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

import numba
import numpy as np

from omnigym.arrays import Array, Floats
from omnigym.exact.optimum.bellman import Equation, new_scratch
from omnigym.exact.optimum.dormand_prince import try_step
from omnigym.threads import run_all

LEAST_THREAD_WORK = 600_000  # states times plans in a step; with less, a thread saves nothing
_SLABS_PER_BAND = 12  # the last band starts late by a slab for each band before it


def _tiles(boxes: Array, bands: int) -> tuple[float, list[list[Array]]]:
    """The quickest cut into bands and slabs: its speed beside one thread's, and its tiles."""

    def cut(axis: int) -> tuple[float, Array, Array, int]:
        grid = boxes.reshape(math.prod(boxes.shape[:axis]), -1)
        edges = np.append(0, grid["size"][0].astype(float).cumsum())
        even = np.linspace(0, edges[-1], bands + 1)
        cuts = np.unique(np.rint(np.interp(even, edges, np.arange(len(edges)))).astype(int))
        slabs = min(len(grid), _SLABS_PER_BAND * bands)
        rows = math.ceil(len(grid) / slabs) * (len(cuts) - 2) + len(grid)
        return edges[-1] / np.diff(edges[cuts]).max() * len(grid) / rows, grid, cuts, slabs

    choices = [cut(axis) for axis in range(boxes.ndim)]
    best = max(choice[0] for choice in choices)  # wider bands share less between the cores' caches
    speed, grid, cuts, slabs = next(choice for choice in choices if choice[0] >= 0.95 * best)
    return speed, [
        [slab.ravel() for slab in np.array_split(grid[:, low:high], slabs)]
        for low, high in pairwise(cuts)
    ]


class Wavefront:
    """The threads' shares of one period's boxes."""

    def __init__(self, equation: Equation, tiles: list[list[Array]]) -> None:
        self._equation, self._tiles = equation, tiles
        self._scratch = [new_scratch() for _ in tiles]

    @classmethod
    def of(cls, equation: Equation, boxes: Array, states: int) -> "Wavefront | None":
        """The shares, or ``None`` where one thread does as well."""
        useful = states * (len(equation.moves) + len(equation.rows)) // LEAST_THREAD_WORK
        threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        if min(useful, threads) < 2:
            return None
        speed, tiles = _tiles(boxes, min(threads, 2 ** int(math.log2(useful))))
        return cls(equation, tiles) if speed > 1.2 else None

    def try_step(self, clock: Any, work: Floats) -> float:
        """As ``dormand_prince.try_step`` on all boxes."""
        errors = [0.0] * len(self._tiles)
        ready: list[SimpleQueue] = [SimpleQueue() for _ in self._tiles]

        def follow(band: int) -> None:
            try:
                for tile in self._tiles[band]:
                    if band and not ready[band - 1].get():
                        return
                    error = try_step(self._equation, clock, work, self._scratch[band], tile)
                    errors[band] = max(errors[band], error)
                    ready[band].put(True)
            finally:  # after an interrupt, the next band must not wait for ever
                ready[band].put(False)

        run_all(follow, [(band,) for band in range(len(self._tiles))])
        return max(errors)
