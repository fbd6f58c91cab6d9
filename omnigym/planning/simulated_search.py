"""The best stock by simulation: a search on common seasons, and its value on fresh ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.model.table import StreamTable
from omnigym.planning.arrivals import Arrivals, draw_arrivals
from omnigym.planning.bid_prices import AgentReplay
from omnigym.planning.replay import Replay

SETS = 16  # independent sets of seasons behind a reported value
_MOST_ARRIVALS = 50_000  # in a season
_MOST_DRAWN = 4e7  # arrivals held at once, in 16 bytes each
_SEARCH_WORK = 8e6  # seasons times arrivals times locations
_VALUE_WORK = 2e6  # seasons times arrivals


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(wanted, 1))), least, most))


@dataclass(frozen=True)
class Estimate:
    """Mean profit, and mean sales by option, in each of ``SETS`` independent sets of seasons."""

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
        if arrivals > _MOST_ARRIVALS:
            raise TooLargeError(
                f"rate: a search by simulation takes up to {_MOST_ARRIVALS:,} arrivals a season, "
                f"and this scenario has {arrivals - 1:,.0f}. Count demand and stock in packs."
            )
        if episodes and episodes * arrivals > _MOST_DRAWN:
            raise TooLargeError(
                f"episodes: at most {int(_MOST_DRAWN / arrivals):,} of these seasons fit in "
                f"memory; got {episodes:,}."
            )
        self._demand = table.demand
        self._searching, self._valuing = np.random.default_rng(seed).spawn(2)
        self._common = _power_of_two(_SEARCH_WORK / arrivals / len(table.stock), 64, 4096)
        self._fresh = _power_of_two(_VALUE_WORK / arrivals / SETS, 8, 1024)
        if episodes:
            self._common = _power_of_two(episodes, 2, episodes)
            self._fresh = _power_of_two(episodes / SETS, 1, episodes)

    @cached_property
    def common(self) -> Arrivals:
        return draw_arrivals(self._demand, self._common, self._searching)

    @cached_property
    def fresh(self) -> list[Arrivals]:
        return [draw_arrivals(self._demand, self._fresh, self._valuing) for _ in range(SETS)]

    def estimate(self, replay: Replay | AgentReplay, stock: Ints) -> Estimate:
        """Play one stock on the fresh seasons."""
        profits, sales = zip(*(replay.outcome(part, stock) for part in self.fresh), strict=True)
        return Estimate(np.array(profits), np.array(sales), SETS * self._fresh)
