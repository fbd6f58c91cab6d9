"""The fluid problem: the linear program that shares a known demand among plans.

    maximise   sum over plans of mass * (reward + the leftover cost of the units that it takes)
    such that  each stream's plans have no more mass than its demand,
               and no stock point gives more than its stock.

A basket has too many plans to list. They enter by column generation: at the current dual prices
``best_plan`` finds the one that gains most, until none gains. HiGHS starts each solve from the
last one's basis.
"""

from typing import Any

import highspy
import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.jit import kernel
from omnigym.model.table import FIRST, NONE, StreamTable
from omnigym.model.transition import Records, best_plan, parcels

_TOLERANCE = 1e-9  # of the money scale


def lines_by_stream(table: StreamTable) -> Ints:
    """The number of products that each stream offers."""
    streams = table.records.streams[:-1]
    return (streams["lines_stop"] - streams["lines_start"]).astype(np.int64)


def unavoidable(table: StreamTable) -> Ints:
    """The options that are taken at once, from a stock point that no other option draws on."""
    options = table.rows[table.rows[:, FIRST] != NONE, FIRST]
    return options[np.bincount(table.point)[table.point[options]] == 1]


@kernel
def _gainful_plans(
    table: Records,
    baskets: Ints,
    surplus: Floats,
    hurdle: Floats,
    room: tuple[Floats, Ints, Floats],
) -> tuple[Ints, Floats]:
    """Each basket's best plan where it clears the hurdle, and what its parcels cost."""
    _, plan, scratch = room
    plans, costs = np.empty((len(baskets), len(plan)), dtype=np.int64), np.empty(len(baskets))
    count = 0
    for stream in baskets:
        gains = surplus[table.streams[stream].start : table.streams[stream].stop]
        if best_plan(table, stream, gains, plan, scratch) > hurdle[stream]:
            for line in range(len(plan)):
                plans[count, line] = plan[line]
            costs[count] = parcels(table, stream, plan)
            count += 1
    return plans[:count], costs[:count]


class FluidProblem:
    """One table's problem, to be solved for any demand and stock. ``bonus`` is by option."""

    def __init__(self, table: StreamTable, bonus: Floats | float = 0.0) -> None:
        self._table, self._room = table, table.records.plan_scratch()
        self._gain = table.reward + table.leftover_cost[table.point] * table.units + bonus
        self._highs: Any = highspy.Highs()
        highs = self._highs
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("dual_feasibility_tolerance", _TOLERANCE)
        self._rows = np.arange(len(table.rows) + len(table.stock), dtype=np.int32)
        self._floor = np.full(len(self._rows), -np.inf)
        highs.addRows(len(self._rows), self._floor, -self._floor, 0, [], [], [])
        self._baskets = np.flatnonzero(lines_by_stream(table) > 1)
        self._plans = np.empty((0, max(len(self._room[1]), 1)), dtype=np.int64)  # the columns
        self._known: set[bytes] = set()
        in_baskets = table.offered[np.isin(table.stream_of[table.offered], self._baskets)]
        self._single = np.setdiff1d(np.arange(len(table.options)), in_baskets)
        plans = np.full((len(self._single), self._plans.shape[1]), NONE)
        plans[:, 0] = self._single
        self._add(plans, np.zeros(len(plans)))

    def _add(self, plans: Ints, parcel_cost: Floats) -> None:
        table, count, used = self._table, len(plans), plans != NONE
        gain = ((self._gain[plans] * used).sum(axis=1) - parcel_cost) / table.money_scale
        stream, always = table.stream_of[plans.max(axis=1)], np.ones(count, dtype=bool)
        present = np.column_stack([always, used])
        rows = np.column_stack([stream, len(table.rows) + table.point[plans]])[present]
        entries = np.column_stack([always, table.units[plans]])[present].astype(float)
        starts = np.append(0, present.sum(axis=1).cumsum()[:-1])
        limits = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(count, -gain, *limits, len(rows), starts, rows, entries)
        self._plans = np.vstack([self._plans, plans])

    def fix(self, options: Ints, mass: Floats) -> None:
        """Hold the mass of some options that are taken at once."""
        columns = np.searchsorted(self._single, options).astype(np.int32)
        self._highs.changeColsBounds(len(columns), columns, mass, mass)

    def solve(self, demand: Floats, stock: Ints) -> float:
        """The best profit, with ``demand`` by stream."""
        table, highs = self._table, self._highs
        highs.changeRowsBounds(len(self._rows), self._rows, self._floor, np.append(demand, stock))
        while True:
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                highs.clearSolver()  # a basis that has gone bad
                highs.run()
                if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                    raise RuntimeError(f"HiGHS did not solve the fluid problem: {status.name}")
            if not (len(self._baskets) and self._generate()):
                gain = -highs.getObjectiveValue() * table.money_scale
                return float(gain - table.leftover_cost @ stock)

    def _generate(self) -> bool:
        """Add the plans that would gain. Returns whether there were any."""
        table = self._table
        by_stream, by_point = self.prices()
        surplus = self._gain - by_point[table.point] * table.units
        hurdle = by_stream.clip(0) + 2 * _TOLERANCE * table.money_scale
        plans, costs = _gainful_plans(table.records, self._baskets, surplus, hurdle, self._room)
        new = [row for row, plan in enumerate(plans) if plan.tobytes() not in self._known]
        if new:
            self._known.update(plan.tobytes() for plan in plans)
            self._add(plans[new], costs[new])
        return bool(new)

    def prices(self) -> tuple[Floats, Floats]:
        """What one more arrival of each stream adds, and one more unit that a point may sell."""
        duals = np.array(self._highs.getSolution().row_dual) * -self._table.money_scale
        return duals[: len(self._table.rows)], duals[len(self._table.rows) :]

    def masses(self) -> Floats:
        """By option, the mass of the solution's plans that hold it."""
        mass = np.repeat(self._highs.getSolution().col_value, self._plans.shape[1])
        return np.bincount(self._plans.ravel() + 1, mass, len(self._gain) + 1)[1:].astype(float)
