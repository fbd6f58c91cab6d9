"""What the studies share: variants of a scenario, thresholds, and the form of a result."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Array, Floats
from omnigym.errors import OmnigymError
from omnigym.exact.optimum.solution import Solution, solve
from omnigym.model.scenario import Scenario, ScenarioLike

FORMAT_VERSION = 1
TIE = 1e-5  # in units of profit; closer action values count as equal

Result = dict[str, Any]


def variant(
    scenario: ScenarioLike,
    warehouse: dict[str, Any] | None = None,
    store: dict[str, Any] | None = None,
    **settings: Any,
) -> Scenario:
    """A one-store scenario with some fields replaced."""
    base = Scenario.load(scenario)
    if len(base.stores) != 1:
        raise OmnigymError(f"stores: this study takes one store; got {len(base.stores)}.")
    data = base.to_dict() | settings
    data["warehouse"] |= warehouse or {}
    data["stores"][0] |= store or {}
    return base.load(data)


def solve_finely(scenario: Scenario) -> Solution:
    """A solution whose error is well below ``TIE``."""
    return solve(scenario, tolerance=1e-9)


def moments(scenario: Scenario, count: int) -> Floats:
    """The middles of ``count`` equal slices of the season."""
    return (np.arange(count) + 0.5) / count * scenario.horizon


def action_values(solution: Solution, request: str, times: ArrayLike) -> Floats:
    """Q as ``[time, warehouse stock, store stock, action]``."""
    stock = np.moveaxis(np.indices(solution.initial_values.shape), 0, -1)
    return solution.action_values(stock, np.asarray(times)[:, None, None], request)


def refusals(solution: Solution, request: str, times: ArrayLike) -> Array:
    """Where rejecting is better than any sale, as ``[time, warehouse stock, store stock]``."""
    values = action_values(solution, request, times)
    return values[..., 0] > values[..., 1:].max(axis=-1) + TIE


def percent(change: float, base: float) -> float:
    """``change`` in per cent of ``base``."""
    return 100 * change / abs(base)


def result(study: str, **parts: Any) -> Result:
    """Versioned data for JSON, without the digits that lie within the solver's error."""
    return {"version": FORMAT_VERSION, "study": study, **_rounded(parts)}


def _rounded(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return round(value, 3) + 0.0 if isinstance(value, float) else value  # + 0.0: no "-0.0"
