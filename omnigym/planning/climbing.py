"""Local search over stocks, for values that cannot be had for a whole lattice at once."""

import itertools
from collections.abc import Callable

import numpy as np

from omnigym.arrays import Floats, Ints

Objective = Callable[[Ints], Floats]  # from stocks ``(batch, locations)`` to their values

_PARTNERS = 4  # the locations with most stock, which trade units with each other


def _single_moves(stock: Ints) -> Ints:
    """A unit more or less at one location, or moved between it and the one with most stock."""
    unit = np.eye(len(stock), dtype=np.int64)
    hub = 0 if stock[0] else stock.argmax()
    moves = np.vstack([unit, np.delete(unit - unit[hub], hub, axis=0)])
    return np.vstack([moves, -moves])


def _wider_moves(stock: Ints) -> Ints:
    """Trades among the largest stores, and two units of the warehouse for one or two of theirs."""
    unit = np.eye(len(stock), dtype=np.int64)
    largest = unit[1 + np.argsort(-stock[1:], kind="stable")[:_PARTNERS]]
    moves = [one - other for one, other in itertools.combinations(largest, 2)]
    moves += [one - 2 * unit[0] for one in largest]
    pairs = itertools.combinations_with_replacement(largest, 2)
    moves += [one + other - 2 * unit[0] for one, other in pairs]
    return np.vstack([moves, np.negative(moves)])


def _strides(moves: Ints) -> Ints:
    """Bolder steps from improving ``moves``, best first: several at once, or the best repeated."""
    counts = np.unique(np.geomspace(1, len(moves), 8).round().astype(int))
    together = moves.cumsum(axis=0)[counts - 1]
    return np.vstack([together, 2 * together[-1], 2 * moves[0], 4 * moves[0], 16 * moves[0]])


def climb(
    objective: Objective, starts: Ints, tie: float, tick: Callable[[], None] = lambda: None
) -> tuple[Ints, float]:
    """From the best of ``starts``, move until no neighbour is better by more than ``tie``.

    The warehouse stays empty if it is in the starts, and otherwise keeps at least one unit.
    ``tick`` is called after each batch of values.
    """
    known: dict[bytes, float] = {}
    pooled = starts[0, 0] == 0

    def values(stocks: Ints) -> Floats:
        allowed = (stocks >= 0).all(axis=1) & ((stocks[:, 0] == 0) == pooled)
        new = {row.tobytes(): row for row in stocks[allowed] if row.tobytes() not in known}
        if new:
            known.update(zip(new, objective(np.array(list(new.values()))), strict=True))
            tick()
        return np.array([known.get(row.tobytes(), -np.inf) for row in stocks])

    stock = starts[values(starts).argmax()]
    while True:
        value = known[stock.tobytes()]
        for neighbourhood in (_single_moves, _wider_moves):
            moves = neighbourhood(stock)
            gains = values(stock + moves) - value
            if gains.max() > tie:
                break
        else:
            return stock, float(value)
        candidates = stock + _strides(moves[np.argsort(-gains)[: (gains > tie).sum()]])
        stock = candidates[values(candidates).argmax()]
