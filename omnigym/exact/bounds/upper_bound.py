"""``upper_bound``: what no policy can beat, for scenarios of any size."""

from functools import lru_cache

from omnigym.errors import check_choice
from omnigym.exact.bounds.hindsight import fluid_bound, hindsight_bound
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.bounds.signal import Signal
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import StreamTable, stream_table

_ROUNDINGS = (0.02, 0.004, 0.001)  # as shares of the money scale
_SIGNAL_ROUNDING = 0.003
_SIGNAL_WORK = 2e8  # units of stock, times the signal's cells, times arrivals


def upper_bound(scenario: ScenarioLike, *, method: str = "lagrangian") -> float:
    """A bound on any policy's expected profit.

    "lagrangian" prices the arrivals that several locations could serve, and solves each location
    exactly. Two looser ones are there for comparison: "fluid" replaces demand by its mean, and
    "hindsight" knows each season's demand in advance. The last is a sample mean plus three
    standard errors, and so holds with high probability only.
    """
    check_choice("method", method, ("lagrangian", "fluid", "hindsight"))
    return _bound(stream_table(scenario), method)


@lru_cache(maxsize=64)
def _bound(table: StreamTable, method: str) -> float:
    if method == "fluid":
        return fluid_bound(table)
    if method == "hindsight":
        return hindsight_bound(table, lambda done: None)
    relaxation = Relaxation(table)
    prices = relaxation.fluid_prices()
    for rounding in _ROUNDINGS:
        prices = relaxation.improve(prices, Signal.none(), rounding)
    bound = relaxation.bound(prices, Signal.none())
    arrivals = table.demand.total
    signal = Signal.counted(arrivals)
    if prices.any() and table.stock.sum() * len(signal.values) * arrivals <= _SIGNAL_WORK:
        prices = relaxation.improve(prices, Signal.coarse(arrivals), _SIGNAL_ROUNDING)
        bound = min(bound, relaxation.bound(prices, signal))
    return bound
