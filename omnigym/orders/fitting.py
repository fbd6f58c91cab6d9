"""From an order log to a scenario."""

import itertools
import numbers
import os
from datetime import date
from pathlib import Path
from typing import Any

from omnigym.arrays import Floats
from omnigym.errors import OmnigymError, check_count
from omnigym.model.fields import MAX_SLICES, MAX_STOCK
from omnigym.model.scenario import MAX_ARRIVALS, Scenario
from omnigym.orders.diagnostics import check_coverage, check_fit
from omnigym.orders.initial_stock import METHODS, choose_stock, given_stock, reach_of_solver
from omnigym.orders.outcomes import Fit
from omnigym.orders.period import Period, boundary
from omnigym.orders.places import find_places, product_rows
from omnigym.orders.rates import fit_rates
from omnigym.orders.reading.log import Log, make_reading, read_log
from omnigym.orders.remarks import Remarks, listed
from omnigym.orders.selection import Orders, Sieve

DEFAULT_COSTS = {"margin": 10.0, "leftover_cost": 2.0, "handling_cost": 3.0}
_MOST_RATES = 500_000  # in all locations, so that the file stays one that can be loaded


def fit(
    log: Any,
    online: Any = None,
    *,
    product: Any = None,
    start: str | date | None = None,
    end: str | date | None = None,
    stores: Any = None,
    stock: Any = None,
    margin: float | None = None,
    online_margin: float | None = None,
    leftover_cost: float | None = None,
    handling_cost: float | None = None,
    slices: int | None = None,
    **reading: str | None,
) -> Fit:
    """Fit a scenario to a CSV, TSV, xlsx or Parquet file, or to a pandas DataFrame.

    ``online`` names the locations or channels that are online; the others are stores. It,
    ``product`` and ``stores`` each take a name or a list. ``start`` and ``end`` are days, both
    included. The scenario's horizon is in days, and its rates are units a day.

    ``stock`` is one number for all locations, a list with the warehouse's first, or a dict by
    name; without it the stock is optimised. ``slices`` fixes the number of rate slices.

    ``reading`` overrides what is found from the log: ``time_column``, ``clock_column``,
    ``location_column``, ``channel_column``, ``product_column``, ``quantity_column``,
    ``status_column``, ``date_order``, ``timezone``, ``decimal``, ``encoding`` and ``sheet``.
    """
    remarks, settings = Remarks(), make_reading(reading)
    costs = _costs(
        remarks,
        margin=margin,
        online_margin=online_margin,
        leftover_cost=leftover_cost,
        handling_cost=handling_cost,
    )
    if slices is not None:
        check_count("--slices", slices, 1)
    first, stop = boundary("start", start), boundary("end", end)
    parsed = read_log(log, settings, remarks)
    products, wanted = product_rows(parsed, product)
    places = find_places(parsed, online, stores, strict=True)
    sieve = Sieve(parsed, places, wanted)
    orders = sieve.select(
        _season(sieve.span(), first, stop), places.choose(stores, strict=True) or None
    )
    most_slices = min(MAX_SLICES, _MOST_RATES // len(orders.names))
    if slices and slices > most_slices:
        raise OmnigymError(f"--slices: must be at most {most_slices:,} here; got {slices}.")
    rates = fit_rates(orders, slices)
    units = None if stock is None else given_stock(stock, orders.names, places.online_names)
    pack = _pack(orders, units, remarks)
    remarks.notes += sieve.remarks.notes
    remarks.warnings += [
        *sieve.remarks.warnings,
        *([] if products else _pooled(parsed, sieve)),
        *check_coverage(orders, parsed.times.seconds),
        *check_fit(orders, rates),
    ]
    source = {
        "log": Path(log).name if isinstance(log, str | os.PathLike) else None,
        "online": places.online_names,
        "product": products or None,
        "start": orders.period.first,
        "end": orders.period.last,
        "pack": pack if pack > 1 else None,
        "digest": orders.digest,
        "reading": settings.model_dump(exclude_none=True) or None,
    }
    scenario = _scenario(orders, rates.values, costs, pack, source)
    if units is None:
        scenario, method = choose_stock(scenario)
    else:
        scenario, method = scenario.with_stock([round(n / pack) for n in units]), "given"
    exact, sentence = reach_of_solver(scenario)
    return Fit(
        scenario=scenario,
        units=orders.units,
        rows=sieve.rows,
        columns=parsed.columns | places.columns | _product_column(parsed, products),
        stock_method=method,
        exact=exact,
        notes=(*remarks.notes, METHODS[method], sentence),
        warnings=tuple(remarks.warnings),
        _rates=rates,
    )


def _costs(remarks: Remarks, **given: float | None) -> dict[str, float]:
    costs = {name: value for name, value in given.items() if value is not None}
    flag = {name: "--" + name.replace("_", "-") for name in given}
    for name, value in costs.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) < 1e12:
            raise OmnigymError(f"{flag[name]}: must be a finite amount per unit; got {value!r}.")
    if costs.get("handling_cost", 0) < 0:
        raise OmnigymError(f"--handling-cost: must be 0 or more; got {costs['handling_cost']}.")
    defaults = {name: value for name, value in DEFAULT_COSTS.items() if name not in costs}
    if defaults:
        used = ", ".join(f"{flag[name]} {value:g}" for name, value in defaults.items())
        remarks.notes.append(f"Defaults are used, not figures from the log: {used}.")
    costs = defaults | costs
    return {"online_margin": costs["margin"]} | costs


def _season(sales: Period, first: float | None, stop: float | None) -> Period:
    if (first is not None and first >= sales.stop) or (stop is not None and stop <= sales.start):
        raise OmnigymError(
            f"--start, --end: no sale lies in that season. The product's run from {sales}."
        )
    return Period(sales.start if first is None else first, sales.stop if stop is None else stop)


def _pooled(log: Log, sieve: Sieve) -> list[str]:
    names = next(filter(None, (labels.commonest(sieve.kept) for labels in log.products)), [])
    if len(names) < 2:
        return []
    return [f"{len(names):,} products count as one: {listed(names)}. Choose with --product."]


def _product_column(log: Log, products: list[str]) -> dict[str, str]:
    holders = [labels for labels in log.products if not products or labels.has(products[0])]
    return {"product": holders[0].column} if holders else {}


def _pack(orders: Orders, stock: list[int] | None, remarks: Remarks) -> int:
    """How many units count as one, so that the scenario stays within its limits."""
    total = int(orders.quantity.sum())
    needed = max(total / MAX_ARRIVALS, max(stock or [0]) / MAX_STOCK)
    sizes = (step * 10**power for power in itertools.count() for step in (1, 2, 5))
    pack = next(size for size in sizes if size >= needed)
    if pack > 1:
        remarks.warnings.append(
            f"A scenario holds at most {MAX_ARRIVALS:,} units of demand, or of stock at one "
            f"location. This one counts in packs of {pack:,}: its rates and stock are divided by "
            "that, and its margins and costs multiplied."
        )
    return pack


def _rate(values: Floats) -> float | list[float]:
    rates = [float(f"{value:.6g}") for value in values]
    return rates[0] if len(rates) == 1 else rates


def _scenario(
    orders: Orders, rates: list[Floats], costs: dict[str, float], pack: int, source: dict[str, Any]
) -> Scenario:
    # Rounded to six digits, a season at the very limit must stay within it.
    scale = min(1 / pack, MAX_ARRIVALS * (1 - 6e-6) / orders.quantity.sum())
    money = {name: value * pack for name, value in costs.items()}
    online_margin = money.pop("online_margin")
    warehouse = {"margin": online_margin, "leftover_cost": money["leftover_cost"]}
    return Scenario.load(
        {
            "horizon": orders.period.days,
            "warehouse": {"stock": 0, "rate": _rate(rates[0] * scale), **warehouse},
            "stores": [
                {"name": name, "stock": 0, "rate": _rate(rate * scale), **money}
                for name, rate in zip(orders.stores, rates[1:], strict=True)
            ],
            "source": source,
        }
    )
