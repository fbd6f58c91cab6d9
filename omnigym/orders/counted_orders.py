"""The orders that count as one season's demand."""

import hashlib
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.orders.period import Period
from omnigym.orders.reading.stamps import DAY

ONLINE = "online"


@dataclass(frozen=True, eq=False)
class Orders:
    """The rows that count as demand, in an order that does not depend on the log's."""

    period: Period
    stores: list[str]
    day: Floats  # since the period's start
    width: Floats  # in days: 0 for an instant, and up to 1 for a date alone
    location: Ints  # 0 is online
    quantity: Ints

    @property
    def names(self) -> list[str]:
        return [ONLINE, *self.stores]

    def totals(self, weights: Array | None = None) -> Array:
        """The sum of ``weights`` at each location, or the number of its orders."""
        return np.bincount(self.location, weights, minlength=len(self.stores) + 1)

    @property
    def units(self) -> dict[str, int]:
        return dict(zip(self.names, self.totals(self.quantity).astype(int).tolist(), strict=True))

    @property
    def digest(self) -> str:
        """A fingerprint of the times, locations and quantities."""
        seconds = np.round(self.period.start + self.day * DAY)
        rows = np.stack([seconds, self.location, self.quantity]).astype("<i8")
        return hashlib.sha256(rows.tobytes()).hexdigest()[:16]
