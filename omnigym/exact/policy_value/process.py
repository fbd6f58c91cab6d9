"""A policy as a Markov process, and its exact value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numba
import numpy as np

from omnigym import limits
from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.exact.counts import DEFAULT_TAIL, count_caps
from omnigym.exact.lattice import lattice_of
from omnigym.exact.policy_value.kolmogorov import Graph
from omnigym.exact.policy_value.mixtures import Mixtures
from omnigym.exact.policy_value.sweeps import FEWEST_STEPS, Grid, Sweep, level_quadrature
from omnigym.model.plans import list_plans
from omnigym.model.table import NONE, StreamTable
from omnigym.progress import Progress
from omnigym.threads import run_all

COARSEST = 1.3  # expected arrivals in one step; the method is stable up to 1.39
_CHEAP_WORK = 2e6  # states times streams times arrivals, up to which steps start at half that
_FINER = 2**-0.5
_FINEST = 2.0**-9


def process_too_large() -> TooLargeError:
    """The error for a process past its limit."""
    return TooLargeError(
        f"method: exact evaluation takes up to {limits.MAX_PROCESS_STATES:,} states (stock levels, "
        "times what the policy remembers), and this has more. Use method='auto' or 'simulate'."
    )


@dataclass(frozen=True, eq=False)
class Process:
    """Where each arrival leads from each state. A state is a stock, and any memory.

    ``destination`` and ``option`` say what usually happens. Each of ``edges`` replaces that for
    the length of its span, as do ``mixtures`` where the policy draws its action. Options are the
    plans of ``list_plans``, counted from 1, and 0 is no sale.

    Under uncertainty, the process of a policy that reads the belief has ``counts``. One without
    them is solved at known rates, and averaged over the hidden levels.
    """

    table: StreamTable
    cell: Ints  # (states,): each state's stock, as its number on the lattice
    starts: Ints  # the states in which a season may start; the last has the scenario's stock
    destination: Array  # (streams, states), uint32
    option: Array  # (streams, states), uint32
    edges: Array  # (pieces, 4), uint32: stream, state, destination and option
    spans: Floats  # (pieces, 2): from when to when
    mixtures: Mixtures | None = None
    counts: Ints | None = None  # (levels, states): each hidden level's arrivals so far
    tail: float = DEFAULT_TAIL  # the probability that a season passes the caps on its counts
    known: dict[float, Floats] = field(default_factory=dict, init=False)  # ``values`` so far

    @cached_property
    def _graph(self) -> Graph:
        reward = np.append(0.0, list_plans(self.table).reward)
        evidence, level = np.empty((0, len(self.cell))), np.zeros(len(self.option), dtype=np.uint32)
        if self.counts is not None:
            evidence = np.ascontiguousarray(self.table.levels.shape[:, None] + self.counts)
            level[:] = self.table.levels.of_stream % (len(evidence) + 1)
        spans = np.ascontiguousarray(self.spans[:, :2])
        return Graph(self.destination, self.option, self.edges, spans, reward, level, evidence)

    @cached_property
    def work(self) -> float:
        """States times streams times expected arrivals, to which a sweep's time is proportional."""
        return self.destination.size * self.table.demand.total

    @property
    def coarsest(self) -> float:
        """The resolution of a first solution."""
        is_cheap = self.work <= _CHEAP_WORK and self.counts is None
        return COARSEST / 2 if is_cheap else COARSEST

    def grid(self, resolution: float) -> Grid:
        """Steps of at most ``resolution`` expected arrivals, at the highest beliefs."""
        table, caps = self.table, count_caps(self.table, self.tail)
        ceilings = table.levels.belief(caps.caps, caps.times[:-1]).max(axis=0)
        return Grid.of(table, resolution, ceilings, self.counts is not None)

    def _grids(self, resolution: float) -> Iterator[tuple[Grid, float]]:
        """The grids over which results are averaged, and their weights."""
        if self.counts is not None or not self.table.levels:
            yield self.grid(resolution), 1.0
            return
        nodes, weights = level_quadrature(self.table, resolution)
        for levels, weight in zip(nodes, weights, strict=True):
            relaxed = min(resolution * (weights.max() / weight) ** 0.2, COARSEST)
            yield Grid.of(self.table, relaxed, levels, counted=False), weight

    def forward(self, grid: Grid) -> Sweep:
        """The distribution at the season's start, ready to be moved on."""
        sweep = Sweep(grid, self._graph, self.mixtures, forward=True)
        sweep.vector[self.starts[-1]] = 1
        return sweep

    def backward(self, grid: Grid) -> Sweep:
        """The values at the season's end, ready to be moved back."""
        sweep = Sweep(grid, self._graph, self.mixtures, forward=False)
        terminal = lattice_of(self.table).terminal_values(self.table.leftover_cost)
        sweep.vector[:] = terminal[self.cell]
        return sweep

    def values(self, resolution: float) -> Floats:
        """Expected profit from each of ``starts``, at ``resolution`` expected arrivals a step."""
        if resolution not in self.known:
            values = np.zeros(len(self.starts))
            for grid, weight in self._grids(resolution):
                sweep = self.backward(grid)
                sweep.cross()
                values += weight * sweep.vector[self.starts]
            self.known[resolution] = values
        return self.known[resolution].copy()

    def _changes(self) -> float:
        """About how many spans a decision has, if its policy depends on the time at all."""
        if self.mixtures:
            later = int(np.count_nonzero(self.mixtures.spans[:, 0]))
            return later / max(len(self.mixtures.spans) - later, 1) / 2
        return len(self.edges) / (np.diff(self.edges[:, :2], axis=0).any(axis=1).sum() + 1)

    def value(
        self, tolerance: float, floor: float, progress: Progress | None = None
    ) -> tuple[float, float, float]:
        """The scenario's expected profit, its error, and the resolution that gave it.

        The steps shrink by a factor of √2 until three results in a row agree. Their error falls
        at least as the cube of the step, so the last is off by about a seventh of their spread.
        Half of it is reported, and that must be under ``tolerance`` of the value, or of ``floor``.
        A large process without switches converges smoothly, and two results' whole spread will do.
        """
        is_large, changes = self.work > _CHEAP_WORK, self._changes()
        rungs = 2 if is_large and not changes else 3
        # While a step holds several switches of one decision, results agree on a wrong value.
        first = min(self.coarsest, max(self.table.demand.total, FEWEST_STEPS) / (2 * changes or 1))
        ladder = [first * _FINER**rung for rung in range(rungs)]
        if is_large:
            side_by_side(lambda: self.values(ladder[-1]), lambda: [*map(self.values, ladder[:-1])])
        while True:
            found = [float(self.values(resolution)[-1]) for resolution in ladder[-rungs:]]
            error, allowed = (
                float(np.ptp(found)) / (rungs - 1),
                tolerance * max(abs(found[-1]), floor),
            )
            if error <= allowed or ladder[-1] <= _FINEST:
                return found[-1], error, ladder[-1]
            if progress:
                progress((allowed / error) ** (1 / 3) / 2)
            ladder.append(ladder[-1] * _FINER)

    def sales(self, resolution: float) -> Floats:
        """Expected units sold through each of the table's options."""
        table, plans = self.table, list_plans(self.table)
        uses = np.zeros(len(plans.reward) + 1)
        for grid, weight in self._grids(resolution):
            sweep = self.forward(grid)
            sweep.work = sweep.work._replace(uses=uses)
            sweep.vector *= weight
            sweep.cross()
        plan, line = np.nonzero(plans.options != NONE)
        by_option = np.bincount(plans.options[plan, line], uses[1:][plan], len(table.options))
        return by_option * table.units.astype(float)


def side_by_side(*jobs: Callable[[], object]) -> None:
    """Do jobs that share nothing, each on its own thread if there are cores for that."""
    if numba.config.NUMBA_NUM_THREADS > 1:  # type: ignore[attr-defined]
        run_all(lambda job: job(), [(job,) for job in jobs])
    else:
        for job in jobs:
            job()
