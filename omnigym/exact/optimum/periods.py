"""The Bellman equation set up for each period of the season. At known rates there is one."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.counts import CountCaps, chance_above, count_caps
from omnigym.exact.lattice import Lattice, lattice_of
from omnigym.exact.optimum.bellman import BLOCK, BOX, MOVE, ROW, Equation, aligned_zeros
from omnigym.exact.optimum.dormand_prince import STABLE_ARRIVALS
from omnigym.model.plans import list_plans
from omnigym.model.table import FIRST, OFFERS_START, OFFERS_STOP, StreamTable

_LEAST_RELEVANCE = 1e-3  # so that values are still good at counts that almost never occur


@dataclass(frozen=True, eq=False)
class Period:
    """A stretch of the season with fixed caps on the counts.

    Its lattice has an axis for each level, which holds the cap less the count, and then the stock.
    """

    caps: CountCaps
    number: int

    @cached_property
    def lattice(self) -> Lattice:
        table = self.caps.table
        if not table.levels:
            return lattice_of(table)
        return Lattice(np.append(self.caps.caps[self.number], table.stock))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The lattice with all stock on one axis."""
        return (*self.lattice.shape[: len(self.caps.table.levels)], -1)

    def carried_back(self, later: "Period", values: Floats) -> Floats:
        """This period's part of V on the lattice of the next, which has higher caps."""
        own = tuple(slice(-size, None) for size in self.shape[:-1])
        return values.reshape(later.shape)[own].ravel()

    @cached_property
    def boxes(self) -> Array:
        """The lattice cut into boxes, in order, on axes of their own.

        A box is a range on one axis, with all of the later axes. A count at its cap has no
        next one, so it shares no box with a lower count.
        """
        lattice, table = self.lattice, self.caps.table
        levels, strides = len(table.levels), lattice.strides
        axis = max(int((strides > BLOCK).sum()), levels - 1)
        extent, stride, apart = lattice.shape[axis], int(strides[axis]), int(axis < levels)
        parts = -(-(extent - apart) // (BLOCK // stride))
        cuts = [0] * apart + [
            apart + (extent - apart) * n // max(parts, 1) for n in range(parts + 1)
        ]
        edges = np.arange(0, lattice.size, extent * stride)[:, None] + np.multiply(cuts, stride)
        begin, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        first, last = lattice.stock(begin), lattice.stock(end - 1)
        boxes = np.zeros(len(begin), dtype=BOX)
        boxes["begin"], boxes["size"], boxes["relevance"] = begin, end - begin, 1
        boxes["least"], boxes["most"] = first @ lattice.unit_codes, last @ lattice.unit_codes
        if levels:
            caps = lattice.top[:levels]
            boxes["seen"][:, :levels] = table.levels.shape + (caps - first[:, :levels])
            boxes["up"][:, :levels] = strides[:levels] * (first[:, :levels] > 0)
            boxes["relevance"] = self._relevance(caps - last[:, :levels])
        outer = [size for size in lattice.shape[:axis] if size > 1]
        return boxes.reshape(*outer, len(cuts) - 1)

    def _relevance(self, counts: Ints) -> Floats:
        """An error matters as far as its counts are reached: the root of the chance of that."""
        levels, chance = self.caps.table.levels, np.ones(len(counts))
        for level, expected in enumerate(levels.expected(self.caps.times[self.number + 1])):
            below = np.arange(self.lattice.top[level])
            chance *= np.append(1, chance_above(below, levels.shape[level], expected))[
                counts[:, level]
            ]
        return np.sqrt(chance).clip(_LEAST_RELEVANCE)

    @cached_property
    def equation(self) -> Equation:
        table, lattice = self.caps.table, self.lattice
        levels, plans = len(table.levels), list_plans(table)
        takes = np.zeros((len(plans.takes) + 1, len(lattice.top)), dtype=np.int64)
        takes[:-1, levels:], takes[-1] = plans.takes, lattice.top + 1
        moves = np.zeros(len(takes), dtype=MOVE)
        moves["back"], moves["need"] = takes @ lattice.strides, lattice.code(takes)
        moves["reward"][:-1] = plans.reward

        order = np.argsort(table.levels.of_stream, kind="stable")
        groups = np.searchsorted(table.levels.of_stream[order], np.arange(-1, levels + 1))
        rows, listed = np.empty(len(order), dtype=ROW), plans.rows[order]
        rows["first"], rows["column"] = listed[:, FIRST] % len(moves), order
        rows["start"], rows["stop"] = listed[:, OFFERS_START], listed[:, OFFERS_STOP]

        inside = lattice.stock(np.arange(min(BLOCK, lattice.size)))
        fewer = np.ascontiguousarray(inside[:, :levels].T, dtype=float)
        codes = aligned_zeros(len(inside), np.int64)
        codes[:] = inside @ lattice.unit_codes
        return Equation(rows, groups, moves, lattice.spare, codes, fewer, *self._demand())

    def _demand(self) -> tuple[Floats, Floats, Floats]:
        """The equation's knots, rates and expected counts."""
        demand, levels = self.caps.table.demand, self.caps.table.levels
        knots = demand.knots
        start = np.hstack([demand.start, levels.demand.start])
        rise = (np.hstack([demand.end, levels.demand.end]) - start) / np.diff(knots)[:, None]
        if not levels:
            return knots, np.stack([start, rise], axis=1), np.empty((len(start), 0))
        early, late = self.caps.times[self.number : self.number + 2]
        own = np.concatenate([[early], knots[(knots > early) & (knots < late)], [late]])
        segment = np.searchsorted(knots, own[:-1], side="right") - 1
        start = start[segment] + rise[segment] * (own[:-1] - knots[segment])[:, None]
        rates = np.stack([start, rise[segment]], axis=1)
        return own, rates, levels.shape + levels.expected(own[:-1])

    @cached_property
    def longest(self) -> Floats:
        """By segment, the longest step that is stable."""
        table, width = self.caps.table, np.diff(self.equation.knots)
        rates = self.equation.rates[:, :, : len(table.streams)]
        start, rise = (
            (rates * self.caps.peak_factors[self.number] if table.levels else rates).sum(2).T
        )
        peak = start + np.maximum(rise, 0) * width
        return np.divide(STABLE_ARRIVALS, peak, out=width, where=peak > 0)


@lru_cache(maxsize=8)
def periods_of(table: StreamTable, tail: float) -> tuple[Period, ...]:
    """A scenario's periods in order, with caps that a season passes with probability ``tail``."""
    caps = count_caps(table, tail)
    return tuple(Period(caps, number) for number in range(len(caps.caps)))
