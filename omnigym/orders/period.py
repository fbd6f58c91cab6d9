"""The stretch of time that stands for a season."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from omnigym.arrays import Array, Floats
from omnigym.errors import OmnigymError
from omnigym.model.source import iso_moment
from omnigym.orders.reading.stamps import DAY

_EPOCH = datetime(1970, 1, 1)


def boundary(field: str, value: Any) -> float | None:
    """``start`` or ``end`` in seconds since 1970. An ``end`` without a time includes its day."""
    if value is None:
        return None
    try:
        text = iso_moment(value)
    except ValueError as error:
        raise OmnigymError(f"--{field}: {error}.") from None
    is_day = "T" not in text or (isinstance(value, datetime) and text.endswith("T00:00:00"))
    whole_day = field == "end" and is_day
    return (datetime.fromisoformat(text) - _EPOCH).total_seconds() + DAY * whole_day


def moment(seconds: float) -> datetime:
    """The calendar time of seconds since 1970."""
    return _EPOCH + timedelta(seconds=seconds)


@dataclass(frozen=True)
class Period:
    """From ``start`` up to but not including ``stop``, in seconds since 1970."""

    start: float
    stop: float

    def __post_init__(self) -> None:
        if self.stop <= self.start:
            raise OmnigymError(f"--end: {self.last} is not after the start, {self.first}.")

    @classmethod
    def around(cls, seconds: Floats) -> "Period":
        """The whole days that hold all of ``seconds``."""
        return cls(float(seconds.min() // DAY * DAY), float(seconds.max() // DAY * DAY + DAY))

    @property
    def days(self) -> float:
        return (self.stop - self.start) / DAY

    @property
    def first(self) -> str:
        """The start, as ``--start`` takes it."""
        return moment(self.start).isoformat().removesuffix("T00:00:00")

    @property
    def last(self) -> str:
        """The end, as ``--end`` takes it."""
        if self.stop % DAY:
            return moment(self.stop).isoformat()
        return moment(self.stop - DAY).date().isoformat()

    def holds(self, seconds: Floats) -> Array:
        """Which of ``seconds`` lie within."""
        return (seconds >= self.start) & (seconds < self.stop)

    def days_shared_with(self, other: "Period") -> float:
        return max(0.0, min(self.stop, other.stop) - max(self.start, other.start)) / DAY

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"
