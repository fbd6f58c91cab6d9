"""The analytic and naive policies, each with Stable-Baselines3's ``predict``."""

from omnigym.baselines.rules import RULES, RuleAgent
from omnigym.baselines.uniform import RandomAgent
from omnigym.errors import check_choice
from omnigym.exact.optimum.solution import solve
from omnigym.model.agent import Agent
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import stream_table

__all__ = ["NAMES", "make"]

NAMES = ("opt", *RULES, "random", "bid-price")


def make(name: str, scenario: ScenarioLike = DEFAULT_SCENARIO, *, seed: int | None = 0) -> Agent:
    """The baseline ``name`` for a scenario. Only ``random`` uses the ``seed``."""
    check_choice("policy", name, NAMES)
    table = stream_table(scenario)
    if name == "opt":
        return solve(table.scenario).policy
    if name == "random":
        return RandomAgent(table, seed)
    if name == "bid-price":
        from omnigym.baselines.bid_price import BidPriceAgent  # SciPy's optimiser is slow to import

        return BidPriceAgent(table)
    return RuleAgent(table, name)
