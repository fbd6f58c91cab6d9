"""How uncertain demand is: as the user says, or as the log's products show.

A product that sold x in one period is forecast to sell c x in the next, where c is the growth that
all products share. If it then sells y at a hidden level with the coefficient of variation v,

    E[(y - c x)² - s_y - c² s_x] = v² c² E[x² - s_x],

where s sums the squares of the orders' sizes, and so is the Poisson noise. Summing both sides over
the products gives v. The weights 1 / (x + k)² keep a best seller from deciding alone.
"""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from omnigym.arrays import Floats
from omnigym.errors import OmnigymError
from omnigym.model.reading import explain
from omnigym.model.uncertainty import Uncertainty
from omnigym.orders.counted_orders import Orders
from omnigym.orders.period import Period
from omnigym.orders.reading.stamps import DAY
from omnigym.orders.remarks import Remarks
from omnigym.orders.selection import Selection

ESTIMATE = "estimate"
FEWEST_PRODUCTS = 10  # for an estimate of uncertainty, each with _FEWEST_ORDERS in the channel
_FEWEST_ORDERS = 5
_MOST_GROWTH = 4  # between two periods that are comparable, either way
_LARGEST = 3.0  # a larger estimate says only that the products differ between the periods
_YEAR = 364 * DAY  # which keeps the weekdays
_FORMS = "Give 0.4 for one shared level, online=0.55,stores=0.3, or 'estimate'."


def given_uncertainty(value: Any) -> Uncertainty | str | None:
    """Check the user's value: numbers, ``ESTIMATE``, or None for known rates."""
    if value is None or isinstance(value, bool | Uncertainty):
        return ESTIMATE if value is True else value or None
    if isinstance(value, str):
        if value.strip().lower() == ESTIMATE:
            return ESTIMATE
        pairs = [part.rpartition("=") for part in value.split(",")]
        try:
            value = {name.strip().lower() or "shared": float(cv) for name, _, cv in pairs}
        except ValueError:
            value = {}
        if len(value) < len(pairs):
            raise OmnigymError(f"--uncertainty: that is no coefficient of variation. {_FORMS}")
    if not isinstance(value, Mapping | numbers.Real):
        raise OmnigymError(f"--uncertainty: got {value!r:.60}. {_FORMS}")
    try:
        return Uncertainty.model_validate(
            value if isinstance(value, Mapping) else {"shared": value}
        )
    except ValidationError as error:
        raise OmnigymError(f"--uncertainty: {explain(error, Uncertainty)} {_FORMS}") from None


def estimate_uncertainty(selection: Selection, orders: Orders, remarks: Remarks) -> Uncertainty:
    """The variation online and in the stores, from the first two periods that are comparable."""
    seconds, product, is_store, quantity = _sales(selection, orders.stores)
    logged = Period.around(seconds)
    for periods in _period_pairs(orders.period):
        if any(p.days_shared_with(logged) < 0.9 * p.days for p in periods):
            continue
        found = {}
        for channel, rows in (("online", ~is_store), ("stores", is_store)):
            sums = [
                [
                    np.bincount(product, quantity**power * (rows & period.holds(seconds)))
                    for power in range(3)
                ]
                for period in periods
            ]
            if estimate := _variation(*np.array(sums)):
                found[channel] = estimate
        if found:
            _explain(found, periods, orders.period, remarks)
            rounded = {name: round(min(cv, _LARGEST), 2) for name, (cv, _, _) in found.items()}
            return Uncertainty(**rounded)
    raise OmnigymError(
        f"--uncertainty: an estimate needs {FEWEST_PRODUCTS} products with {_FEWEST_ORDERS} or "
        "more orders in a channel, and two periods of equal length whose sales differ at most "
        f"{_MOST_GROWTH}-fold. This log has {len(np.unique(product)):,} from {logged}. Export more "
        "products, or give numbers, such as --uncertainty online=0.55,stores=0.3."
    )


def _sales(selection: Selection, stores: list[str]) -> list[Any]:
    """The time, product, channel and units of all products' sales, online and in ``stores``."""
    number_of: dict[str, int] = {}
    parts = []
    for rows in selection.files:
        log, location = rows.log, rows.locations.numbers(stores)
        keys, codes = (rows.products.code_of, rows.products.codes) if rows.products else ([""], 0)
        product = np.array([number_of.setdefault(key, len(number_of)) for key in keys])[codes]
        used = rows.sales & (location >= 0) & (log.quantity % 1 == 0)
        columns = np.broadcast_arrays(
            rows.middle(log.times.seconds), product, location > 0, log.quantity
        )
        parts.append([column[used] for column in columns])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _period_pairs(season: Period) -> Iterator[tuple[Period, Period]]:
    """The season with an earlier one, else with a later one, else its own halves."""
    length = season.stop - season.start
    shifts = [_YEAR, length] if length <= _YEAR else [length]
    for shift in shifts:
        yield Period(season.start - shift, season.stop - shift), season
    for shift in shifts:
        yield season, Period(season.start + shift, season.stop + shift)
    if half := season.days // 2 * DAY:
        yield Period(season.start, season.start + half), Period(season.stop - half, season.stop)


def _variation(earlier: Floats, later: Floats) -> tuple[float, float, int] | None:
    """The estimate, its standard error and the number of products.

    Each argument has a column for each product, and the rows orders, units and squared units.
    """
    if np.count_nonzero(earlier[0] >= _FEWEST_ORDERS) < FEWEST_PRODUCTS:
        return None
    known = earlier[0] > 0  # a new product has no forecast
    (_, x, noise_x), (_, y, noise_y) = earlier[:, known], later[:, known]
    weight = 1 / (x + max(np.median(x), 20 * noise_x.sum() / x.sum()))
    growth = (weight @ y) / (weight @ x)
    if not 1 / _MOST_GROWTH <= growth <= _MOST_GROWTH:
        return None
    excess = weight**2 * ((y - growth * x) ** 2 - noise_y - growth**2 * noise_x)
    scale = weight**2 * growth**2 * (x**2 - noise_x)
    square = excess.sum() / scale.sum() * len(x) / (len(x) - 1)
    spread = np.sqrt(((excess - square * scale) ** 2).sum()) / scale.sum()
    low, cv, high = np.sqrt(np.maximum(square + np.array([-spread, 0, spread]), 0)).tolist()
    return cv, (high - low) / 2, len(x)


def _explain(
    found: dict[str, tuple[float, float, int]],
    periods: tuple[Period, Period],
    season: Period,
    remarks: Remarks,
) -> None:
    figures = (
        f"{name} {cv:.2f} ± {error:.2f} ({n:,} products)" for name, (cv, error, n) in found.items()
    )
    remarks.notes.append(
        f"The uncertainty is estimated: {', '.join(figures)}. That is how far each product's sales "
        f"from {periods[1]} were from its sales from {periods[0]}, beyond Poisson noise and the "
        "growth that all products share."
    )
    if periods[1].stop > season.stop:
        remarks.notes.append(f"So a backtest on {periods[1]} is not wholly out of sample.")
    if periods[0] != season != periods[1]:
        remarks.notes.append(
            "The log has no second season, so the halves of this one stand in. A forecast for a "
            "whole season is likely to be less certain."
        )
    for name in {"online", "stores"} - found.keys():
        remarks.warnings.append(
            f"--uncertainty: too few products sell in both periods for an estimate of {name!r}, so "
            "those rates count as known. Give numbers to change that."
        )
    if any(cv > _LARGEST for cv, _, _ in found.values()):
        remarks.warnings.append(
            f"The uncertainty is cut to {_LARGEST:g}: the periods have different products."
        )
