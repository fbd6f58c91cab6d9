"""The result of ``evaluate``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from scipy.special import stdtrit

from omnigym.errors import OmnigymError, check_count
from omnigym.scoring.regret import RegretMap


def interval(value: float, error: float, episodes: int | None) -> tuple[float, float]:
    """The 95% interval of a simulated value, or an exact one give or take its error."""
    reach = error * (float(stdtrit(episodes - 1, 0.975)) if episodes else 1)
    return value - reach, value + reach


@dataclass(frozen=True)
class Score:
    """A policy's expected profit, beside the best possible.

    - ``gap``: (optimal_value - value) / |optimal_value|, a fraction.
    - ``skill``: 0 for the better of ``accept`` and ``reject`` (``naive_value``) and 1 for the
      optimum; ``None`` where those two cannot be told apart.
    - ``error``: in units of profit, the numerical error's estimate or the standard error.
    - ``method``: "exact" or "simulate", the latter over ``episodes`` seasons.
    - ``is_bound``: ``optimal_value`` is an upper bound, so the true gap is at most ``gap``.
    - ``note``: why ``method="auto"`` simulated, if it did.
    """

    value: float
    optimal_value: float
    gap: float
    skill: float | None
    error: float
    method: str
    naive_value: float
    is_bound: bool = False
    episodes: int | None = None
    note: str = ""
    _regret: Callable[[int], RegretMap] | None = field(default=None, repr=False, compare=False)

    @property
    def interval(self) -> tuple[float, float]:
        """Where the true value lies: with 95% confidence if simulated."""
        return interval(self.value, self.error, self.episodes)

    def regret(self, bins: int = 50) -> RegretMap:
        """Expected regret by stock and time, which sums to ``optimal_value - value``."""
        check_count("bins", bins, 1)
        if self._regret is None:
            raise OmnigymError(
                "regret: only an exact score has a regret map, and only in the process that "
                "computed it. Call evaluate(..., method='exact')."
            )
        return self._regret(bins)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. A gap against an optimum of zero becomes ``None``."""
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_regret"}
        return data | {"gap": self.gap if math.isfinite(self.gap) else None}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_regret": None}  # the process behind it can take gigabytes
