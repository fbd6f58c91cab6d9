"""Rates that are constant on equal slices of the season, and the choice of how many.

A model is scored by its quasi-likelihood BIC,

    sum over locations and slices of (n log m - m) / φ  -  (parameters / 2) log(orders),

where n counts a slice's units and m is their fitted mean. The dispersion φ is 1 for Poisson
sales of single units. It keeps a bulk order or a noisy day from passing for a change of rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from omnigym.arrays import Floats
from omnigym.orders.counted_orders import Orders

MOST_SLICES = 53
_FEWEST_ORDERS = 10  # for a pattern of a location's own
_FEWEST_DAYS = 4  # a shorter season may be cut within its days


class Counter:
    """Counts units on slices. An order with a date alone is spread evenly over its day."""

    def __init__(self, orders: Orders) -> None:
        self.days = orders.period.days
        self.locations = len(orders.names)
        self._stride = self.days + 1  # all locations' seasons lie end to end on one axis
        at = orders.location * self._stride + orders.day
        spread = orders.width > 0
        self._instants, self._before = _running_sum(at[~spread], orders.quantity[~spread])
        density = orders.quantity[spread] / orders.width[spread]
        knots, slopes = _running_sum(
            np.concatenate([[-1], at[spread], (at + orders.width)[spread]]),
            np.concatenate([[0], density, -density]),
        )
        self._ramp = knots, np.append(0, np.cumsum(slopes[1:-1] * np.diff(knots)))
        within_days = self.days < _FEWEST_DAYS and not spread.any()
        self.finest = 24 if within_days else int(np.clip(self.days, 1, 2000))

    def __call__(self, slices: int) -> Floats:
        """``(locations, slices)``: the units in each."""
        starts = np.arange(self.locations)[:, None] * self._stride
        edges = starts + np.arange(slices + 1) * self.days / slices
        before = self._before[np.searchsorted(self._instants, edges)]
        return np.diff(before + np.interp(edges, *self._ramp)).round(6).clip(0)


def _running_sum(at: Floats, weights: np.ndarray) -> tuple[Floats, Floats]:
    """The distinct values of ``at``, and the weight before each, then the total."""
    points, which = np.unique(at, return_inverse=True)
    return points, np.append(0, np.cumsum(np.bincount(which, weights, len(points))))


@dataclass(frozen=True)
class Rates:
    """Each location's units a day, slice by slice, and the daily units they were fitted to."""

    values: list[Floats]
    observed: Floats  # (locations, bins): units in equal bins, which are days as a rule
    days: float

    @property
    def expected(self) -> Floats:
        """The fitted mean of ``observed``."""
        edges = np.linspace(0, 1, self.observed.shape[1] + 1)
        rows = [
            np.interp(edges, np.linspace(0, 1, len(rate) + 1), np.append(0, rate.cumsum()))
            / len(rate)
            for rate in self.values
        ]
        return np.diff(rows) * self.days


def fit_rates(orders: Orders, slices: int | None = None) -> Rates:
    """Fit every location. With ``slices``, each gets its own rate on that many."""
    count = Counter(orders)
    observed = count(count.finest)
    if slices is not None:
        means = list(count(slices))
    else:
        number = orders.totals()
        dispersion = _dispersion(orders, observed)
        counts = [count(k) for k in range(1, min(count.finest, MOST_SLICES) + 1)]
        means = []
        for group in (slice(0, 1), slice(1, None)):  # online, then the stores
            models = [_best_shapes(n[group], dispersion[group], number[group]) for n in counts]
            means += max(models, key=lambda model: round(model[0], 6))[1]
    return Rates([mean * len(mean) / count.days for mean in means], observed, count.days)


def _dispersion(orders: Orders, observed: Floats) -> Floats:
    """The larger of what the orders' sizes imply, and of the change from one day to the next."""
    units = orders.totals(orders.quantity).clip(1)
    from_sizes = orders.totals(orders.quantity.astype(float) ** 2) / units
    pairs = (observed[:, 1:] + observed[:, :-1]).sum(axis=1).clip(1)
    from_days = (np.diff(observed) ** 2).sum(axis=1) / pairs
    return np.maximum(from_sizes, from_days if observed.shape[1] >= 7 else 1).clip(1)


def _best_shapes(counts: Floats, dispersion: Floats, orders: Floats) -> tuple[float, list[Floats]]:
    """The BIC above constant rates, and the means, with each location on its best pattern.

    A location keeps a constant rate or has a pattern of its own. Stores may also share one,
    which lets those with few sales borrow from the rest.
    """
    slices = counts.shape[1]
    units = counts.sum(axis=1, keepdims=True)

    def gain(means: Floats) -> Floats:
        ratio = np.divide(means * slices, units, out=np.ones_like(means), where=units > 0)
        return xlogy(counts, ratio).sum(axis=1) / dispersion

    def penalty(number: Floats) -> Floats:
        return (slices - 1) / 2 * np.log(np.maximum(number, 20))

    # Among many stores, some look special by chance.
    own = gain(counts) - penalty(orders) - np.log(len(orders))
    own[orders < _FEWEST_ORDERS] = -np.inf
    pattern = (counts / dispersion[:, None]).sum(axis=0)
    shared = units * pattern / (pattern.sum() or 1)
    models = []
    for usual, merit, cost in (
        (units, np.zeros(len(units)), 0.0),
        (shared, gain(shared), float(penalty(orders.sum()))),
    ):
        means = [counts[at] if own[at] > merit[at] + 1e-9 else usual[at] for at in range(len(own))]
        models.append((float(np.maximum(own, merit).sum()) - cost, means))
    return max(models, key=lambda model: round(model[0], 6))
