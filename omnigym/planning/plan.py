"""The result of ``optimize_stock``."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from omnigym.arrays import Floats
from omnigym.errors import TooLargeError
from omnigym.model.scenario import Scenario
from omnigym.model.table import ONLINE, stream_table
from omnigym.planning.service import expected_sales

_SUMMARY = (
    "policy",
    "structure",
    "stock",
    "value",
    "error",
    "method",
    "episodes",
    "inventory",
    "margin",
)


@dataclass(frozen=True)
class Plan:
    """The best stock for one baseline in one structure, and what a season then brings.

    - ``scenario``: the scenario with that stock, ready for ``evaluate`` or an environment.
    - ``value``: the expected profit.
    - ``method``: "exact" or "simulate", the latter over ``episodes`` fresh seasons.
    - ``error``: the standard error if simulated, and otherwise 0.
    """

    scenario: Scenario = field(repr=False)
    policy: str
    structure: str
    stock: tuple[int, ...]
    value: float
    error: float = 0.0
    method: str = "exact"
    episodes: int | None = None
    _known_sales: Floats | None = field(default=None, repr=False, compare=False)

    @property
    def inventory(self) -> int:
        """The units stocked at all locations."""
        return sum(self.stock)

    @property
    def margin(self) -> float | None:
        """Expected profit per unit stocked; ``None`` if nothing is."""
        return self.value / self.inventory if self.inventory else None

    @cached_property
    def _sales(self) -> Floats:
        if self._known_sales is not None:
            return self._known_sales
        return expected_sales(stream_table(self.scenario), self.policy)

    @property
    def fill_rates(self) -> dict[str, float]:
        """Expected units sold over expected demand, for "online", "walk-in:1", "pickup:1", ...

        A backup delivery fills a walk-in. Customers who never come have no entry.
        """
        table = stream_table(self.scenario)
        sold = np.bincount(table.stream_of, self._sales, len(table.streams))
        totals: dict[str, Floats] = {}
        for stream, *pair in zip(table.streams, sold, table.demand.cumulative[-1], strict=True):
            name = stream.name.replace("backup:", "walk-in:")
            totals[name] = totals.get(name, 0) + np.array(pair)
        return {name: min(float(s / mean), 1.0) for name, (s, mean) in totals.items() if mean > 0}

    @property
    def online_shares(self) -> tuple[float, ...]:
        """The fraction of all online orders that each location ships, the warehouse's first."""
        table = stream_table(self.scenario)
        sales = self._sales * (table.stream_of == ONLINE)
        shipped = np.bincount(table.location, sales, len(self.stock))
        return tuple(
            (shipped / (max(table.demand.cumulative[-1, ONLINE], sales.sum()) or 1)).tolist()
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. Sales that would take too much memory to find are ``None``."""
        data = {name: getattr(self, name) for name in _SUMMARY}
        try:
            return data | {"fill_rates": self.fill_rates, "online_shares": self.online_shares}
        except TooLargeError:
            return data | {"fill_rates": None, "online_shares": None}
