"""Control variates: functions of a season's arrival counts that predict its profit."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Floats, Ints
from omnigym.exact.newsvendor import tail
from omnigym.model.observation import wanted_units
from omnigym.model.table import FIRST, NONE, StreamTable

# Where a hidden level's count is cut off, in standard deviations from its mean. Profit is concave
# in the level, and these follow its curve without the heavy tail that a square would have.
_CUTS = np.array([0, -0.6, 0.6, -1.2, 1.2, 2])


def controls(table: StreamTable, arrivals: Ints) -> Floats:
    """A row of controls for each season, less their known means, the most useful first.

    For each kind of stream: the arrivals, and those that the shelf, or half of it, could serve.
    At known rates the square of all arrivals follows. Under uncertainty each level's count comes
    first, cut off at several heights. An assortment adds the units wanted of each product.
    """
    means, levels = table.demand.cumulative[-1], table.levels
    excess = arrivals - means
    of_kind, shelves, expected = _shelves(table)
    served = (
        np.minimum(arrivals, shelf) - mean for shelf, mean in zip(shelves, expected, strict=True)
    )
    columns = [part @ of_kind for part in (excess, *served)]
    if levels:
        counts = arrivals @ (levels.of_stream[:, None] == np.arange(len(levels)))
        mean = levels.demand.cumulative[-1]
        cuts = (mean + _CUTS[:, None] * np.sqrt(mean + mean**2 / levels.shape)).round().clip(0)
        columns[:0] = [
            np.minimum(counts, cut) - _mean_up_to(cut, mean, levels.shape) for cut in cuts
        ]
    else:
        columns.append(excess.sum(axis=1) ** 2 - means.sum())
    if table.is_assortment:
        columns.append(excess @ _units(table))
    return np.column_stack(columns)


def _mean_up_to(cut: Floats, mean: Floats, shape: ArrayLike) -> Floats:
    """E min(N, cut), for N Poisson or negative binomial. N P(N) is the law of 1 + another such."""
    following = np.add(shape, 1)
    below = 1 - tail(cut - 1, mean * (1 + np.reciprocal(shape)), following)
    return np.where(cut > 0, mean * below + cut * tail(cut, mean, shape), 0)


@lru_cache(maxsize=64)
def _shelves(table: StreamTable) -> tuple[Floats, list[Ints], list[Floats]]:
    """Each stream's kind, what its shelf and half of it can serve, and the mean that they do."""
    first, kinds = table.rows[:, FIRST], np.array([stream.kind for stream in table.streams])
    shelf = np.where(first == NONE, 0, table.stock[table.point[first]] // table.units[first])
    shape = np.append(table.levels.shape, np.inf)[table.levels.of_stream]
    shelves, means = [shelf, shelf // 2], table.demand.cumulative[-1]
    # What a sale is worth differs between products, and matters more than their number.
    worth = np.where(table.is_assortment & (first != NONE), table.reward[first], 1)
    of_kind = (kinds[:, None] == np.unique(kinds)) * worth[:, None].astype(float)
    return of_kind, shelves, [_mean_up_to(each, means, shape) for each in shelves]


@lru_cache(maxsize=64)
def _units(table: StreamTable) -> Floats:
    """``(streams, products)``: the units that one arrival asks the policy for."""
    units = np.zeros((len(table.streams), table.num_products))
    units[table.requests] = wanted_units(table)[:-1]
    return units
