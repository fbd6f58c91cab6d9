"""The Lagrangian bound: search for prices, solve the subproblems, and average over any levels."""

import math

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats
from omnigym.exact.bounds.hindsight import fluid_bound
from omnigym.exact.bounds.level_cells import cut_levels
from omnigym.exact.bounds.prices import Prices
from omnigym.exact.bounds.relaxation import Relaxation, SignalKind
from omnigym.exact.bounds.season_prices import SeasonPrices
from omnigym.exact.bounds.shortfall import lower_limit
from omnigym.exact.bounds.signal import Signal
from omnigym.model.table import StreamTable
from omnigym.progress import Progress, part_of

_ROUNDINGS = (0.02, 0.004, 0.001)  # as shares of the money scale
_SIGNAL_ROUNDING = 0.003
_EVALUATIONS = 60
_CELLS = (1, 8, 6)  # along each hidden level, by their number
_SEASON_WORK, _FEWEST_SEASONS, _MOST_SEASONS = 1.2e7, 60, 1000
_INTERPOLATION = 0.01  # the share of the shortfall given up, as V is interpolated in time


def _search(relaxation: Relaxation, progress: Progress) -> Prices:
    """Prices that depend on time alone."""
    prices = relaxation.fluid_prices()
    roundings = _ROUNDINGS[: 3 if relaxation.is_detailed else 2]
    for turn, rounding in enumerate(roundings):
        report = part_of(progress, turn / len(roundings), (turn + 1) / len(roundings))
        prices = relaxation.improve(prices, Signal.none, rounding, _EVALUATIONS, report)
    return prices


def _cells(relaxation: Relaxation, kind: SignalKind) -> Floats:
    return np.array([len(kind(mean).values) for mean in relaxation.means @ relaxation.wants])


def _signal_work(relaxation: Relaxation) -> float:
    table, arrivals = relaxation.table, relaxation.means @ relaxation.wants
    stock = table.stock.reshape(table.num_products, -1).sum(axis=1)
    crowding = max(len(table.options) / len(table.stock) / 4, 1)
    return float((stock * _cells(relaxation, Signal.counted)) @ arrivals * crowding)


def _seasons(relaxation: Relaxation) -> int:
    """How many seasons to price one by one: none without baskets, or if it would be slow."""
    table = relaxation.table
    work = relaxation.means[table.stream_of] @ (table.stock[table.point] + 8) + 1
    if not relaxation.couplings.has_baskets or work * _FEWEST_SEASONS > limits.MAX_SEASON_WORK:
        return 0
    return int(np.clip(_SEASON_WORK / work, _FEWEST_SEASONS, _MOST_SEASONS))


def _tighten(
    relaxation: Relaxation,
    prices: Prices,
    bound: float,
    follow_signal: bool,
    seasons: int,
    generator: np.random.Generator,
    progress: Progress,
) -> tuple[float, Floats]:
    """A bound that is no higher, and the shortfalls from it in a sample of seasons."""
    table, kind = relaxation.table, Signal.none
    if follow_signal and prices.level.any():
        report = part_of(progress, 0, 0.4 if seasons else 0.8)
        tilted = relaxation.improve(prices, Signal.coarse, _SIGNAL_ROUNDING, _EVALUATIONS, report)
        if (lower := relaxation.bound(tilted, Signal.counted)) < bound:
            prices, kind, bound = tilted, Signal.counted, lower
    peak = relaxation.fine.rates[..., len(table.rows) :].max() * table.horizon
    intervals = 10 * max(math.ceil(peak / 10), 8)  # a product's arrivals are at most one in each
    states = (table.stock + 1).reshape(table.num_products, -1).sum(axis=1)
    times = intervals + len(table.demand.knots)
    if not seasons or states @ _cells(relaxation, kind) * times > limits.MAX_KEPT_VALUES:
        return bound, np.zeros(seasons)
    priced = SeasonPrices(relaxation, prices, kind, intervals)
    return priced.bound, priced.sample(seasons, generator, part_of(progress, 0.5, 1))


def _cutting_error(
    table: StreamTable, chances: Floats, bounds: Floats, progress: Progress
) -> float:
    """What to add for taking each cell of the levels at its mean.

    Where the bound is concave in the levels that overstates its average, and nothing is needed.
    So each block of cells is compared with one cell twice as wide. Wherever the finer cut gave
    more, twice the difference is added: six times the error that a parabola would have.
    """
    half, axes = _CELLS[len(table.levels)] // 2, len(table.levels)
    blocks = (chances * bounds).reshape((half, 2) * axes).sum(axis=tuple(range(1, 2 * axes, 2)))
    total = 0.0
    for cell, (chance, levels) in enumerate(zip(*cut_levels(table.levels, half), strict=True)):
        relaxation = Relaxation(table, levels)
        report = part_of(progress, cell / blocks.size, (cell + 1) / blocks.size)
        prices = _search(relaxation, report)
        total += 2 * max(blocks.flat[cell] - chance * relaxation.bound(prices, Signal.none), 0)
    return total


def lagrangian_bound(table: StreamTable, progress: Progress) -> float:
    """The bound. Under uncertainty it is that of a policy which is told the levels."""
    chances, cells = cut_levels(table.levels, _CELLS[len(table.levels)])
    forecast, generator = Relaxation(table), np.random.default_rng(0)
    follow_signal = _signal_work(forecast) * len(cells) <= limits.MAX_SIGNAL_WORK * min(
        len(cells), 2
    )
    seasons = generator.multinomial(_seasons(forecast), chances / chances.sum())
    plain, tight = np.empty((2, len(cells)))
    size, sample = (0.9 if table.levels else 1) / len(cells), []
    for cell, levels in enumerate(cells):
        relaxation = Relaxation(table, levels) if table.levels else forecast
        prices = _search(relaxation, part_of(progress, cell * size, (cell + 0.25) * size))
        plain[cell] = relaxation.bound(prices, Signal.none)
        report = part_of(progress, (cell + 0.25) * size, (cell + 1) * size)
        effort = follow_signal, seasons[cell], generator
        tight[cell], shortfalls = _tighten(relaxation, prices, plain[cell], *effort, report)
        sample.append(shortfalls)
    bound = chances @ tight - (1 - _INTERPOLATION) * lower_limit(np.concatenate(sample))
    if table.levels:
        bound += _cutting_error(table, chances, plain, part_of(progress, 0.9, 1))
    return min(float(bound), fluid_bound(table))
