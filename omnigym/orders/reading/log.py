"""An order log with typed columns, whatever form it came in."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from omnigym.arrays import Array, Floats
from omnigym.errors import OmnigymError
from omnigym.model.reading import explain
from omnigym.model.source import Reading
from omnigym.orders.reading.cells import Table, as_text, distinct, is_blank
from omnigym.orders.reading.labels import Labels, fold
from omnigym.orders.reading.quantities import read_quantities
from omnigym.orders.reading.sources import read_table
from omnigym.orders.reading.times import Times, read_times
from omnigym.orders.remarks import Remarks, counted

MAX_QUANTITY = 1e9
_CANCELLED = r"(wc-|order )?(cancell?(ed|ation)?|void(ed)?|storn\w+|failed|declined)"
_RETURNED = r"(wc-)?(return(ed|s)?|refund(ed)?|retoure?|credit note)"
_NO = r"|0|no?|f|false|nein|non|none|null|nan|nat|n/?a|-|0000-00-00.*"
# Western text has no long runs of accented letters, and no such signs in its words.
_NOT_WESTERN = re.compile(r"[\x80-\uffff]{3}|\ufffd|[£³¹¾¥¯ƒ][^\W\d]|[a-zA-Z][³¹¿¾]")


@dataclass(frozen=True)
class Log:
    """One entry per row that is not empty, but for the ``overlong`` ones."""

    times: Times
    quantity: Floats  # NaN where it cannot be read
    locations: list[Labels]
    channels: list[Labels]
    products: list[Labels]
    cancelled: Array
    returned: Array
    refunded: Array  # sales whose money was paid back later
    overlong: int
    columns: dict[str, str]  # the header of the time, clock, zone and quantity
    cells: dict[str, Any]  # their cells, to quote from
    reading: Reading


def make_reading(settings: dict[str, Any]) -> Reading:
    """Check the keywords that say how to read a log."""
    try:
        return Reading.model_validate(settings)
    except ValidationError as error:
        raise OmnigymError(explain(error, Reading)) from None


def read_log(log: Any, reading: Reading, remarks: Remarks) -> Log:
    """Read a file or a data frame. Errors begin with the file's name."""
    try:
        return _typed(read_table(log, reading, remarks), reading, remarks)
    except OmnigymError as error:
        origin = os.fspath(log) if isinstance(log, str | os.PathLike) else "log"
        raise type(error)(f"{origin}: {error}") from None
    finally:
        pa.default_memory_pool().release_unused()


def _typed(table: Table, reading: Reading, remarks: Remarks) -> Log:
    empty = np.all([is_blank(column) for column in table.cells.values()], axis=0)
    if table.overlong > (~empty).sum():
        raise OmnigymError(
            "most rows have more cells than the header. Put quotes around the cells that contain "
            f"{table.delimiter!r}, such as numbers with a decimal comma."
        )
    if empty.all():
        raise OmnigymError("it has a header but no rows.")
    if empty.any():
        table.cells = {position: column.filter(~empty) for position, column in table.cells.items()}
    _fill_orders(table)
    labels = {
        role: [Labels.of(table.header[at].strip(), table.cells[at]) for at in table.roles[role]]
        for role in ("location", "channel", "product", "status", "cancelled", "returned")
    }
    if table.guessed_code_page:
        _check_code_page([*labels["location"], *labels["channel"]], remarks)
    roles = ("time", "clock", "zone", "quantity")
    first = {role: table.roles[role][0] for role in roles if table.roles[role]}
    times = read_times(table, reading, remarks)
    quantity = np.ones(len(times.seconds))
    if "quantity" in first:
        quantity = read_quantities(table.cells[first["quantity"]], table, reading.decimal)
        quantity = np.where(np.abs(quantity) <= MAX_QUANTITY, quantity, np.nan)
    elif reading.quantity_column is None:
        remarks.notes.append(
            "There is no quantity column, so each row is one unit; --quantity-column names one."
        )
    for role, values in (("time", times.seconds), ("quantity", quantity)):
        if np.isnan(values).mean() > 0.5:
            example = as_text(table.cells[first[role]])[np.isnan(values).argmax()].as_py()
            clock = " with its time of day (--clock-column)" * (role == "time" and "clock" in first)
            raise OmnigymError(
                f"column {table.header[first[role]]!r}: {example!r:.60}{clock} is no {role}, nor "
                f"are most of its cells. Name the right column with --{role}-column."
            )
    return Log(
        times,
        quantity,
        labels["location"],
        labels["channel"],
        labels["product"],
        *_states(labels, len(quantity)),
        table.overlong,
        {role: table.header[position].strip() for role, position in first.items()},
        {role: table.cells[position] for role, position in first.items()},
        reading,
    )


def _states(labels: dict[str, list[Labels]], size: int) -> tuple[Array, Array, Array]:
    """Which rows are cancelled, which are returns, and which are sales refunded since."""
    cancelled, returned, refunded = np.zeros((3, size), dtype=bool)
    for status in labels["status"]:
        cancelled |= status.matching(_CANCELLED)
        of_payment = fold(status.column).startswith(("financial", "payment"))
        (refunded if of_payment else returned)[status.matching(_RETURNED)] = True
    for flag in labels["cancelled"]:
        cancelled |= ~flag.matching(_NO)
    for flag in labels["returned"]:
        returned |= ~flag.matching(_NO)
    return cancelled, returned, refunded


def _fill_orders(table: Table) -> None:
    """Shopify states an order's own fields on one of its lines: copy them to the others."""
    for position in table.roles["order"]:
        orders, names = distinct(table.cells[position])
        named, rows = ~is_blank(table.cells[position]), np.arange(len(orders))
        for role in ("time", "location", "channel", "status", "cancelled"):
            for at in table.roles[role]:
                blank = is_blank(table.cells[at])
                donor = np.full(len(names), -1)
                donor[orders[~blank]] = rows[~blank]
                filled = blank & named & (donor[orders] >= 0)
                if filled.any():
                    table.cells[at] = table.cells[at].take(np.where(filled, donor[orders], rows))


def _check_code_page(columns: list[Labels], remarks: Remarks) -> None:
    names = sorted(name for labels in columns for name in labels.names if not name.isascii())
    if odd := [name for name in names if _NOT_WESTERN.search(name)]:
        raise OmnigymError(
            f"it is not UTF-8, and in the Western code page a name reads {odd[0]!r}. Name its code "
            "page with --encoding: cp1250 (Central European), cp1251 (Cyrillic), cp932 "
            "(Japanese), gbk (Chinese), cp1252 (Western) or another."
        )
    if names:
        remarks.warnings.append(
            f"The file is not UTF-8 and was read as cp1252, which affects "
            f"{counted(len(names), 'name')}. If {names[0]!r} is wrong, pass --encoding."
        )
