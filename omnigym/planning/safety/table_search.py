"""The search for the best entries of a safety-stock table.

It is a pattern search from coarse to fine. It shifts safety stocks and priorities for the whole
season, then for each half, and so on down to single periods and single units: first for all stores
together, then for each. It starts over until a round gains next to nothing. A limit on its
work, not on time, keeps its result reproducible.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.exact.optimum.solution import gross_takings
from omnigym.model.table import StreamTable
from omnigym.planning.safety.routing import Entries
from omnigym.planning.safety.table_trials import Trial
from omnigym.progress import Progress

_ENOUGH = 1e-4  # of the gross takings: a round that gains less is the last
_ALL_RANKS = 5  # up to this many stores, each tries every rank in the order of priority


def improve(trial: Trial, budget: float, progress: Progress | None) -> Entries:
    """The best entries that ``budget`` units of the trial's work lead to from its present ones."""
    table, tried = trial.table, set[int]()
    periods, stores = trial.entries.levels.shape

    def attempt(candidate: Entries) -> bool:
        key = hash((candidate.levels.tobytes(), candidate.order.tobytes()))
        if key in tried or trial.work > budget:
            return False
        tried.add(key)
        if progress:
            progress(trial.work / budget)
        if adopted := trial.adopt_if_better(candidate):
            tried.clear()
        return adopted

    spread = _spread(table, trial.edges)
    depths = 1 + int(np.ceil(np.log2(max(periods, spread.max() / 2, 1))))
    together, each = [slice(None)], [slice(store, store + 1) for store in range(stores)]
    while True:
        before = trial.gained
        for groups, depth in itertools.product((together, each), range(depths)):
            step = np.rint(spread / 2 ** (depth + 1)).clip(1).astype(np.int64)
            for span, group in itertools.product(_spans(periods, 2**depth), groups):
                if trial.work > budget:
                    return trial.entries
                for sign in (1, -1):
                    while attempt(_shifted(trial.entries, (span, group), sign * step, table.stock)):
                        pass
                for ranks in _shifts(stores) if groups is each else ():
                    attempt(_moved(trial.entries, span, group.start, ranks))
        if trial.gained - before <= _ENOUGH * gross_takings(table):
            return trial.entries


def _spread(table: StreamTable, edges: Floats) -> Floats:
    """``(periods, stores)``: roughly the deviation of the walk-ins to come, the scale of a step."""
    mean = table.own_demand.remaining((edges[:-1] + edges[1:]) / 2)[:, 1:]
    return np.sqrt(mean + mean**2 / min(table.levels.shape, default=np.inf))


def _spans(periods: int, count: int) -> list[slice]:
    cuts = np.unique(np.linspace(0, periods, count + 1).round().astype(int)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def _shifts(stores: int) -> Iterator[int]:
    """How far a store tries to move in the order of priority."""
    far = range(1, stores) if stores <= _ALL_RANKS else (1, stores // 3)
    return (sign * ranks for ranks in far for sign in (-1, 1))


def _shifted(entries: Entries, block: tuple[slice, slice], step: Ints, stock: Ints) -> Entries:
    levels = entries.levels.copy()
    levels[block] += step[block]
    return entries._replace(levels=levels.clip(0, stock[1:]))


def _moved(entries: Entries, span: slice, store: int, ranks: int) -> Entries:
    rank = entries.order.argsort(axis=1).astype(float)
    rank[span, store] += ranks + np.sign(ranks) / 2
    return entries._replace(order=rank.argsort(axis=1))
