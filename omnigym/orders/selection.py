"""One season's demand out of a log, with an account of every row."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import OmnigymError, TooLargeError
from omnigym.orders.period import Period
from omnigym.orders.places import Places, natural_order
from omnigym.orders.reading.cells import as_text
from omnigym.orders.reading.labels import BLANK
from omnigym.orders.reading.log import Log
from omnigym.orders.reading.stamps import DAY
from omnigym.orders.remarks import Remarks, counted, listed

ONLINE = "online"
MAX_STORES = 5_000
_SOUNDS_ONLINE = re.compile(r"(?i)\b(online|web(shop|site)?|e-?com(merce)?)\b")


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


class Sieve:
    """Leaves rows out reason by reason. A row is booked under the first that applies."""

    def __init__(self, log: Log, places: Places, product_rows: Array) -> None:
        self.log, self.places = log, places
        self.kept = np.ones(len(log.quantity), dtype=bool)
        self.left_out = {"more cells than the header": log.overlong} if log.overlong else {}
        self.remarks = Remarks()
        if log.overlong:
            self.remarks.warnings.append(
                f"Left out: {counted(log.overlong, 'row')} with more cells than the header. Put "
                "quotes around cells that contain the delimiter."
            )
        self._drop("other products", ~product_rows)
        self._drop("unreadable time", np.isnan(log.times.seconds), "time", "clock")
        self._product = self.kept.copy()

    def _drop(self, reason: str, rows: Array, *quoted: str) -> None:
        rows = rows & self.kept
        if not (count := int(rows.sum())):
            return
        self.left_out[reason] = count
        self.kept &= ~rows
        if quoted:
            columns = [self.log.cells[role] for role in quoted if role in self.log.cells]
            cells = [as_text(column.filter(rows)[:1000]).to_pylist() for column in columns]
            examples = sorted({" ".join(parts).strip() for parts in zip(*cells, strict=True)})
            self.remarks.warnings.append(
                f"Left out: {counted(count, 'row')}, {reason} ({listed(examples, 3)})."
            )

    def span(self) -> Period:
        """The days from the first sale to the last."""
        log = self.log
        sales = self._product & ~log.cancelled & ~log.returned & (log.quantity > 0)
        if not sales.any():
            raise OmnigymError("the log has no sale of this product that can be read.")
        return Period.around(log.times.seconds[sales])

    def select(self, period: Period, stores: list[str] | None) -> Orders:
        """The orders within ``period``: online, and at ``stores`` or else at all that sold any."""
        log, places, times = self.log, self.places, self.log.times
        width = np.where(times.date_only, DAY, 0)
        inside = period.holds(times.seconds + width / 2)
        moved = self.kept & (inside != period.holds(times.as_written + width / 2))
        if moved.any() and times.timezone is None:
            self.remarks.warnings.append(
                f"The season's days are UTC days, which moves {counted(moved.sum(), 'row')} into "
                "it or out of it. To cut at the shop's midnight, pass --timezone."
            )
        if period != self.span():  # else what lies outside is no sale, and is booked as what it is
            self._drop("outside the season", ~inside)
        self._drop("cancelled", log.cancelled)
        self._drop("returns", log.returned | (log.quantity < 0))
        self._drop("unreadable quantity", np.isnan(log.quantity), "quantity")
        self._drop("zero quantity", log.quantity == 0)
        self._drop("fractional quantity", log.quantity % 1 != 0, "quantity")
        self._drop("outside the season", ~inside)
        self._drop("no location", ~places.online & (places.stores.codes == BLANK))
        if stores is None:
            stores = sorted(places.stores.commonest(self.kept & ~places.online), key=natural_order)
        location = places.numbers(stores)
        self._drop("other stores", location < 0)
        self._check(period, stores)
        rows = self.kept
        begin = times.seconds[rows].clip(period.start, None)
        end = (times.seconds[rows] + width[rows]).clip(None, period.stop)
        day, days = (begin - period.start) / DAY, (end - begin) / DAY
        location, quantity = location[rows], log.quantity[rows].astype(np.int64)
        order = np.lexsort((quantity, location, days, day))
        self._remark(stores)
        return Orders(period, stores, day[order], days[order], location[order], quantity[order])

    @property
    def rows(self) -> dict[str, Any]:
        """How many rows there are, how many were used, and why the others were not."""
        total = len(self.kept) + self.log.overlong
        return {"total": total, "used": int(self.kept.sum()), "left_out": dict(self.left_out)}

    def _check(self, period: Period, stores: list[str]) -> None:
        if not self.kept.any():
            reasons = ", ".join(f"{reason} {count:,}" for reason, count in self.left_out.items())
            raise OmnigymError(
                f"no row is left for {period} (left out: {reasons}). The product's sales run from "
                f"{self.span()}. Check --start, --end, --product and --stores."
            )
        if not stores:
            raise OmnigymError(
                "every sale selected is online, and a scenario needs a store. Check --online, "
                "--product and --location-column."
            )
        if len(stores) > MAX_STORES:
            raise TooLargeError(
                f"column {self.places.stores.column!r} gives {len(stores):,} stores, and the limit "
                f"is {MAX_STORES:,}. Choose some with --stores, or check --location-column."
            )
        if ONLINE in stores:
            raise OmnigymError(
                f"--online: the log has a location {ONLINE!r}, which would count as a store. Add "
                "it to --online, or list the stores with --stores."
            )

    def _remark(self, stores: list[str]) -> None:
        places, warnings = self.places, self.remarks.warnings
        if names := [name for name in stores if _SOUNDS_ONLINE.search(name)]:
            warnings.append(f"Counted as a store: {listed(names)}. If online, add to --online.")
        if count := self.left_out.get("no location"):
            warnings.append(
                f"Left out: {counted(count, 'row')} without a location. If those are online, add "
                '--online "".'
            )
        if names := places.stores.commonest(self.kept & places.by_channel & ~places.online):
            warnings.append(
                f"Rows of the channel {listed(names)} have no location, so the channel counts as "
                "a store. Add it to --online, or list the stores with --stores."
            )
        if count := int((self.log.refunded & self.kept).sum()):
            self.remarks.notes.append(
                f"Sales that were refunded later count as demand: {counted(count, 'row')}."
            )
