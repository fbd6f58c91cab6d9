"""Bounds that know the demand in advance, and solve the fluid problem for it."""

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Floats
from omnigym.exact.bounds.fluid import FluidProblem, unavoidable
from omnigym.exact.bounds.level_cells import cut_levels, draw_levels
from omnigym.exact.newsvendor import expected_sales
from omnigym.model.table import StreamTable
from omnigym.progress import Progress

_SEASONS = 400
_STANDARD_ERRORS = 3
_CELLS = 8  # of each hidden level


def _best(table: StreamTable, problem: FluidProblem, counts: Floats) -> float:
    options = unavoidable(table)
    room = table.stock[table.point[options]] // table.units[options]
    problem.fix(options, np.minimum(counts[table.stream_of[options]], room))
    return problem.solve(counts, table.stock)


def best_in_hindsight(table: StreamTable, counts: ArrayLike) -> float:
    """The most that one season with these arrival counts, by stream, could have earned.

    It ignores the arrivals' order, and may serve part of an order for several units. Where all
    want one, a policy that knew them attains it, unless that would mean turning away an arrival
    that is served at once, such as a walk-in worth less than an order.
    """
    return _best(table, FluidProblem(table), np.asarray(counts, dtype=float))


def at_mean(table: StreamTable, demand: Floats) -> tuple[float, FluidProblem]:
    """The fluid bound for Poisson counts with these means, and the solved problem."""
    problem, options = FluidProblem(table), unavoidable(table)
    room = table.stock[table.point[options]] // table.units[options]
    mean = demand[table.stream_of[options]]
    problem.fix(options, expected_sales(room, mean).clip(0, np.minimum(room, mean)))
    return problem.solve(demand, table.stock), problem


def fluid_bound(table: StreamTable) -> float:
    """The fluid problem with every count at its mean.

    Under uncertainty it is averaged over cells of the levels. The problem's value is concave in
    the demand, so taking each cell at its mean can only raise the average.
    """
    means = table.demand.cumulative[-1]
    if not table.levels:
        return at_mean(table, means)[0]
    problem, (chances, levels) = FluidProblem(table), cut_levels(table.levels, _CELLS)
    demands = means * table.levels.by_stream(levels)
    return float(chances @ [problem.solve(demand, table.stock) for demand in demands])


def hindsight_bound(table: StreamTable, progress: Progress) -> float:
    """The mean of ``best_in_hindsight`` over sampled seasons, plus three standard errors.

    Under uncertainty each cell of the levels gets its own seasons, by its chance.
    """
    levels, means = table.levels, table.demand.cumulative[-1]
    generator, total, variance = np.random.default_rng(0), 0.0, 0.0
    count = _CELLS // max(len(levels), 1)
    chances, centres = cut_levels(levels, count)
    for cell, (chance, centre) in enumerate(zip(chances, centres, strict=True)):
        size = max(round(_SEASONS * chance * (1 + len(levels))), 30)
        drawn = draw_levels(levels, count, cell, size, generator)
        counts = generator.poisson(means * levels.by_stream(drawn))
        expected = means * levels.by_stream(centre)
        problem = at_mean(table, expected)[1]
        control = (counts - expected) @ problem.prices()[0]  # its mean is zero
        profits = np.empty(size)
        for season in range(size):
            profits[season] = _best(table, problem, counts[season].astype(float))
            progress((cell + (season + 1) / size) / len(chances))
        profits = min(profits, profits - control, key=np.std)
        total += chance * profits.mean()
        variance += chance**2 * profits.var(ddof=1) / size
    return float(total + _STANDARD_ERRORS * variance**0.5)
