"""From an order log to a scenario."""

import itertools
import numbers
from datetime import date
from pathlib import PurePath
from typing import Any

from omnigym import limits
from omnigym.arrays import Floats
from omnigym.errors import OmnigymError, check_count
from omnigym.model.scenario import Scenario
from omnigym.orders.counted_orders import Orders
from omnigym.orders.diagnostics import check_coverage, check_fit
from omnigym.orders.forecast_error import ESTIMATE, estimate_uncertainty, given_uncertainty
from omnigym.orders.initial_stock import METHODS, choose_stock, reach_of_solver
from omnigym.orders.outcomes import Fit
from omnigym.orders.period import Period, boundary
from omnigym.orders.rates import fit_rates
from omnigym.orders.reading.labels import fold
from omnigym.orders.reading.log import make_reading, read_logs
from omnigym.orders.remarks import Remarks, listed
from omnigym.orders.selection import Choice, Selection, check_filters
from omnigym.planning.by_location import units_by_location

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
    uncertainty: Any = None,
    **reading: Any,
) -> Fit:
    """Fit a scenario to an order log. Its horizon is in days, and its rates are units a day.

    Args:
        log: A CSV, TSV, xlsx or Parquet file, packed or not, or a pandas DataFrame. Or a list of
            these, which count together. Or a dict of them by name, where each has one location.
        online: The locations, channels or files that are online. All else is sold in stores.
        product: The product's code or name, or several that count as one. By default all.
        start: The season's first day. By default that of the product's first sale.
        end: The season's last day, which is included.
        stores: The stores, in the scenario's order. By default all that sold any.
        stock: One number for all locations, a list with the warehouse's first, or a dict by name.
            Without it the stock is optimised.
        margin: Earned for each unit sold; by default 10.
        online_margin: The margin online, if it differs.
        leftover_cost: For each unit left at the end; by default 2.
        handling_cost: For each online order that a store ships; by default 3.
        slices: The number of slices in every rate. By default it is chosen from the data.
        uncertainty: The coefficient of variation of demand: one number, a dict with ``online``
            and ``stores``, or ``"estimate"`` to take it from the log's products.
        **reading: ``keep`` and ``drop`` select rows by any column, as in ``{"Status": "Open"}``.
            The others override what is found from the log: ``time_column``, ``clock_column``,
            ``location_column``, ``channel_column``, ``product_column``, ``quantity_column``,
            ``status_column``, ``date_order``, ``timezone``, ``decimal``, ``encoding``, ``sheet``.

    Returns:
        The scenario, with an account of every column and row.

    Example:
        >>> import omnigym
        >>> log = omnigym.orders.example_log()
        >>> season = {"product": "SYNTHETIC-LAMP", "end": "2023-12-17"}
        >>> omnigym.orders.fit(log, online="web", stock=40, **season).units
        {'online': 67, 'Harbour': 48}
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
    variation = given_uncertainty(uncertainty)
    choice = Choice(online, product, stores, boundary("start", start), boundary("end", end))
    logs = read_logs(log, settings)
    check_filters(logs, settings)
    selection = Selection(logs, choice)
    orders = selection.select(
        _season(selection.span(), choice), selection.spelt(stores, strict=True) or None
    )
    most_slices = min(limits.MAX_SLICES, _MOST_RATES // len(orders.names))
    if slices and slices > most_slices:
        raise OmnigymError(f"--slices: must be at most {most_slices:,} here; got {slices}.")
    rates = fit_rates(orders, slices)
    units = (
        None
        if stock is None
        else units_by_location("--stock", stock, orders.names, selection.online)
    )
    pack = _pack(orders, units, remarks)
    remarks.extend(selection.remarks)
    remarks.warnings += [
        *_pooled(selection),
        *check_coverage(orders, selection.times()),
        *check_fit(orders, rates),
    ]
    if variation == ESTIMATE:
        variation = estimate_uncertainty(selection, orders, remarks)
    files = [PurePath(each.origin).name for each in selection.logs if each.is_file]
    source = {
        "log": ", ".join(files) or None,
        "online": selection.online,
        "product": selection.products or None,
        "start": orders.period.first,
        "end": orders.period.last,
        "pack": pack if pack > 1 else None,
        "digest": orders.digest,
        "reading": settings.model_dump(exclude_none=True) or None,
    }
    data = _locations(orders, rates.values, costs, pack)
    scenario = Scenario.load(data | {"uncertainty": variation, "source": source})
    if units is None:
        scenario, method = choose_stock(scenario)
    else:
        scenario, method = scenario.with_stock([round(n / pack) for n in units]), "given"
    exact, sentence = reach_of_solver(scenario)
    return Fit(
        scenario=scenario,
        units=orders.units,
        columns=_columns(selection),
        stock_method=method,
        exact=exact,
        notes=(*remarks.notes, METHODS[method], sentence),
        warnings=tuple(remarks.warnings),
        _rates=rates,
        **selection.account,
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


def _season(sales: Period, choice: Choice) -> Period:
    first, stop = choice.first, choice.stop
    if (first is not None and first >= sales.stop) or (stop is not None and stop <= sales.start):
        raise OmnigymError(
            f"--start, --end: no sale lies in that season. The product's run from {sales}."
        )
    return Period(sales.start if first is None else first, sales.stop if stop is None else stop)


def _pooled(selection: Selection) -> list[str]:
    each = (rows.products.commonest(rows.kept) for rows in selection.files if rows.products)
    names = list({fold(name): name for name in itertools.chain(*each)}.values())
    if selection.products or len(names) < 2:
        return []
    return [f"{len(names):,} products count as one: {listed(names)}. Choose with --product."]


def _columns(selection: Selection) -> dict[str, str]:
    """The header that plays each role, in the first file that has one."""
    columns: dict[str, str] = {}
    for rows in reversed(selection.files):
        table, named = rows.log.table, selection.products[:1]
        roles = ("time", "clock", "zone", "quantity", "status", "type", "cancelled", "returned")
        columns |= {
            role: table.header[at].strip() for role in roles for at in table.roles[role][:1]
        }
        product = next((c for c in rows.log.labels["product"] if all(map(c.has, named))), None)
        used = {"location": rows.locations.location, "channel": rows.locations.channel}
        columns |= {role: c.column for role, c in (used | {"product": product}).items() if c}
    return columns


def _pack(orders: Orders, stock: list[int] | None, remarks: Remarks) -> int:
    """How many units count as one, so that the scenario stays within its limits."""
    total = int(orders.quantity.sum())
    needed = max(total / limits.MAX_ARRIVALS, max(stock or [0]) / limits.MAX_STOCK)
    sizes = (step * 10**power for power in itertools.count() for step in (1, 2, 5))
    pack = next(size for size in sizes if size >= needed)
    if pack > 1:
        remarks.warnings.append(
            f"A scenario holds at most {limits.MAX_ARRIVALS:,} units of demand, or of stock at one "
            f"location. This one counts in packs of {pack:,}: its rates and stock are divided by "
            "that, and its margins and costs multiplied."
        )
    return pack


def _rate(values: Floats) -> float | list[float]:
    rates = [float(f"{value:.6g}") for value in values]
    return rates[0] if len(rates) == 1 else rates


def _locations(
    orders: Orders, rates: list[Floats], costs: dict[str, float], pack: int
) -> dict[str, Any]:
    """The scenario's horizon, warehouse and stores, without stock."""
    # Rounded to six digits, a season at the very limit must stay within it.
    scale = min(1 / pack, limits.MAX_ARRIVALS * (1 - 6e-6) / orders.quantity.sum())
    money = {name: value * pack for name, value in costs.items()}
    online_margin = money.pop("online_margin")
    warehouse = {"margin": online_margin, "leftover_cost": money["leftover_cost"]}
    return {
        "horizon": orders.period.days,
        "warehouse": {"stock": 0, "rate": _rate(rates[0] * scale), **warehouse},
        "stores": [
            {"name": name, "stock": 0, "rate": _rate(rate * scale), **money}
            for name, rate in zip(orders.stores, rates[1:], strict=True)
        ],
    }
