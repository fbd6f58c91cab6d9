"""A fitted scenario's stock: as given, or else the best that can be found in seconds."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import pdtr, pdtrik

from omnigym.errors import OmnigymError, TooLargeError, suggest
from omnigym.exact.lattice import count_states, fits
from omnigym.model.fields import MAX_STOCK
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.orders.reading.labels import fold
from omnigym.orders.remarks import counted, listed

_QUICK_WORK = 1e8  # lattice states times expected arrivals


def given_stock(stock: Any, names: list[str], online: list[str]) -> list[int]:
    """One number for every location, a number each, or a mapping from their names."""
    if isinstance(stock, str):
        stock = _from_text(stock)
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


def newsvendor_stock(scenario: Scenario) -> list[int]:
    """Each location's least stock S with Pr(D <= S) >= p / (p + h), for its own demand D."""
    means = stream_table(scenario).own_demand.cumulative[-1]
    margin = np.array([max(place.margin, 0) for place in scenario.locations])
    fractile = margin / (margin + [place.leftover_cost for place in scenario.locations])
    stock = np.ceil(np.nan_to_num(pdtrik(fractile, means)))
    stock -= (stock > 0) & (pdtr(stock - 1, means) >= fractile)
    return stock.clip(0, MAX_STOCK).astype(int).tolist()


def choose_stock(scenario: Scenario) -> tuple[Scenario, str, str]:
    """The stocked scenario, the method's name, and a sentence on it."""
    from omnigym.planning import optimize_stock

    if any(place.leftover_cost <= 0 for place in scenario.locations):
        raise OmnigymError(
            "--leftover-cost: at 0 or less, more stock never costs anything, so no stock is best. "
            "Give a cost above 0, or give --stock."
        )
    alone = newsvendor_stock(scenario)
    # A store's best stock can reach what it and the warehouse would hold apart.
    states = (alone[0] + 3) * math.prod(
        units + alone[0] // len(alone[1:]) + 3 for units in alone[1:]
    )
    if states <= _QUICK_WORK / max(stream_table(scenario).demand.total, 30):
        try:
            best = optimize_stock(scenario, policy="opt", structure="NP")
        except TooLargeError:
            pass
        else:
            sentence = "The stock is optimised exactly, for the optimal policy; --stock sets it."
            return scenario.with_stock(best.stock), "optimal", sentence
    sentence = (
        "The stock is optimised for each location alone (its newsvendor quantity), since a joint "
        "search would take long here. `omnigym plan` makes that search; --stock sets the stock."
    )
    return scenario.with_stock(alone), "newsvendor", sentence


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
