"""``evaluate``: any policy's expected profit, gap and skill."""

import math
from functools import lru_cache, partial
from typing import Any

from omnigym.exact.optimum.sweep import Progress
from omnigym.exact.policy_value.process import COARSEST
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import StreamTable, stream_table
from omnigym.scoring.play import wave_size
from omnigym.scoring.regret import regret_map
from omnigym.scoring.score import Score
from omnigym.scoring.valuation import Settings, is_small, optimum, value_of


def evaluate(
    policy: Any,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    normalizer: Any = None,
    tolerance: float = 1e-5,
    progress: Progress | None = None,
) -> Score:
    """Score a policy against the optimum, or against an upper bound where there is none.

    Args:
        policy: A baseline's name, an object with Stable-Baselines3's ``predict``, or a function
            from a batch of observations to a batch of actions or of action probabilities.
        scenario: A preset's name, a dict, a TOML or JSON path, or a ``Scenario``.
        method: "exact" solves the policy's equations, "simulate" plays seasons, and "auto" is
            exact unless the policy has memory or the scenario has too many states.
        episodes: Seasons to simulate. By default, enough for a standard error under 0.01% of the
            value, up to 100,000.
        seed: Fixes the simulated seasons. Policies scored with one seed meet the same arrivals.
        deterministic: Passed to ``predict``. False scores a model's stochastic policy.
        normalizer: A loaded model's ``VecNormalize``. One that is still attached is found.
        tolerance: The relative error of an exact value.
        progress: Called with the fraction of a simulation that is done.
    """
    table = stream_table(scenario)
    settings = Settings(method, episodes, seed, deterministic, tolerance)
    result = value_of(policy, table, settings, normalizer, progress)
    solution = optimum(table)
    regret, note = None, result.note
    if solution:
        best, best_error = solution.value, solution.tolerance * abs(solution.value)
        if not result.sample:
            exact = result.exact
            process, resolution = (exact.process, exact.resolution) if exact else (None, COARSEST)
            regret = partial(regret_map, solution, process, resolution)
    else:
        from omnigym.exact.bounds.upper_bound import (
            upper_bound,  # SciPy's optimiser is slow to import
        )

        best, best_error = upper_bound(table.scenario), 0.0
        note = f"{note} The optimum is out of reach, so the gap is to an upper bound.".strip()
    naive, naive_error = _naive(
        table, "simulate" if result.sample and not is_small(table) else "auto"
    )
    distinct = best - naive > 3 * (best_error + naive_error) + 1e-6 * abs(best)
    loss = best - result.value
    return Score(
        value=result.value,
        optimal_value=best,
        gap=loss / abs(best) if best else (math.inf if loss > result.error else 0.0),
        skill=(result.value - naive) / (best - naive) if distinct else None,
        error=result.error,
        method="simulate" if result.sample else "exact",
        naive_value=naive,
        is_bound=solution is None,
        episodes=result.episodes,
        note=note,
        _regret=regret,
    )


@lru_cache(maxsize=64)
def _naive(table: StreamTable, method: str) -> tuple[float, float]:
    """The value and the error of the better of ``accept`` and ``reject``."""
    settings = Settings(method, episodes=2 * wave_size(table))
    results = (value_of(name, table, settings) for name in ("accept", "reject"))
    return max((result.value, result.error) for result in results)
