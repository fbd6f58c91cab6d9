"""Where a policy loses its profit.

The loss against the optimum is the integral over time and stock of Pr(stock at t) times the rate
at which arrivals there meet a worse action than the best, valued by the optimal action values.
"""

from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Floats
from omnigym.exact.optimum.solution import Solution
from omnigym.exact.policy_value.process import Process

_PURPOSE = "the regret map"
_COARSEST = 0.125  # the optimal values have kinks, which need finer steps than the policy's value


@dataclass(frozen=True)
class RegretMap:
    """Expected regret in units of profit. All of ``loss`` sums to ``optimal_value - value``."""

    times: Floats  # the edges of the time bins
    loss: Floats  # by the warehouse's stock, each store's stock, and the time bin

    @property
    def total(self) -> float:
        return float(self.loss.sum())

    def at(self, location: int) -> Floats:
        """The loss by one location's stock and the time bin."""
        others = tuple(axis for axis in range(self.loss.ndim - 1) if axis != location)
        return self.loss.sum(axis=others)


def regret_map(
    solution: Solution, process: Process | None, resolution: float, bins: int
) -> RegretMap:
    """The regret of the policy whose process is given; ``None`` is the optimal policy."""
    trajectory = solution._trajectory
    lattice = trajectory.sweep.lattice
    edges = np.linspace(0, solution.scenario.horizon, bins + 1)
    if process is not None:
        trajectory.stored(_PURPOSE)
    loss = np.zeros((bins, lattice.size))
    for step in process.forward(min(resolution, _COARSEST)) if process else ():
        assert process is not None
        lost = np.zeros(len(process.cell))
        for node, time in enumerate(np.linspace(step.early, step.late, 3)):
            values = trajectory.everywhere(time, _PURPOSE)
            best = trajectory.sweep.drift(values, step.rates[node])[process.cell]
            lost += step.spent[node] * (best - process.drift(values[process.cell], step, node))
        shares = np.diff(edges.clip(step.early, step.late)) / (step.late - step.early)
        touched = np.flatnonzero(shares)
        loss[touched] += shares[touched, None] * np.bincount(process.cell, lost, lattice.size)
    return RegretMap(edges, loss.clip(0).T.reshape(*lattice.shape, bins))
