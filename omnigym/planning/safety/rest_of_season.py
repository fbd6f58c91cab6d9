"""What is left of a season, as a scenario of its own.

A hidden level with shape a, after n arrivals where Λ were expected, is gamma with shape a + n and
mean m = (a + n) / (a + Λ). So the rest of an uncertain season is again an uncertain season: its
rates are m times as high, and its coefficient of variation is 1 / sqrt(a + n).
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from omnigym.arrays import Ints
from omnigym.errors import OmnigymError
from omnigym.model.demand import Demand, scale_rate
from omnigym.model.fields import LinearRate, RateValue
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.planning.by_location import (
    folded,
    location_names,
    read_units,
    units_by_location,
    whole_units,
)
from omnigym.planning.safety.season_clock import SeasonClock

_MOST_SLICES = 200  # a rate that needs more, and more than it had, is averaged over this many


def rest_of_season(scenario: Scenario, elapsed: float, stock: Any, sales: Any) -> Scenario:
    """The season from time ``elapsed`` on, given its stock then and its sales until then."""
    levels, clock = stream_table(scenario).levels, SeasonClock.of(scenario)
    _check_given(bool(levels), elapsed, stock, sales)
    if stock is not None:
        scenario = scenario.with_stock(_by_location("--stock", stock, scenario).tolist())
    if not elapsed:
        return scenario
    counts = _level_counts(scenario, sales) if levels else np.empty(0)
    belief = dict(zip(levels.names, levels.belief(counts, elapsed), strict=True))
    online, stores = (belief.get(name, belief.get("shared", 1.0)) for name in ("online", "stores"))

    def rest(rate: RateValue, factor: float) -> RateValue:
        return scale_rate(_rest_of_rate(rate, elapsed / scenario.horizon), factor)

    changes: dict[str, Any] = {"horizon": scenario.horizon - elapsed}
    changes["warehouse.rate"] = rest(scenario.warehouse.rate, online)
    for number, store in enumerate(scenario.stores, 1):
        changes[f"stores.{number}.rate"] = rest(store.rate, stores)
        if store.pickup:
            changes[f"stores.{number}.pickup.rate"] = rest(store.pickup.rate, online)
    for name, shape in zip(levels.names, levels.shape + counts, strict=True):
        changes[f"uncertainty.{name}"] = max(shape**-0.5, 1e-6)
    if clock.is_dated:
        changes["source.start"] = clock.at(elapsed).isoformat().removesuffix("T00:00:00")
    found = scenario.with_changes(changes)
    expected = stream_table(scenario).demand.remaining(elapsed)
    expected = expected * levels.by_stream(list(belief.values()))
    if not np.allclose(stream_table(found).demand.cumulative[-1], expected, rtol=1e-5):
        raise OmnigymError(
            "--from: the streams that this scenario's class adds cannot be cut short. Describe the "
            "rest of the season as a scenario of its own."
        )
    return found


def _check_given(uncertain: bool, elapsed: float, stock: Any, sales: Any) -> None:
    if elapsed and stock is None:
        raise OmnigymError("--stock: with --from, give that day's stock, the warehouse's first.")
    if elapsed and uncertain and sales is None:
        raise OmnigymError(
            "--sales: this scenario's demand is uncertain, so with --from give the units sold "
            "until then: a number for each location, or online=120,stores=45."
        )
    if sales is not None and not elapsed:
        raise OmnigymError("--sales: give --from as well, a time after the season's start.")
    if sales is not None and not uncertain:
        raise OmnigymError(
            "--sales: this scenario's rates are known, so past sales say nothing about the rest. "
            "Leave them out, or add uncertainty, as in --set uncertainty.shared=0.3."
        )


def _in_packs(units: Any, scenario: Scenario) -> Ints:
    pack = (scenario.source and scenario.source.pack) or 1
    return np.minimum(np.rint(np.divide(units, pack, dtype=float)), 1e15).astype(np.int64)


def _by_location(field: str, given: Any, scenario: Scenario) -> Ints:
    online = (scenario.source and scenario.source.online) or ()
    units = units_by_location(field, given, location_names(scenario), online)
    return _in_packs(np.array(units, dtype=float), scenario)


def _level_counts(scenario: Scenario, sales: Any) -> Ints:
    """Each hidden level's arrivals, from sales by location, by channel or by level."""
    names, given = stream_table(scenario).levels.names, read_units(sales)
    if isinstance(given, list) and len(given) <= 2:
        given = dict(zip(names if len(given) == 1 else ("online", "stores"), given, strict=False))
    if isinstance(given, dict) and set(map(folded, given)) <= {"online", "stores", *names}:
        units = {folded(name): float(whole_units("--sales", n)) for name, n in given.items()}
        counts = {name: _in_packs(n, scenario) for name, n in units.items()}
    else:
        each = _by_location("--sales", given, scenario)
        counts = {"online": each[0], "stores": each[1:].sum()}
    if counts.keys() == {"online", "stores"}:
        counts["shared"] = counts["online"] + counts["stores"]
    if not counts.keys() >= set(names):
        raise OmnigymError("--sales: give both channels, as in online=120,stores=45.")
    return np.array([counts[name] for name in names])


def _rest_of_rate(rate: RateValue, passed: float) -> RateValue:
    """A rate after the fraction ``passed`` of its season, on equal slices of what is left."""
    if not isinstance(rate, tuple | LinearRate):
        return rate
    whole = Demand.of([rate], 1.0)
    slices = len(whole.start)
    # Equal slices keep every knot if they divide both an old slice and what is left of the first.
    left = Fraction(slices * (1 - passed)).limit_denominator(10_000)
    count = max(left.numerator, 1) if left > 1 else 1
    cuts = np.linspace(passed, 1, min(count, max(_MOST_SLICES, math.ceil(left))) + 1)
    if isinstance(rate, LinearRate) and len(cuts) > count:
        return LinearRate(linear=tuple(np.interp(cuts, whole.knots, rate.linear).tolist()))
    means = -np.diff(whole.remaining(cuts)[:, 0]) / np.diff(cuts)
    return tuple(means.clip(0).tolist())
