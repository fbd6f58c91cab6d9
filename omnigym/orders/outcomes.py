"""What ``fit`` and ``backtest`` return."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from omnigym.files import PathLike, write_text
from omnigym.model.scenario import Scenario
from omnigym.orders.commented import commented_toml
from omnigym.orders.rates import Rates


@dataclass(frozen=True)
class Fit:
    """A fitted scenario, and how it came about.

    ``units`` maps "online" and each store's name to the units counted. ``rows`` has the log's
    ``total``, those ``used``, and those ``left_out`` by reason. ``columns`` maps each role to its
    header. ``stock_method`` is "given", "optimal", "simulated" or "newsvendor", and ``exact``
    tells whether the exact solver takes the scenario.
    """

    scenario: Scenario
    units: dict[str, int]
    rows: dict[str, Any]
    columns: dict[str, str]
    stock_method: str
    exact: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _rates: Rates = field(repr=False, compare=False)

    @property
    def slices(self) -> dict[str, int]:
        """The number of slices in each location's rate."""
        return dict(zip(self.units, map(len, self._rates.values), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as ``omnigym fit --json`` prints it."""
        source = self.scenario.source
        return {
            "units": dict(self.units),
            "rows": self.rows,
            "start": source and source.start,
            "end": source and source.end,
            "columns": self.columns,
            "slices": self.slices,
            "stock": dict(zip(self.units, self.scenario.stock, strict=True)),
            "stock_method": self.stock_method,
            "exact": self.exact,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "scenario": self.scenario.to_dict(),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario as commented TOML, or as JSON if the name ends in ``.json``."""
        if Path(path).suffix.lower() == ".json":
            self.scenario.save(path, overwrite=overwrite)
            return
        remarks = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        text = commented_toml(self.scenario, list(self.units.values()), self.rows, remarks)
        write_text(path, text, overwrite=overwrite)


@dataclass(frozen=True)
class Backtest:
    """What policies would have earned on a log's real orders.

    ``policies`` maps each one's name to its ``profit``, its ``regret`` (``hindsight`` less the
    profit), and the units ``sold``, ``shipped_from_store``, ``lost_online``, ``lost_walk_in`` and
    ``left_over``. ``in_sample`` tells whether the period overlaps the one the scenario was fitted
    on. ``units`` and ``rows`` are as in ``Fit``.
    """

    policies: dict[str, dict[str, float]]
    hindsight: float
    in_sample: bool
    start: str
    end: str
    units: dict[str, int]
    rows: dict[str, Any]
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as ``omnigym backtest --json`` prints it."""
        return asdict(self) | {"notes": list(self.notes), "warnings": list(self.warnings)}
