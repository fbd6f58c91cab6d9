"""The best stock by simulation: a search on common seasons, and its value on fresh ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats, Ints
from omnigym.baselines.rules import has_process
from omnigym.errors import TooLargeError
from omnigym.model.table import StreamTable
from omnigym.planning.climbing import climb
from omnigym.planning.planned_policy import PlannedPolicy
from omnigym.planning.policy_replay import PolicyReplay
from omnigym.planning.replay import Replay
from omnigym.planning.sobol_seasons import SobolSeasons, draw_seasons

SETS = 16  # independent sets of seasons behind a reported value


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(wanted, 1))), least, most))


@dataclass(frozen=True)
class Estimate:
    """Mean profit, and mean sales by option, in each of ``SETS`` independent sets of seasons.

    The seasons of one Sobol set depend on each other, so the error is that of the sets' mean.
    """

    profits: Floats
    sales: Floats
    episodes: int

    @property
    def value(self) -> float:
        return float(self.profits.mean())

    @property
    def error(self) -> float:
        return float(self.profits.std(ddof=1) / len(self.profits) ** 0.5)


class Draws:
    """The seasons of one search, and the fresh ones that value its winner. Policies share both."""

    def __init__(self, table: StreamTable, seed: int, episodes: int | None = None) -> None:
        arrivals = table.demand.total + 1
        if arrivals > limits.MAX_PLAN_ARRIVALS:
            raise TooLargeError(
                f"rate: a search by simulation takes up to {limits.MAX_PLAN_ARRIVALS:,} arrivals a "
                "season, "
                f"and this scenario has {arrivals - 1:,.0f}. Count demand and stock in packs."
            )
        if episodes and episodes * arrivals > limits.MAX_PLAN_DRAWN:
            raise TooLargeError(
                f"episodes: at most {int(limits.MAX_PLAN_DRAWN / arrivals):,} of these seasons fit "
                f"in memory; got {episodes:,}."
            )
        self._table = table
        self._searching, self._valuing = np.random.default_rng(seed).spawn(2)
        self._common = _power_of_two(
            limits.PLAN_SEARCH_WORK / arrivals / len(table.stock), 64, 4096
        )
        self._fresh = _power_of_two(limits.PLAN_VALUE_WORK / arrivals / SETS, 8, 1024)
        if episodes:
            self._common = _power_of_two(episodes, 2, episodes)
            self._fresh = _power_of_two(episodes / SETS, 1, episodes)

    @cached_property
    def common(self) -> SobolSeasons:
        return draw_seasons(self._table, self._common, self._searching)

    @cached_property
    def fresh(self) -> list[SobolSeasons]:
        return [draw_seasons(self._table, self._fresh, self._valuing) for _ in range(SETS)]

    def estimate(self, replay: Replay | PolicyReplay, stock: Ints) -> Estimate:
        """Play one stock on the fresh seasons."""
        profits, sales = zip(*(replay.outcome(part, stock) for part in self.fresh), strict=True)
        return Estimate(np.array(profits), np.array(sales), SETS * self._fresh)


def search_by_simulation(
    table: StreamTable, policy: PlannedPolicy, starts: Ints, draws: Draws, tick: Callable[[], None]
) -> tuple[Ints, Estimate]:
    """The stock that a local search from ``starts`` ends at, and its value on fresh seasons."""
    tie = 1e-10 * table.money_scale * (table.demand.total + 1)

    def search(replay: Replay | PolicyReplay, starts: Ints) -> Ints:
        return climb(partial(replay.profits, draws.common), starts, tie, tick)[0]

    replay: Replay | PolicyReplay
    if policy.baseline and (policy.baseline == "random" or has_process(table, policy.baseline)):
        stock = search(replay := Replay(table, policy.baseline), starts)
        return stock, draws.estimate(replay, stock)
    rules = [rule for rule in ("nt", "nt-dynamic") if has_process(table, rule)]
    near, replay = (
        np.array([search(Replay(table, r), starts) for r in rules]),
        PolicyReplay(table, policy),
    )
    if not policy.baseline:
        stock = search(replay, np.vstack([near, starts]))
    while policy.baseline:  # until the search ends below the stock that the baseline was built for
        top = replay.cover(near)
        stock = search(replay, near)
        if not ((stock == top) & (top > 0)).any():
            break
        near = np.vstack([stock, near])
    return stock, draws.estimate(replay, stock)
