"""A policy's value alone, by the best method that applies."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from omnigym import baselines
from omnigym.baselines.rules import RULES, RuleAgent, rule_process
from omnigym.errors import OmnigymError, TooLargeError, check_choice, check_count
from omnigym.exact.lattice import count_states, fits, require_fit
from omnigym.exact.optimum.solution import OptimalAgent, Solution, check_tolerance, solve
from omnigym.exact.optimum.sweep import Progress
from omnigym.exact.policy_value.process import MAX_PROCESS_STATES
from omnigym.exact.policy_value.switches import NotExactError
from omnigym.model.table import StreamTable
from omnigym.scoring.memoryless import ExactValue, exact_value, process_value
from omnigym.scoring.player import Player
from omnigym.scoring.simulation import Sample, simulate

METHODS = ("auto", "exact", "simulate")
_AUTO_WORK = 1e9  # states times streams times arrivals, up to which "auto" is exact
_CHEAP_WORK = 1e6  # states times arrivals, up to which the optimum gets two more digits
_SMALL_WORK = 5e6  # the same, up to which a simulated score gains by exact values


@dataclass(frozen=True)
class Settings:
    """The arguments that ``evaluate`` and ``compare`` share, checked."""

    method: str = "auto"
    episodes: int | None = None
    seed: int = 0
    deterministic: bool = True
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.episodes is not None:
            check_count("episodes", self.episodes, 2)
        check_count("seed", self.seed)
        check_tolerance(self.tolerance, 1e-7)


@dataclass(frozen=True)
class Valuation:
    """A value with its error, and the process or the sample that it came from."""

    value: float
    error: float
    exact: ExactValue | None = None
    sample: Sample | None = None
    note: str = ""

    @property
    def episodes(self) -> int | None:
        return len(self.sample.outcomes) if self.sample else None


@lru_cache(maxsize=4)
def optimum(table: StreamTable) -> Solution | None:
    """The solution that scores are measured against, if the scenario has one."""
    if not fits(table):
        return None
    cheap = count_states(table) * table.demand.total <= _CHEAP_WORK
    return solve(table.scenario, tolerance=1e-8 if cheap else 1e-6)


def is_small(table: StreamTable) -> bool:
    """Whether sweeping the lattice is quicker than simulating many more seasons."""
    return fits(table) and count_states(table) * max(table.demand.total, 50) <= _SMALL_WORK


def _baseline_name(policy: Any, table: StreamTable) -> str | None:
    if isinstance(policy, str):
        check_choice("policy", policy, baselines.NAMES)
        return policy
    if type(policy) in (RuleAgent, OptimalAgent) and policy.scenario == table.scenario:
        return getattr(policy, "name", "opt")
    return None


def exactly(policy: Any, table: StreamTable, settings: Settings, normalizer: Any) -> Valuation:
    """The exact value. Raises ``TooLargeError`` or ``NotExactError`` if there is none to be had."""
    name = _baseline_name(policy, table)
    require_fit(table)
    if name == "opt":
        solution = optimum(table)
        assert solution is not None
        return Valuation(solution.value, solution.tolerance * abs(solution.value))
    most = MAX_PROCESS_STATES
    if settings.method != "exact":
        most = int(min(most, _AUTO_WORK / (len(table.rows) * (table.demand.total + 1))))
        if count_states(table) > most:
            raise TooLargeError("stock: too many states to be quick.")
    if name in RULES:
        result = process_value(rule_process(table, name, most_states=most), settings.tolerance)
    else:
        player = Player(policy, table, settings.deterministic, normalizer)
        result = exact_value(player, settings.tolerance)
    return Valuation(result.value, result.error, exact=result)


def simulated(
    policy: Any,
    table: StreamTable,
    settings: Settings,
    normalizer: Any = None,
    progress: Progress | None = None,
    note: str = "",
) -> Valuation:
    """The simulated value. If it leans on the optimum, its error includes the optimum's."""
    optimal = _baseline_name(policy, table) == "opt"
    solution = optimum(table) if optimal or is_small(table) else None
    if solution and optimal:
        policy = solution.policy
    player = Player(policy, table, settings.deterministic, normalizer)
    sample = simulate(player, solution, settings.episodes, settings.seed, progress)
    value, error = sample.estimate()
    error += solution.tolerance * abs(solution.value) if solution else 0
    return Valuation(value, error, sample=sample, note=note)


def why_not_exact(error: OmnigymError, method: str) -> str:
    """The note for a score that falls back on simulation, which ``method="exact"`` forbids."""
    if method == "exact" and isinstance(error, NotExactError):
        raise NotExactError(
            f"method: this policy has no exact value, because {error}. Use method='auto' or "
            "'simulate'. A stochastic policy is exact if it returns its action probabilities."
        ) from None
    if method == "exact":
        raise error
    reason = error if isinstance(error, NotExactError) else "it has too many states"
    return f"Simulated, because {reason}."


def value_of(
    policy: Any,
    table: StreamTable,
    settings: Settings,
    normalizer: Any = None,
    progress: Progress | None = None,
) -> Valuation:
    """Exact if the settings and the policy allow it, and otherwise simulated."""
    note = ""
    if settings.method != "simulate":
        try:
            return exactly(policy, table, settings, normalizer)
        except (TooLargeError, NotExactError) as error:
            note = why_not_exact(error, settings.method)
    return simulated(policy, table, settings, normalizer, progress, note)
