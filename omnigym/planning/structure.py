"""``compare_structures``: whether to stock a warehouse, and up to which handling cost not to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

from omnigym.baselines import NAMES
from omnigym.errors import check_choice
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.table import stream_table
from omnigym.planning.guesses import check_leftover_costs
from omnigym.planning.plan import Plan
from omnigym.planning.stocking import best_plan

NO_RATIONING = "no-rationing"  # the paper's ∅: ``accept`` in the P structure, ``reject`` in NP
_TIE = 1e-7  # of the profit
_EXACT_PRECISION, _SIMULATED_PRECISION = 1e-5, 1e-3  # of the highest cost that is tried


@dataclass(frozen=True)
class StructureChoice:
    """The best plan of each structure: ``pooled`` (P) and ``non_pooled`` (NP)."""

    policy: str
    pooled: Plan
    non_pooled: Plan
    _replan: Callable[..., Plan] = field(repr=False, compare=False)

    @property
    def advantage(self) -> float:
        """NP's profit less P's."""
        return self.non_pooled.value - self.pooled.value

    @property
    def winner(self) -> str:
        """The structure that earns more. A tie goes to P, which needs no warehouse."""
        return "NP" if self.advantage > _TIE * abs(self.pooled.value) else "P"

    @cached_property
    def break_even(self) -> float | None:
        """The handling cost, the same at every store, below which P wins: the paper's k̄.

        Both structures are planned anew at each cost that is tried. It is 0 if NP wins even with
        free handling, and ``None`` if P wins at any cost.
        """
        from scipy.optimize import brentq  # slow to import

        latest = [self.pooled, self.non_pooled]

        @cache
        def advantage(cost: float) -> float:
            table = stream_table(_with_handling_cost(self.pooled.scenario, cost))
            latest[:] = (self._replan(table, p.policy, p.structure, near=p) for p in latest)
            return latest[1].value - latest[0].value - _TIE * abs(latest[0].value)

        if advantage(0.0) >= 0:
            return 0.0
        highest = max(self.pooled.scenario.warehouse.margin, 0) + max(
            store.leftover_cost for store in self.pooled.scenario.stores
        )  # from here on, shipping is worse than leaving the unit over
        exact = self.pooled.method == self.non_pooled.method == "exact"
        precision = highest * (_EXACT_PRECISION if exact else _SIMULATED_PRECISION)
        for low, high in ((0.0, highest / 8), (highest / 8, highest)):
            if advantage(high) > 0:
                return float(brentq(advantage, low, high, xtol=precision))
        return None

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, without ``break_even``, which takes further searches."""
        plans = {"P": self.pooled.to_dict(), "NP": self.non_pooled.to_dict()}
        return {"policy": self.policy, "winner": self.winner, "advantage": self.advantage, **plans}


def _with_handling_cost(scenario: Scenario, cost: float) -> Scenario:
    data = scenario.to_dict()
    for store in data["stores"]:
        store["handling_cost"] = cost
    return scenario.load(data)


def compare_structures(
    scenario: ScenarioLike,
    policy: str = "opt",
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> StructureChoice:
    """Plan both structures. The arguments are those of ``optimize_stock``.

    ``policy`` may also be "no-rationing": ``accept`` in the P structure, and ``reject`` in NP.
    """
    check_choice("policy", policy, (*NAMES, NO_RATIONING))
    table = stream_table(scenario)
    check_leftover_costs(table, "NP")
    plan = partial(best_plan, method=method, episodes=episodes, seed=seed)
    pooled, non_pooled = ("accept", "reject") if policy == NO_RATIONING else (policy, policy)
    second = plan(table, non_pooled, "NP")  # the larger search, and so the first to be refused
    return StructureChoice(policy, plan(table, pooled, "P"), second, plan)
