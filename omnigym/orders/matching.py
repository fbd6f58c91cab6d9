"""Finding the orders that a backtest replays: the scenario's own selection, unless overridden."""

from dataclasses import dataclass
from typing import Any

from omnigym.errors import OmnigymError, TooLargeError
from omnigym.model.scenario import Scenario
from omnigym.model.source import Source
from omnigym.orders.counted_orders import Orders
from omnigym.orders.diagnostics import check_coverage
from omnigym.orders.period import Period, boundary
from omnigym.orders.reading.labels import fold
from omnigym.orders.reading.log import Log, make_reading, read_logs
from omnigym.orders.remarks import Remarks, counted, listed
from omnigym.orders.selection import Choice, Selection, check_filters

_KEPT_SETTINGS = {"timezone", "keep", "drop"}  # these say what to count, whatever the file's layout


@dataclass(frozen=True)
class Match:
    """The orders to replay, the account of the log's rows, and whether the fit saw them."""

    orders: Orders
    account: dict[str, Any]
    in_sample: bool


def read_as_fitted(log: Any, source: Source, flags: dict[str, Any], remarks: Remarks) -> list[Log]:
    """Read with the fit's settings under ``flags``, or without them if they do not suit."""
    given = make_reading(flags).model_dump(exclude_none=True)
    inherited = source.reading.model_dump(exclude_none=True) if source.reading else {}
    try:
        logs = read_logs(log, make_reading(inherited | given))
    except OmnigymError as error:
        plain = {name: inherited[name] for name in _KEPT_SETTINGS & inherited.keys()} | given
        if plain == inherited | given or isinstance(error, TooLargeError):
            raise
        logs = read_logs(log, make_reading(plain))
        remarks.notes.append(f"The log is read without the fit's settings, which gave: {error}")
    check_filters(logs, make_reading(given))
    try:
        check_filters(logs, logs[0].reading)
    except OmnigymError as error:
        remarks.warnings.append(f"A rule of the fit does not apply: {error}")
    return logs


def match(logs: list[Log], scenario: Scenario, choice: Choice, remarks: Remarks) -> Match:
    """Select by ``choice``, and else as the fit did."""
    source = scenario.source or Source()
    product = source.product if choice.product is None else choice.product
    if choice.product is None and product and not any(log.labels["product"] for log in logs):
        remarks.notes.append("The log has no product column, so all its rows are replayed.")
        product = None
    asked = choice._replace(
        online=source.online if choice.online is None else choice.online,
        product=product,
        stores=choice.stores or [store.name for store in scenario.stores if store.name],
    )
    selection = Selection(logs, asked, strict=choice.online is not None)
    first, stop = boundary("start", source.start), boundary("end", source.end)
    fitted = None if first is None or stop is None else Period(first, stop)
    period = _period(choice, fitted, selection.span(), remarks)
    orders = selection.select(period, _stores(scenario, selection, choice.stores, remarks))
    remarks.extend(selection.remarks)
    remarks.warnings += check_coverage(orders, selection.times())
    account = selection.account
    if (count := account["rows"]["left_out"].get("other stores")) and not choice.stores:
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
        other_product = _is_other_product(selection, source)
        in_sample = orders.digest == source.digest or (shared > 0 and not other_product)
        _say_overlap(in_sample, orders.digest == source.digest, shared, fitted, remarks)
    return Match(orders, account, in_sample)


def _period(choice: Choice, fitted: Period | None, sales: Period, remarks: Remarks) -> Period:
    """With only one end given, the period is as long as the fitted one."""
    first, stop = choice.first, choice.stop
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


def _stores(scenario: Scenario, selection: Selection, given: Any, remarks: Remarks) -> list[str]:
    """The log's name for each of the scenario's stores."""
    own = [store.name for store in scenario.stores if store.name]
    size = len(scenario.stores)
    logged = selection.stores_in([rows.of_product & rows.sales for rows in selection.files])
    if names := selection.spelt(given, strict=True):
        if sorted(map(fold, names)) == sorted(map(fold, own)):
            names = selection.spelt(own)
    elif len(own) == size:
        names = selection.spelt(own)
        absent = [name for name in own if not selection.has_store(name)]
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


def _is_other_product(selection: Selection, source: Source) -> bool:
    if not selection.products or not source.product:
        return False
    return not any(
        (labels.among(list(source.product)) & rows.of_product).any()
        for rows in selection.files
        for labels in rows.log.labels["product"]
    )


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
