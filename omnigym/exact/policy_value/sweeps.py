"""Time grids, and a process's values or distribution on their way across one."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from omnigym.arrays import Floats
from omnigym.exact.policy_value import kolmogorov
from omnigym.exact.policy_value.kolmogorov import Graph, Work
from omnigym.exact.policy_value.mixtures import Mixtures
from omnigym.model.demand import Demand
from omnigym.model.table import StreamTable

FEWEST_STEPS = 12  # at a resolution of 1
_FIRST_STEPS = [0, 0.25, 0.5, 1, 1.5, 2, 2.5]  # where the first three steps are cut
_WORK_PER_CALL = 2e7  # states times streams times steps, between two chances to stop


@dataclass(frozen=True)
class Grid:
    """The steps of a season, and what the rates are on them."""

    times: Floats  # (steps + 1,)
    rates: Floats  # (steps, 3, streams): at each step's start, middle and end
    beliefs: Floats  # (steps, 3, levels, 2): 1 / (a + Λ), and the ceiling on the belief

    @classmethod
    def of(cls, table: StreamTable, resolution: float, levels: Floats, counted: bool) -> Self:
        """Steps of ``resolution`` expected arrivals, with the hidden levels at ``levels``.

        If the process has ``counted`` arrivals, its beliefs set the rates, up to ``levels``.
        """
        demand, factor = table.demand, table.levels.by_stream(levels)
        scaled = Demand(demand.knots, demand.start * factor, demand.end * factor)
        times, rates = scaled.grid(resolution, round(FEWEST_STEPS / resolution))
        # Each stage follows one more arrival, so the start needs short steps to spread out.
        shares = np.concatenate([_FIRST_STEPS, np.arange(3, len(rates) + 1)])
        step = shares[:-1].astype(int)
        nodes = (shares[:-1] - step)[:, None] + np.diff(shares)[:, None] * [0, 0.5, 1]
        times = np.interp(shares, np.arange(len(times)), times)
        rates = rates[step, :1] + nodes[..., None] * (rates[step, 2:] - rates[step, :1])
        beliefs = np.empty((len(rates), 3, len(levels) * counted, 2))
        if counted:
            nodes = times[:-1, None] + np.diff(times)[:, None] * [0, 0.5, 1]
            beliefs[..., 0] = 1 / (table.levels.shape + table.levels.expected(nodes))
            beliefs[..., 1], rates = levels, rates / factor
        return cls(times, rates, beliefs)


class Sweep:
    """A ``vector`` that moves across a grid: a distribution forward, or values backward."""

    def __init__(self, grid: Grid, graph: Graph, mixtures: Mixtures | None, forward: bool) -> None:
        levels, states = graph.evidence.shape
        self.grid, self._graph, self._forward = grid, graph, forward
        self._mixtures = mixtures and mixtures.with_scratch()
        self.work = Work(
            np.zeros((5, states)),
            np.ones((levels + 1, states)),
            np.zeros((levels + 1, states)),
            np.zeros(len(graph.option)),
            np.empty(len(graph.edges) + 1, dtype=np.uint32),
            np.zeros((3, states * forward)),
            np.zeros(0),
        )
        self.vector = self.work.vectors[0]

    def _run(self, start: int, stop: int, node: int) -> None:
        grid = self.grid
        steps = grid.times[start : stop + 1], grid.rates[start:stop], grid.beliefs[start:stop]
        kolmogorov.sweep(self._forward, node, *steps, self._graph, self.work, self._mixtures)

    def cross(self, start: int = 0, stop: int | None = None) -> None:
        """Cross the steps from ``start`` up to ``stop``; by default, the whole season."""
        stop = len(self.grid.rates) if stop is None else stop
        together = int(max(_WORK_PER_CALL // self._graph.destination.size, 1))
        for low in range(start, stop, together)[:: 1 if self._forward else -1]:
            self._run(low, min(low + together, stop), -1)

    def slope(self, step: int, node: int) -> Floats:
        """The vector's rate of change in the sweep's direction, at a node of a step."""
        self._run(step, step + 1, node)
        return self.work.vectors[2]


@lru_cache(maxsize=64)
def _gamma_nodes(shape: float, count: int) -> tuple[Floats, Floats]:
    """Gauss's rule for the gamma law with mean 1, without the nodes far out in its tails."""
    from scipy.linalg import eigh_tridiagonal

    order, spread = np.arange(count), (50 / shape) ** 0.5
    nodes, vectors = eigh_tridiagonal(
        1 + 2 * order / shape,
        np.sqrt(order[1:] * (order[1:] + shape - 1)) / shape,
        select="v",
        select_range=(min(1 - spread, 0) - 1e-9, 1 + spread + 25 / shape),
    )
    return nodes.clip(0), vectors[0] ** 2


def level_quadrature(table: StreamTable, resolution: float) -> tuple[Floats, Floats]:
    """Values ``(nodes, levels)`` of the hidden levels, and weights that average over their law.

    A value changes over one standard deviation of the Poisson count, so the nodes lie closer as
    the expected arrivals grow, and as ``resolution`` falls.
    """
    nodes, weights = np.empty((1, 0)), np.ones(1)
    for shape, total in zip(table.levels.shape, table.levels.demand.cumulative[-1], strict=True):
        count = int((4 * total / shape + 6) / resolution) if total else 1
        own, own_weights = _gamma_nodes(float(shape), count)
        nodes = np.column_stack([nodes.repeat(len(own), axis=0), np.tile(own, len(nodes))])
        weights = np.outer(weights, own_weights).ravel()
    matters = weights > 1e-10 * resolution**4
    return nodes[matters], weights[matters] / weights[matters].sum()
