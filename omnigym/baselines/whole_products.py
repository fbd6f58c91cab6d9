"""``bid-price`` where products are small: one subproblem for each, with all its locations.

A product then serves each of its lines from its best location, or not at all. What a basket's line
earns depends on the other products: on whether they would share its parcel, or complete its bundle.
At first that is the relaxation's charge. Then the policy is played, and each line is paid what it
adds to the best plan in a sample of the stocks that were seen. A few rounds of that settle it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines.forecast import at_forecast
from omnigym.baselines.worth import Position, Room, Worth, choose, fill_gains, make_room
from omnigym.envs.seasons import Seasons
from omnigym.envs.simulator.arrivals import draw_keys
from omnigym.exact.bounds.fluid import lines_by_stream
from omnigym.exact.bounds.prices import Prices
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.lattice import Lattice
from omnigym.exact.runge_kutta import NODE, STAGES, finish_stage
from omnigym.jit import lean_kernel
from omnigym.model.demand import Demand
from omnigym.model.table import NONE, StreamTable
from omnigym.model.transition import Records, best_plan, can_serve
from omnigym.progress import Progress

_ARRIVALS_PER_STEP = 0.5
_SAMPLES = 12  # of the other products' stocks, in each interval of time
_ROUNDS = 4  # each renews half of the samples
_STORAGE = 75  # the work that keeping one value counts as, so that memory is limited too
_SEASONS = 256  # played in each round


def _lattices(table: StreamTable) -> list[Lattice]:
    return [Lattice(top) for top in table.stock.reshape(table.num_products, -1)]


def _in_basket(table: StreamTable) -> Array:
    """By option, whether it is offered beside other products."""
    offered = np.isin(np.arange(len(table.options)), table.offered)
    return offered & (lines_by_stream(table) > 1)[table.stream_of]


def work(relaxation: Relaxation) -> float:
    """Roughly, the innermost steps of ``solve_products``."""
    table, intervals = relaxation.table, len(relaxation.times)
    in_basket, lines = _in_basket(table), lines_by_stream(table)[table.stream_of]
    offers = np.bincount(
        table.product, np.where(in_basket, _SAMPLES * (_ROUNDS + 1), 1), table.num_products
    )
    steps = intervals + relaxation.means @ relaxation.wants / _ARRIVALS_PER_STEP
    states = np.array([min(lattice.size, 1e18) for lattice in _lattices(table)], dtype=float)
    plans = in_basket @ (3.0**lines + 2.0**lines * table.num_locations) * intervals
    return float(
        states @ (STAGES * offers * steps + _STORAGE * intervals) + plans * _SAMPLES * _ROUNDS / 2
    )


class _Product(NamedTuple):
    """One product's problem. Its options come line by line, and one that is forced comes first."""

    usable: Array  # (options, states): it has the stock, and no forced option comes before it
    back: Ints  # by option: how far back the state that it leaves lies
    forced: Array  # by option
    samples: Ints  # by option: how many of ``pay`` count
    ends: Ints  # by line, of its options
    rates: Floats  # (2, intervals, options), at each interval's ends
    pay: Floats  # (intervals, samples, options)


@lean_kernel
def _drift(
    slope: Floats, values: Floats, product: _Product, interval: int, late: float, room: Floats
) -> None:
    """-dV/dt, a share ``late`` of the way along an interval."""
    size, start = len(values), 0
    best, floor, losses = room[0], room[1], room[2:]
    for state in range(size):
        slope[state] = 0.0
    for end in product.ends:
        ends, samples = product.rates[:, interval, start], product.samples[end - 1]
        rate = (ends[0] * (1 - late) + ends[1] * late) / samples
        for state in range(size):
            forced = product.forced[start] and product.usable[start, state]
            floor[state] = -math.inf if forced else 0.0
        for n in range(start, end):
            for state in range(size):
                loss = math.inf
                if product.usable[n, state]:
                    loss = values[state] - values[state - product.back[n]]
                losses[n - start, state] = loss
        for sample in range(samples):
            for n in range(start, end):
                pay, lost = product.pay[interval, sample, n], losses[n - start]
                so_far = best if n > start else floor
                for state in range(size):
                    best[state] = max(so_far[state], pay - lost[state])
            for state in range(size):
                slope[state] += rate * best[state]
        start = end


@lean_kernel
def _sweep(values: Floats, product: _Product, widths: Floats, steps: Ints, room: Floats) -> None:
    """Fill in V by time and state. Every row comes holding the terminal values."""
    stage, slope, total = room[0], room[1], room[2]
    for interval in range(len(widths) - 1, -1, -1):
        now, count = values[interval], steps[interval]
        for state in range(len(now)):
            now[state] = stage[state] = values[interval + 1, state]
        for step in range(count):
            for k in range(STAGES):
                _drift(slope, stage, product, interval, 1 - (step + NODE[k] / 2) / count, room[3:])
                finish_stage(k, widths[interval] / count, now, slope, stage, total)


def _solve(relaxation: Relaxation, pay: Floats) -> Worth:
    """``pay`` is by interval, sample and option."""
    table, ties, grid = relaxation.table, relaxation.couplings, relaxation.fine
    lattices, widths, found = _lattices(table), np.diff(grid.times), []
    samples = np.where(_in_basket(table), _SAMPLES, 1)
    for product, lattice in enumerate(lattices):
        own = np.flatnonzero(table.product == product)
        location, units, forced = table.location[own], table.units[own], ties.forced[own]
        _, first, line, sizes = np.unique(ties.line[own], True, True, True)
        stock = dict(
            enumerate(lattice.stock(np.arange(lattice.size)).T, product * len(lattice.top))
        )
        offers = table.records.options[own].view(np.recarray)
        usable = np.array([can_serve.py_func(offer, stock) for offer in offers])  # type: ignore[attr-defined]
        usable = usable.reshape(len(own), lattice.size).astype(bool)
        usable &= forced[:, None] | ~(usable & forced[:, None])[first[line]]
        options = usable, lattice.strides[location] * units, forced, samples[own], sizes.cumsum()
        problem = _Product(*options, grid.rates.take(table.stream_of[own], 2), pay.take(own, 2))
        peak = grid.rates[..., len(table.rows) + product].max(axis=0) * widths
        steps = np.ceil(peak / _ARRIVALS_PER_STEP).astype(np.int64).clip(1)
        terminal = lattice.terminal_values(table.leftover_cost.reshape(len(lattices), -1)[product])
        found.append(np.tile(terminal, (len(grid.times), 1)))
        _sweep(found[-1], problem, widths, steps, np.empty((table.num_locations + 5, lattice.size)))
    sizes = np.array([lattice.size for lattice in lattices])
    strides = np.concatenate([lattice.strides for lattice in lattices])
    values = np.hstack(found).reshape(1, len(grid.times), -1, 1)
    return Worth(values, grid.times, sizes.cumsum() - sizes, strides, table.num_locations, 1.0)


def _at(worth: Worth, time: Floats) -> Position:
    return Position.of(worth, time, [], np.empty((len(time), 0)))


def _stocks_seen(
    table: StreamTable, worth: Worth, times: Floats, generator: np.random.Generator
) -> Ints:
    """Play some seasons. Returns the stock at the decision that came next after each time."""
    seasons, running = Seasons(table, _SEASONS, accounts=False), np.ones(_SEASONS, dtype=bool)
    seasons.seed(draw_keys(generator, _SEASONS))
    seasons.begin()
    seen, when = [table.stock[None]], [np.zeros(1)]
    while running.any():
        stock, streams = seasons.stock.astype(np.int64), seasons.pending
        seen.append(stock[running & (streams != NONE)])
        when.append(seasons.time[running & (streams != NONE)])
        seasons.step(choose(table, worth, _at(worth, seasons.time), streams, stock))
        running &= ~seasons.terminated
    order = np.argsort(time := np.concatenate(when))
    return np.concatenate(seen)[order[np.searchsorted(time[order][:-1], times)]]


@lean_kernel
def _contributions(
    table: Records, worth: Worth, at: Position, stock: Ints, room: Room, spare: Floats, pay: Floats
) -> None:
    """For each stock, what each offer of a basket adds to the best plan of the other lines."""
    gains, plan, scratch, _ = room
    for row in range(len(stock)):
        for stream, own in enumerate(table.streams):
            if own.lines_stop - own.lines_start < 2:
                continue
            fill_gains(table, worth, at, row, stream, stock[row], room)
            bonus = 1.0  # more than serving a line could lose, so that it is served
            for offer in range(own.stop - own.start):
                bonus += abs(gains[offer]) if gains[offer] > -math.inf else 0.0
            for cost in table.parcel_cost[stream]:
                bonus += cost
            for line in table.lines[own.lines_start : own.lines_stop]:
                for option in range(own.start, own.stop):
                    inside = line.start <= option < line.stop
                    spare[option - own.start] = -math.inf if inside else gains[option - own.start]
                without = best_plan(table, stream, spare, plan, scratch)
                for option in range(line.start, line.stop):
                    spare[option - own.start] = bonus
                    added = best_plan(table, stream, spare, plan, scratch) - without - bonus
                    if own.whole and plan[0] == NONE:  # another line is out of stock
                        added = -math.inf
                    pay[row, option] = table.options[option].reward + added
                    spare[option - own.start] = -math.inf


def solve_products(relaxation: Relaxation, prices: Prices, progress: Progress | None) -> Worth:
    """The worth of units at the relaxation's demand levels."""
    table, times, generator = relaxation.table, relaxation.times, np.random.default_rng(0)
    charge, middle = relaxation.couplings.terms(prices).charge, (times[:-1] + times[1:]) / 2
    knots = np.linspace(0, table.horizon, len(charge))
    charged = np.column_stack([np.interp(middle, knots, column) for column in charge.T])
    pay = np.repeat((table.reward - charged)[:, None], _SAMPLES, axis=1)
    worth, demand, factor = _solve(relaxation, pay), table.demand, relaxation.factor
    known = replace(
        at_forecast(table), demand=Demand(demand.knots, demand.start * factor, demand.end * factor)
    )
    for round_ in range(_ROUNDS if _in_basket(table).any() else 0):
        if progress:
            progress((round_ + 1) / (_ROUNDS + 1))
        fraction = generator.random((len(middle), _SAMPLES // 2))
        time = (times[:-1, None] + np.diff(times)[:, None] * fraction).ravel()
        stock, room = _stocks_seen(known, worth, time, generator), make_room(table)
        fresh = np.tile(table.reward, (len(time), 1))
        _contributions(table.records, worth, _at(worth, time), stock, room, room[0].copy(), fresh)
        pay[:, round_ % 2 :: 2] = fresh.reshape(*fraction.shape, -1)
        worth = _solve(relaxation, pay)
    return worth
