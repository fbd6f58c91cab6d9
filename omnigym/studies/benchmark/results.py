"""A benchmark's runs, and their medians and ranges over seeds."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import BaseModel

from omnigym import agents, baselines
from omnigym.model.presets import preset_names
from omnigym.studies.benchmark.maps import PolicyMap, RegretPanel


class CurvePoint(BaseModel):
    samples: int
    seconds: float
    gap: float | None


class Run(BaseModel):
    """One policy's score on one scenario, with its ``Score``'s fields and how it came about."""

    scenario: str
    policy: str
    seed: int | None = None  # only a policy that the benchmark trained has one
    gap: float | None = None
    skill: float | None = None
    value: float
    error: float
    optimal_value: float
    is_bound: bool
    method: str
    episodes: int | None = None
    samples: int | None = None
    seconds: float | None = None  # of processor time, in training
    scoring_seconds: float
    told: str
    id: str
    settings: str  # JSON
    versions: str  # JSON
    checkpoint: str | None = None
    curve: list[CurvePoint] = []
    maps: list[PolicyMap] = []
    regret: list[RegretPanel] = []


class Spread(NamedTuple):
    median: float
    min: float
    max: float


@dataclass(frozen=True)
class Cell:
    """The runs of one policy on one scenario, which differ in their seed alone."""

    scenario: str
    policy: str
    runs: tuple[Run, ...]

    def spread(self, field: str) -> Spread | None:
        """One of ``Run``'s numbers over the seeds, if every seed has it."""
        values = [getattr(run, field) for run in self.runs]
        if None in values:
            return None
        return Spread(statistics.median(values), min(values), max(values))

    @property
    def typical(self) -> Run:
        """The run with the median value; of two in the middle, the worse."""
        return sorted(self.runs, key=lambda run: run.value)[(len(self.runs) - 1) // 2]

    @property
    def is_bound(self) -> bool:
        return self.runs[0].is_bound

    @property
    def simulated(self) -> bool:
        return any(run.method == "simulate" for run in self.runs)

    @property
    def gap_error(self) -> float | None:
        """The largest of the runs' errors, as a fraction like the gap."""
        best = abs(self.runs[0].optimal_value)
        return max(run.error for run in self.runs) / best if best else None

    def to_dict(self) -> dict[str, Any]:
        """One flat row, of medians but where a name says otherwise."""
        row: dict[str, Any] = {"scenario": self.scenario, "policy": self.policy}
        for field in ("gap", "skill"):
            names = (field, f"{field}_min", f"{field}_max")
            row |= dict(zip(names, self.spread(field) or (None,) * 3, strict=True))
        row |= {
            "gap_error": self.gap_error,
            "method": "simulate" if self.simulated else "exact",
            "is_bound": self.is_bound,
            "runs": len(self.runs),
        }
        for field in ("value", "optimal_value", "samples", "seconds"):
            spread = self.spread(field)
            row[field] = spread.median if spread else None
        return row | {"told": self.runs[0].told}


def _ordered(names: Iterable[str], known: Sequence[str]) -> list[str]:
    present = set(names)
    return [name for name in known if name in present] + sorted(present - set(known))


def scenario_order(items: Iterable[Run | Cell]) -> list[str]:
    """The presets first, then the others by name."""
    return _ordered((item.scenario for item in items), preset_names())


def policy_order(items: Iterable[Run | Cell]) -> list[str]:
    """Baselines, then agents, then users' policies by name."""
    return _ordered((item.policy for item in items), (*baselines.NAMES, *agents.NAMES))


def summarise(runs: Sequence[Run]) -> list[Cell]:
    """The cells that have a run, by scenario and then by policy."""
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.seed or 0):
        groups.setdefault((run.scenario, run.policy), []).append(run)
    return [
        Cell(scenario, policy, tuple(groups[scenario, policy]))
        for scenario in scenario_order(runs)
        for policy in policy_order(runs)
        if (scenario, policy) in groups
    ]
