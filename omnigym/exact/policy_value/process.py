"""A policy as a Markov process, and its exact value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.exact.optimum.sweep import lattice_of
from omnigym.exact.policy_value import kolmogorov
from omnigym.model.table import StreamTable

MAX_PROCESS_STATES = 3_000_000
COARSEST = 1.0  # expected arrivals in one step
_FINEST = 2.0**-9
_FEWEST_STEPS = 12


def process_too_large() -> TooLargeError:
    """The error for a process past its limit."""
    return TooLargeError(
        f"method: exact evaluation takes up to {MAX_PROCESS_STATES:,} states (stock levels, times "
        "what the policy remembers), and this has more. Use method='auto' or 'simulate'."
    )


@dataclass(frozen=True)
class ForwardStep:
    """One step of the forward equation. The arrays are overwritten by the next."""

    early: float
    late: float
    rates: Floats  # (3, streams) at the step's start, middle and end
    spent: Floats  # (3, states): expected time in each state, by node
    live: Ints
    flow: Floats


@dataclass(frozen=True, eq=False)
class Process:
    """Where each arrival leads from each state. A state is a stock, and any memory.

    Edges that hold all season are in ``destination`` and ``option``. Where the policy's choice
    changes, those have a loop without a sale, and ``edges`` with ``spans`` list the choices.
    Options count from 1 here, and 0 is no sale.
    """

    table: StreamTable
    cell: Ints  # (states,): each state's place on the stock lattice
    starts: Ints  # the states in which a season may start; the last has the scenario's stock
    destination: Array  # (streams, states), uint32
    option: Array  # (streams, states), uint32
    edges: Array  # (pieces, 4), uint32
    spans: Floats  # (pieces, 5)

    def _grid(self, resolution: float) -> tuple[Floats, Floats]:
        return self.table.demand.grid(resolution, round(_FEWEST_STEPS / resolution))

    @property
    def _moves(self) -> tuple[Array, Array, Floats, Array]:
        return self.destination, self.option, np.append(0.0, self.table.reward), self.edges

    def values(self, resolution: float) -> Floats:
        """Expected profit from each of ``starts``, at ``resolution`` expected arrivals a step."""
        values = lattice_of(self.table).terminal_values(self.table.leftover_cost)[self.cell]
        kolmogorov.backward(values, *self._grid(resolution), *self._moves, self.spans)
        return values[self.starts]

    def value(self, tolerance: float, floor: float) -> tuple[float, float, float]:
        """The scenario's expected profit, its error, and the resolution that gave it.

        The step is halved until the result moves by less than ``tolerance`` of its size, or of
        ``floor``. The error is that last move, or an eighth of the one before if that is more:
        two results may agree by chance.
        """
        resolution = COARSEST
        value, before = float(self.values(resolution)[-1]), None
        while True:
            resolution /= 2
            finer = float(self.values(resolution)[-1])
            move, value = abs(finer - value), finer
            if before is not None:
                error = max(move, before / 8)
                if error <= tolerance * max(abs(value), floor) or resolution <= _FINEST:
                    return value, error, resolution
            before = move

    def forward(self, resolution: float, sales: Floats | None = None) -> Iterator[ForwardStep]:
        """Follow the distribution of the state through the season."""
        sales = np.zeros(len(self.table.reward) + 1) if sales is None else sales
        chance = np.zeros(len(self.cell))
        chance[self.starts[-1]] = 1
        listed, flow = np.empty(len(self.edges), dtype=np.int64), np.empty((3, len(self.edges)))
        times, all_rates = self._grid(resolution)
        for early, late, rates in zip(times, times[1:], all_rates, strict=False):
            count = kolmogorov.project(self.edges, self.spans, early, late, rates, listed, flow)
            moves = self.destination, self.option, self.edges, listed[:count], flow
            spent = kolmogorov.forward_step(chance, sales, late - early, rates, *moves)
            yield ForwardStep(early, late, rates, spent, listed[:count], flow)

    def sales(self, resolution: float) -> Floats:
        """Expected units sold through each of the table's options."""
        sales = np.zeros(len(self.table.reward) + 1)
        for _ in self.forward(resolution, sales):
            pass
        return sales[1:]

    def drift(self, values: Floats, step: ForwardStep, node: int) -> Floats:
        """-dV/dt under the policy at one node of ``step``, if V were ``values``."""
        out = np.empty_like(values)
        kolmogorov.drift(out, values, step.rates[node], *self._moves, step.live, step.flow[node])
        return out
