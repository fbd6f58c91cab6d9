"""A fitted scenario's stock: as given, or else the best that can be found in seconds."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from omnigym.errors import OmnigymError, suggest
from omnigym.exact.lattice import count_states, fits
from omnigym.model.fields import MAX_STOCK
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.orders.reading.labels import fold
from omnigym.orders.remarks import counted, listed
from omnigym.planning import optimize_stock
from omnigym.planning.guesses import STRUCTURES, first_bounds, newsvendor_stock
from omnigym.planning.lattice_search import search_lattice

# These keep each search to a second or two.
_MOST_EXACT_WORK = 6e7  # states, times expected arrivals, times the square of the stores
_MOST_SIMULATED_WORK = 30_000  # expected arrivals times locations
_MOST_SIMULATED_STORES = 25
_SEASONS = 256

METHODS = {
    "given": "The stock is as given.",
    "optimal": "The stock is optimised exactly, for the optimal policy; --stock sets another.",
    "simulated": f"The stock is optimised for the policy 'nt-dynamic' on {_SEASONS} simulated "
    "seasons, since an exact search would take long; --stock sets another.",
    "newsvendor": "The stock is optimised for each location alone (its newsvendor quantity). "
    "`omnigym plan` makes the longer joint search; --stock sets another.",
}


def given_stock(stock: Any, names: list[str], online: list[str]) -> list[int]:
    """One number for every location, a number each, or a mapping from their names."""
    if isinstance(stock, str):
        stock = _from_text(stock)
    if isinstance(stock, pd.Series) and not isinstance(stock.index, pd.RangeIndex):
        stock = stock.to_dict()
    if isinstance(stock, Mapping):
        stock = _by_name(stock, names, online)
    values = list(stock) if isinstance(stock, Iterable) else [stock]
    if len(values) not in (1, len(names)):
        raise OmnigymError(
            f"--stock: give one number for all, or {len(names)} for {listed(names)}; "
            f"got {len(values)}."
        )
    return [_units(value) for value in values] * (len(names) // len(values))


def _from_text(text: str) -> Any:
    """``10,16,8`` or ``online=10,Harbour=16``. A name may hold commas and equals signs."""
    if "=" not in text:
        return text.split(",")
    pairs, name = {}, ""
    for part in text.split(","):
        head, equals, units = part.rpartition("=")
        if equals and units.strip().lstrip("-").replace(".", "").isdigit():
            pairs[name + head], name = units, ""
        else:
            name += part + ","
    if name.strip(", "):
        raise OmnigymError(f"--stock: write NAME=UNITS for every location; got {name[:-1]!r}.")
    return pairs


def _by_name(stock: Mapping[Any, Any], names: list[str], online: list[str]) -> list[Any]:
    position = dict.fromkeys(map(fold, ["warehouse", "online", *online]), 0)
    position |= {fold(name): at for at, name in enumerate(names) if at}
    values = {}
    for name, units in stock.items():
        if fold(str(name)) not in position:
            raise OmnigymError(f"--stock: {name!r} is no location here. {suggest(name, names)}")
        values[position[fold(str(name))]] = units
    if missing := [name for at, name in enumerate(names) if at not in values]:
        raise OmnigymError(f"--stock: add the stock of {listed(missing)}.")
    return [values[at] for at in range(len(names))]


def _units(value: Any) -> int:
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not number.is_integer() or number < 0:
        raise OmnigymError(f"--stock: must be whole numbers, 0 or more; got {value!r:.60}.")
    return int(number)


def choose_stock(scenario: Scenario) -> tuple[Scenario, str]:
    """The scenario with the best stock that is quick to find, and the key of its method."""
    if any(location.leftover_cost <= 0 for location in scenario.locations):
        raise OmnigymError(
            "--leftover-cost: at 0 or less, more stock never costs anything, so no stock is best. "
            "Give a cost above 0, or give --stock."
        )
    table, stores = stream_table(scenario), len(scenario.stores)
    arrivals = max(table.demand.total, 100)
    if arrivals * (stores + 1) > _MOST_SIMULATED_WORK or stores > _MOST_SIMULATED_STORES:
        means = table.own_demand.cumulative[-1]
        stock = [
            min(newsvendor_stock(mean, location.margin, location.leftover_cost), MAX_STOCK)
            for mean, location in zip(means, scenario.locations, strict=True)
        ]
        return scenario.with_stock(stock), "newsvendor"
    states = math.prod((first_bounds(table, STRUCTURES) + 1).tolist())
    if states * arrivals * stores**2 <= _MOST_EXACT_WORK:
        optima = search_lattice(table, "opt", STRUCTURES).values()
        return scenario.with_stock(max(optima, key=lambda best: best.value).stock), "optimal"
    plan = optimize_stock(scenario, "nt-dynamic", method="simulate", episodes=_SEASONS)
    return scenario.with_stock(plan.stock), "simulated"


def reach_of_solver(scenario: Scenario) -> tuple[bool, str]:
    """Whether the exact solver takes the scenario, and what that means for the commands."""
    table = stream_table(scenario)
    if fits(table):
        states = counted(count_states(table), "stock state")
        return True, f"With {states}, `omnigym solve` and `omnigym score` are exact."
    return False, (
        "The scenario is too large for `omnigym solve` and the policy 'opt'; `omnigym score` "
        "simulates against an upper bound. For exact results, take fewer --stores or fewer days."
    )
