"""``compare``: the difference between two policies, on the same seasons."""

from dataclasses import dataclass, replace
from typing import Any

from omnigym.errors import TooLargeError
from omnigym.exact.policy_value.switches import NotExactError
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import stream_table
from omnigym.scoring.score import interval
from omnigym.scoring.simulation import Sample
from omnigym.scoring.valuation import Settings, exactly, simulated, why_not_exact


@dataclass(frozen=True)
class Comparison:
    """The first policy's expected profit less the second's.

    ``error`` is the numerical error's estimate if ``method`` is "exact", and the standard error of
    the paired difference over ``episodes`` seasons if it is "simulate".
    """

    difference: float
    error: float
    method: str
    episodes: int | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """Where the true difference lies: with 95% confidence if simulated."""
        return interval(self.difference, self.error, self.episodes)


def compare(
    a: Any,
    b: Any,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
) -> Comparison:
    """How much more ``a`` earns than ``b`` in a season. The arguments are ``evaluate``'s."""
    table = stream_table(scenario)
    settings = Settings(method, episodes, seed, deterministic)
    if method != "simulate":
        try:
            first, second = (exactly(policy, table, settings, None) for policy in (a, b))
            return Comparison(first.value - second.value, first.error + second.error, "exact")
        except (TooLargeError, NotExactError) as error:
            why_not_exact(error, method)
    first = simulated(a, table, settings)
    second = simulated(b, table, replace(settings, episodes=first.episodes))
    assert first.sample is not None
    assert second.sample is not None
    paired = Sample(first.sample.outcomes - second.sample.outcomes, first.sample.controls)
    return Comparison(*paired.estimate(), "simulate", first.episodes)
