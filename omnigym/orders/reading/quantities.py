"""Quantities, with a decimal point or a decimal comma."""

import math
import re
from typing import Any

import numpy as np
import pyarrow as pa

from omnigym.arrays import Floats
from omnigym.errors import OmnigymError
from omnigym.orders.reading.cells import Table, as_text, distinct

_MARKS = {"point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?")
    for mark, other in _OTHER.items()
}


def read_quantities(cells: Any, table: Table, decimal: str | None) -> Floats:
    """Each cell's number, or NaN."""
    if pa.types.is_floating(cells.type):
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    codes, values = distinct(as_text(cells))
    texts = [_bare(text) for text in values.to_pylist()]
    mark = _MARKS[decimal] if decimal else _decimal_mark(texts, table)
    return np.array([_number(text, mark) for text in texts], dtype=float)[codes]


def _bare(text: str) -> str:
    """Without spaces, apostrophes and a word for pieces, and with any minus sign in front."""
    text = re.sub(r"(?<=\d)\s(?=\d{3}\b)|['\u2019]|\s*(pcs?|ea|x|units?|stk)\.?$", "", text.lower())
    text = re.sub("^[\u2212\u2013-]\\s*", "-", text)
    return re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)


def _number(text: str, mark: str) -> float:
    try:
        valid = _NUMBER[mark].fullmatch(text)
        return float(text.replace(_OTHER[mark], "").replace(mark, ".")) if valid else math.nan
    except ValueError:
        return math.nan


def _decimal_mark(texts: list[str], table: Table) -> str:
    """The mark that the column shows, or failing that the prices beside it."""
    numbers = [text for text in texts if any(_number(text, m) == _number(text, m) for m in ".,")]
    shown = {m for m in ".," if any(math.isnan(_number(text, _OTHER[m])) for text in numbers)}
    doubtful = sorted(text for text in numbers if _EITHER_WAY.fullmatch(text))
    if len(shown) == 1:
        return shown.pop()
    if shown:
        raise OmnigymError(
            "the quantities mix decimal points and decimal commas. Make them alike, or pass "
            "--decimal point or --decimal comma."
        )
    if not doubtful:
        return "."
    marks = {text[-4] for text in doubtful}
    one = f"1{doubtful[0][-4]}000"
    if one in doubtful and all(text[-4:-3] == one[1] for text in numbers):
        return one[1]  # three decimals throughout
    prices = [re.fullmatch(r"\D{0,4}\d+([.,])\d\d\D{0,4}", c) for row in table.sample for c in row]
    beside = {price[1] for price in prices if price}
    if len(beside) == 1:
        return beside.pop()
    if table.delimiter == "," and marks == {","} and not beside:
        return "."
    text = doubtful[0]
    raise OmnigymError(
        f"the quantity {text!r} is ambiguous: {_number(text, '.'):g} with a decimal point, "
        f"{_number(text, ','):g} with a decimal comma. Pass --decimal point or --decimal comma."
    )
