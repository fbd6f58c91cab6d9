"""The relaxation's prices: who shares which, and what they come to for each option.

Three things tie stock points together, and each gets a price.

- A line is served at most once. Whoever serves it pays its price, which is always refunded.
- A location's parcel is paid once, however many lines it holds. Each line bears a share of it.
- A bundle is served whole. Its lines pay one another transfers, which sum to zero.

Whatever the prices, a real plan's lines earn with the refunds at least what the plan earns.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.bounds.fluid import lines_by_stream
from omnigym.exact.bounds.relaxation_kernel import Terms
from omnigym.model.table import FIRST, StreamTable

_LEAST_CLAIM = 1e-3  # of the money scale; added to each claim, so that they never sum to 0


class Prices(NamedTuple):
    """The first axis is equally spaced knots in time, between which the terms are linear."""

    level: Floats  # by line
    tilt: Floats  # by line: how fast its price falls as the demand signal rises
    claim: Floats  # by option, 0 or more: a parcel is shared in proportion to these
    transfer: Floats  # by line, before the bundle's mean is taken off


def _summing(group: Ints, weight: Array) -> csr_array:
    """The matrix whose product with a row of members gives each group's weighted sum."""
    return csr_array((weight.astype(float), (np.arange(len(group)), group)))


class Couplings:
    """The lines, parcels and bundles of a table. A line here includes the option taken at once."""

    def __init__(self, table: StreamTable) -> None:
        per_unit = np.abs(table.reward / table.units).max() + np.abs(table.leftover_cost).max()
        self.money = float(per_unit) or 1.0  # the table's money scale, for one unit
        self._least = _LEAST_CLAIM * self.money
        stream, self.usable = table.stream_of, table.stock[table.point] >= table.units
        self.forced = table.rows[stream, FIRST] == np.arange(len(stream))
        lines, self.line = np.unique(stream * table.num_products + table.product, False, True)
        self.stream, self.product = np.divmod(lines, table.num_products)  # by line
        self.contested = np.bincount(self.line, self.usable) > 1  # by line
        self.units = np.bincount(self.line, table.units) / np.bincount(self.line)  # by line

        in_basket = (lines_by_stream(table) > 1)[stream] & ~self.forced
        parcel = table.records.parcel_cost[stream, table.location]
        self.parcel_cost = parcel * (in_basket & self.usable)  # by option, as is ``parcel``
        self.parcel = np.unique(stream * table.num_locations + table.location, False, True)[1]
        self._by_parcel = _summing(self.parcel, self.parcel_cost > 0)
        self.shares = (self.parcel_cost > 0) & (self._by_parcel.sum(axis=0) > 1)[self.parcel]

        self.bundled = in_basket & table.records.streams["whole"][stream]  # by option
        self._by_line = _summing(self.line, self.bundled)
        self.transfers = self._by_line.sum(axis=0) > 0  # by line
        self._by_bundle = _summing(self.stream, self.transfers)
        self._bundle_size = self._by_bundle.sum(axis=0).clip(1)

    @property
    def has_baskets(self) -> bool:
        """Whether anything ties one product to another."""
        return bool(self.shares.any() or self.transfers.any())

    def _centred(self, by_line: Floats) -> Floats:
        mean = by_line @ self._by_bundle / self._bundle_size
        return (by_line - mean[:, self.stream]) * self.transfers

    def _claimed(self, prices: Prices) -> tuple[Floats, Floats]:
        claim = prices.claim.clip(0) + self._least
        return claim, (claim @ self._by_parcel)[:, self.parcel].clip(self._least)

    def parcel_shares(self, prices: Prices) -> Floats:
        """By knot and option, the part of its parcel that it bears."""
        claim, total = self._claimed(prices)
        return self.parcel_cost * claim / total

    def terms(self, prices: Prices) -> Terms:
        """What the stock points pay at these prices."""
        transfer = self._centred(prices.transfer)[:, self.line] * self.bundled
        parts = prices.level, prices.tilt, self.parcel_shares(prices) + transfer
        return Terms(*map(np.ascontiguousarray, parts))

    def slopes(self, prices: Prices, gradient: Terms) -> Prices:
        """Turn a gradient in the terms into one in the prices."""
        claim, total = self._claimed(prices)
        mean = (gradient.charge * claim @ self._by_parcel)[:, self.parcel] / total
        by_claim = self.parcel_cost / total * (gradient.charge - mean)
        by_transfer = self._centred(gradient.charge @ self._by_line)
        return Prices(gradient.level, gradient.tilt, by_claim, by_transfer)
