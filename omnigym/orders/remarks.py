"""What a fit or a backtest has to tell its user."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Remarks:
    """``notes`` state what was assumed, and ``warnings`` what may make the result mislead."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def extend(self, other: "Remarks") -> None:
        """Add the remarks of ``other``."""
        self.notes += other.notes
        self.warnings += other.warnings


def listed(names: Sequence[object], most: int = 6) -> str:
    """The first few of ``names``, quoted."""
    shown = ", ".join(f"{name!r:.60}" for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(number: float, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{round(number, 2):,.12g} {noun}{'' if number == 1 else 's'}"
