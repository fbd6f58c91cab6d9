"""The best stock, exactly: one backward pass values every stock on a lattice."""

from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.baselines.rules import RULES, rule_process
from omnigym.exact.lattice import count_states, require_fit
from omnigym.exact.optimum.solution import gross_takings, solve
from omnigym.exact.policy_value.process import MAX_PROCESS_STATES, process_too_large
from omnigym.model.table import StreamTable, stream_table
from omnigym.planning.guesses import first_bounds
from omnigym.scoring.memoryless import exact_value
from omnigym.scoring.player import Player

_RESOLUTION = 0.5  # expected arrivals in one step of a rule's process
_TIE = 1e-10  # of the gross takings


@dataclass(frozen=True)
class Optimum:
    """The best stock of one structure, and the value of every stock that it was chosen from."""

    stock: tuple[int, ...]
    values: Floats

    @property
    def value(self) -> float:
        return float(self.values[self.stock])


def stock_values(
    table: StreamTable, policy: str, most_states: int = MAX_PROCESS_STATES, tolerance: float = 1e-6
) -> Floats:
    """A baseline's expected profit from every stock up to the table's, indexed by location."""
    require_fit(table)
    if policy == "opt":
        return solve(table.scenario, tolerance=tolerance).initial_values
    if count_states(table) > most_states:
        raise process_too_large()
    if policy in RULES:
        process = rule_process(table, policy, every_stock=True, most_states=most_states)
    else:
        process = exact_value(Player(policy, table), 1e-4).process
    return process.values(_RESOLUTION).reshape(table.stock + 1)


def _best(values: Floats, structure: str, tie: float) -> tuple[int, ...]:
    """The best stock of a structure. Of several that tie, the one with the fewest units."""
    lowest = int(structure == "NP")
    allowed = values[1:] if lowest else values[:1]
    tied = np.argwhere(allowed >= allowed.max() - tie)
    stock = tied[tied.sum(axis=1).argmin()].tolist()
    return (stock[0] + lowest, *stock[1:])


def search_lattice(
    table: StreamTable,
    policy: str,
    structures: tuple[str, ...],
    most_states: int = MAX_PROCESS_STATES,
    top: Ints | None = None,
    tolerance: float = 1e-6,
) -> dict[str, Optimum]:
    """The optimum of each structure. The lattice grows from ``top`` until none lies on its edge.

    Raises ``TooLargeError`` if it outgrows the solver, or a process ``most_states``.
    ``tolerance`` is the solver's.
    """
    top = first_bounds(table, structures) if top is None else top
    while True:
        if not np.array_equal(top, table.stock):
            table = stream_table(table.scenario.with_stock(top.tolist()))
        values = stock_values(table, policy, most_states, tolerance)
        best = {name: _best(values, name, _TIE * gross_takings(table)) for name in structures}
        on_edge = (np.max(list(best.values()), axis=0) == top) & (top > 0)
        if not on_edge.any():
            return {name: Optimum(stock, values) for name, stock in best.items()}
        top = top + on_edge * np.maximum(top // 4, 3)
