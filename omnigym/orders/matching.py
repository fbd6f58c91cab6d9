"""Finding the orders that a backtest replays: the scenario's own selection, unless overridden."""

from dataclasses import dataclass
from typing import Any

from omnigym.errors import OmnigymError, TooLargeError
from omnigym.model.scenario import Scenario
from omnigym.model.source import Source
from omnigym.orders.diagnostics import check_coverage
from omnigym.orders.period import Period, boundary
from omnigym.orders.places import Places, find_places, natural_order, product_rows
from omnigym.orders.reading.labels import fold
from omnigym.orders.reading.log import Log, make_reading, read_log
from omnigym.orders.remarks import Remarks, counted, listed
from omnigym.orders.selection import Orders, Sieve


@dataclass(frozen=True)
class Match:
    """The orders to replay, the account of the log's rows, and whether the fit saw them."""

    orders: Orders
    rows: dict[str, Any]
    in_sample: bool


def read_as_fitted(log: Any, source: Source, flags: dict[str, Any], remarks: Remarks) -> Log:
    """Read with the fit's settings under ``flags``, or without them if they do not suit."""
    given = make_reading(flags)
    inherited = source.reading.model_dump(exclude_none=True) if source.reading else {}
    settings = make_reading(inherited | given.model_dump(exclude_none=True))
    trial = Remarks()
    try:
        parsed = read_log(log, settings, trial)
    except OmnigymError as error:
        plain = given.model_copy(update={"timezone": settings.timezone})
        if plain == settings or isinstance(error, TooLargeError):
            raise
        trial = Remarks([f"The log is read without the fit's settings, which gave: {error}"])
        parsed = read_log(log, plain, trial)
    remarks.notes += trial.notes
    remarks.warnings += trial.warnings
    return parsed


def match(log: Log, scenario: Scenario, choice: dict[str, Any], remarks: Remarks) -> Match:
    """Select by ``choice`` (online, product, stores, start, end), and else as the fit did."""
    source = scenario.source or Source()
    online, product, stores = choice["online"], choice["product"], choice["stores"]
    if product is None and source.product and not log.products:
        remarks.notes.append("The log has no product column, so all its rows are replayed.")
    elif product is None:
        product = source.product
    products, wanted = product_rows(log, product)
    named = [store.name for store in scenario.stores if store.name]
    places = find_places(
        log, source.online if online is None else online, stores or named, strict=online is not None
    )
    sieve = Sieve(log, places, wanted)
    first, stop = boundary("start", source.start), boundary("end", source.end)
    fitted = None if first is None or stop is None else Period(first, stop)
    period = _period(choice, fitted, sieve.span(), remarks)
    names = _stores(scenario, places, stores, wanted, remarks)
    orders = sieve.select(period, names)
    remarks.notes += sieve.remarks.notes
    remarks.warnings += sieve.remarks.warnings + check_coverage(orders, log.times.seconds)
    if (count := sieve.left_out.get("other stores")) and not stores:
        remarks.notes.append(
            f"Left out: {counted(count, 'row')} of stores that the scenario lacks."
        )
    if fitted and abs(period.days / fitted.days - 1) > 0.05:
        remarks.warnings.append(
            f"The period has {counted(period.days, 'day')} and the fitted season "
            f"{counted(fitted.days, 'day')}. It is scaled to the season, whose stock and rates "
            "stay as they are."
        )
    in_sample = False
    if fitted:
        shared = period.days_shared_with(fitted)
        other_product = _is_other_product(log, source, products, wanted)
        in_sample = orders.digest == source.digest or (shared > 0 and not other_product)
        _say_overlap(in_sample, orders.digest == source.digest, shared, fitted, remarks)
    return Match(orders, sieve.rows, in_sample)


def _period(
    choice: dict[str, Any], fitted: Period | None, sales: Period, remarks: Remarks
) -> Period:
    """With only one end given, the period is as long as the fitted one."""
    first, stop = boundary("start", choice["start"]), boundary("end", choice["end"])
    if first is not None and stop is not None:
        return Period(first, stop)
    if first is not None:
        return Period(first, first + fitted.stop - fitted.start if fitted else sales.stop)
    if stop is not None:
        return Period(stop - (fitted.stop - fitted.start) if fitted else sales.start, stop)
    if fitted and fitted.days_shared_with(sales) >= min(fitted.days, sales.days) / 2:
        return fitted
    remarks.notes.append(
        f"The whole log, {sales}, is one season; --start and --end choose another."
    )
    return sales


def _stores(
    scenario: Scenario, places: Places, given: Any, rows: Any, remarks: Remarks
) -> list[str]:
    """The log's name for each of the scenario's stores."""
    own = [store.name for store in scenario.stores if store.name]
    size = len(scenario.stores)
    logged = sorted(places.stores.commonest(rows & ~places.online), key=natural_order)
    if names := places.choose(given, strict=True):
        if sorted(map(fold, names)) == sorted(map(fold, own)):
            names = places.choose(own, strict=False)
    elif len(own) == size:
        names = places.choose(own, strict=False)
        absent = [name for name in own if not places.stores.has(name)]
        if len(absent) == size:
            names = []
        elif absent:
            remarks.warnings.append(f"The log has no row of {listed(absent)}: no walk-ins there.")
    elif len(logged) == size:
        names = logged
        remarks.notes.append(
            f"The scenario's stores are taken to be {listed(names)}; --stores sets their order."
        )
    if len(names) != size:
        raise OmnigymError(
            f"--stores: name the log's store for each of the scenario's "
            f"{listed(own) if len(own) == size else size}, in that order. The log has "
            f"{listed(logged, 12) or 'none'}."
        )
    return names


def _is_other_product(log: Log, source: Source, products: list[str], rows: Any) -> bool:
    if not products or not source.product:
        return False
    fitted = [labels.among(list(source.product)) for labels in log.products]
    return not any((theirs & rows).any() for theirs in fitted)


def _say_overlap(
    in_sample: bool, same: bool, shared: float, fitted: Period, remarks: Remarks
) -> None:
    advice = "flatters the policies. For a fair test, replay another period with --start and --end."
    if same:
        remarks.warnings.append(
            "In sample: this replays the very orders that the scenario was fitted on, "
            f"which {advice}"
        )
    elif in_sample:
        remarks.warnings.append(
            f"In sample: this replays {counted(shared, 'day')} of the period that the scenario was "
            f"fitted on ({fitted}). If the orders are the same, that {advice}"
        )
    else:
        remarks.notes.append(f"Out of sample: the scenario comes from other orders ({fitted}).")
