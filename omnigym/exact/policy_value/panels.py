"""A stochastic policy's action probabilities, as parabolas on adaptive panels of time."""

from collections.abc import Callable

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.policy_value.decisions import Decisions, Pieces
from omnigym.exact.policy_value.switches import NotExactError

_PANELS = 2**15  # to begin with, over all decisions
_FEWEST, _MOST = 4, 256  # for each decision
_NARROWEST = 2.0**-21
_MOST_PANELS = 8_000_000


def fit_panels(
    decisions: Decisions, probabilities: Callable[[Array, Array], Floats], slack: float, seed: int
) -> Pieces:
    """Halve each panel until its parabola misses by at most ``slack``, in probability times time.

    ``seed`` shifts the first panels' edges, so that two fits are independent checks of each other.
    """

    def ask(decision: Ints, passed: Floats) -> Floats:
        return decisions.ask(probabilities, decision, passed)[:, 1:]

    count = int(np.clip(_PANELS // len(decisions), _FEWEST, _MOST))
    shifts = np.random.default_rng(seed).uniform(-0.4, 0.4, (len(decisions), count + 1))
    cuts = (np.arange(count + 1) + shifts) / count
    cuts[:, 0], cuts[:, -1] = 0, 1
    at_cuts = ask(np.repeat(np.arange(len(decisions)), count + 1), cuts.ravel())
    at_cuts = at_cuts.reshape(len(decisions), count + 1, -1)
    decision = np.repeat(np.arange(len(decisions)), count)
    begin, end = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    first, last = (part.reshape(len(decision), -1) for part in (at_cuts[:, :-1], at_cuts[:, 1:]))
    middle = ask(decision, (begin + end) / 2)
    done: list[Pieces] = []
    while len(decision):
        centre = (begin + end) / 2
        early, late = ask(decision, (begin + centre) / 2), ask(decision, (centre + end) / 2)
        miss = np.abs(early - (3 * first + 6 * middle - last) / 8)
        miss += np.abs(late - (3 * last + 6 * middle - first) / 8)
        fits = (miss.max(axis=1) * (end - begin) <= slack) | (end - begin <= _NARROWEST)
        left = decision, begin, centre, first, early, middle
        right = decision, centre, end, middle, late, last
        halves = [np.concatenate(pair) for pair in zip(left, right, strict=True)]
        fits = np.tile(fits, 2)
        done.append(_pieces(*(part[fits] for part in halves)))
        decision, begin, end, first, middle, last = (part[~fits] for part in halves)
        if sum(len(part.action) for part in done) + first.size > _MOST_PANELS:
            raise NotExactError("its probabilities change too often")
    return Pieces(*(np.concatenate([vars(p)[name] for p in done]) for name in vars(done[0])))


def _pieces(decision: Ints, begin: Floats, end: Floats, *weights: Floats) -> Pieces:
    panel, action = np.sum(weights, axis=0).nonzero()
    spans = np.column_stack([begin[panel], end[panel], *(w[panel, action] for w in weights)])
    return Pieces(decision[panel], action + 1, spans)
