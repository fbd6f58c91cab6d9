"""Season times as a planner reads them: dates for a fitted scenario, and otherwise numbers."""

import math
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats
from omnigym.errors import OmnigymError, check_count
from omnigym.model.scenario import Scenario
from omnigym.model.source import iso_moment

DAY = timedelta(days=1)
_DAYS_IN = {"daily": 1, "weekly": 7}
_MINUTES = 24 * 60  # in a day; a spreadsheet drops seconds
_LONGEST = 100_000  # days; a longer season is not dated


@dataclass(frozen=True)
class SeasonClock:
    """A season of length ``horizon`` that begins at ``origin``.

    With a date as its origin, a season counts in days.
    """

    origin: datetime | float
    horizon: float

    @classmethod
    def of(cls, scenario: Scenario) -> "SeasonClock":
        """The clock of a scenario, which is dated if it has ``source.start``."""
        start = scenario.source.start if scenario.source else None
        if start and scenario.horizon <= _LONGEST:
            return cls(datetime.fromisoformat(start), scenario.horizon)
        return cls(0.0, scenario.horizon)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, datetime)

    def at(self, elapsed: float) -> Any:
        """The moment, to the second, or the number that stands for a time in the season."""
        if isinstance(self.origin, datetime):
            return self.origin + timedelta(seconds=round(elapsed * DAY.total_seconds()))
        return self.origin + elapsed

    def elapsed(self, moment: Any) -> float:
        """The inverse of ``at``."""
        return (moment - self.origin) / (DAY if self.is_dated else 1)

    def after(self, elapsed: float) -> "SeasonClock":
        """The clock of the rest of the season."""
        return replace(self, origin=self.at(elapsed), horizon=self.horizon - elapsed)

    def __str__(self) -> str:
        return " to ".join(self.labels(np.array([0, self.horizon]))[0])

    def labels(self, edges: Floats) -> list[tuple[str, str]]:
        """Each period's ``valid_from`` and ``valid_to``. A date alone includes its whole day."""
        moments = [self.at(edge) for edge in edges.tolist()]
        if not self.is_dated:
            starts = ends = [f"{moment:.9g}" for moment in moments]
        elif all(moment.time() == time() for moment in moments[1:-1]):
            starts, ends = ([_day(moment, back) for moment in moments] for back in (0, 1))
        else:
            starts = ends = [_day_and_time(moment) for moment in moments]
        return list(zip(starts, ends[1:], strict=False))

    def read_start(self, value: str | date | float) -> float:
        """The time in the season that ``--from`` names."""
        try:
            moment = datetime.fromisoformat(iso_moment(value)) if self.is_dated else float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            form = "a day such as 2024-11-30" if self.is_dated else "a number: it has no dates"
            raise OmnigymError(
                f"--from: this season runs from {self}, so give {form}; got {value!r:.60}."
            ) from None
        if not 0 <= self.elapsed(moment) < self.horizon * (1 - 1e-6):
            raise OmnigymError(
                f"--from: {value} is not within the season, {self}."
                + " To move the season, add --set source.start=DATE." * self.is_dated
            )
        return self.elapsed(moment)

    def edges(self, periods: int | str) -> Floats:
        """The bounds of equal periods, or of "daily" or "weekly" ones.

        In a dated season they fall on midnight, unless there are more periods than days.
        """
        late = self.origin.time() if isinstance(self.origin, datetime) else time()
        since_midnight = (datetime.combine(date.min, late) - datetime.min) / DAY
        if isinstance(periods, str):
            days = self._days_in(periods)
            count = math.ceil((self.horizon + since_midnight) / days - 1e-9)
            inner = np.arange(1, _checked(count)) * days - since_midnight
        else:
            check_count("--periods", periods, 1)
            inner = np.arange(1, _checked(periods)) * self.horizon / periods
            if self.is_dated:
                ticks = 1 if periods <= self.horizon else _MINUTES
                inner = np.floor((inner + since_midnight) * ticks + 0.5) / ticks - since_midnight
        inner = np.unique(inner[(inner > 0) & (inner < self.horizon)])
        return np.concatenate([[0], inner, [self.horizon]])

    def _days_in(self, periods: str) -> int:
        if periods not in _DAYS_IN:
            raise OmnigymError(f"--periods: give a whole number, daily or weekly; got {periods!r}.")
        if not self.is_dated:
            raise OmnigymError(
                f"--periods: {periods} periods need dates, which a fitted scenario has. Give a "
                "number, or if the horizon is in days add --set source.start=DATE."
            )
        return _DAYS_IN[periods]


def _checked(periods: int) -> int:
    if periods > limits.MAX_PERIODS:
        raise OmnigymError(
            f"--periods: a table has at most {limits.MAX_PERIODS:,}; got {periods:,}."
        )
    return periods


def _day(moment: datetime, back: int) -> str:
    return f"{moment - back * DAY:%Y-%m-%d}" if moment.time() == time() else _day_and_time(moment)


def _day_and_time(moment: datetime) -> str:
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")
