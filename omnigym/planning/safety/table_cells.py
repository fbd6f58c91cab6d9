"""The cells of a safety-stock file, and what they stand for after a spreadsheet has saved them."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from omnigym.errors import OmnigymError, require_extra
from omnigym.files import marked_encoding
from omnigym.planning.by_location import folded, some
from omnigym.planning.safety.safety_table import COLUMNS

_MAX_BYTES = 100_000_000
_HEADER_ROWS = 30  # among which the header is looked for
_SERIAL_ZERO = datetime(1899, 12, 30)  # a spreadsheet counts days from here
_LANGUAGES = ["de", "fr", "es", "it", "pt", "nl", "pl", "sv"]  # trying all would take seconds
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+([.,]0{1,2})?")

Row = dict[str, Any]  # its cells by column, and its "line"


def read_rows(path: Path) -> list[Row]:
    """The rows under the header, without empty ones. Only ``sku`` may be missing."""
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise OmnigymError(f"a safety-stock table is a file of up to {_MAX_BYTES // 10**6} MB.")
    missing = list(COLUMNS[1:])
    for cells in _grids(path.read_bytes()):
        for position, row in enumerate(cells[:_HEADER_ROWS]):
            header = [_column(cell) for cell in row]
            missing = min(missing, [name for name in COLUMNS[1:] if name not in header], key=len)
            if not missing:
                return _rows(header, cells[position + 1 :], position + 2)
    raise OmnigymError(
        f"no header has {some(missing)}. A safety-stock table has the columns {', '.join(COLUMNS)}."
    )


def _column(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", folded(cell).strip('\ufeff" '))


def _rows(header: list[str], cells: list[list[str]], first_line: int) -> list[Row]:
    if twice := [name for name in COLUMNS if header.count(name) > 1]:
        raise OmnigymError(f"the column {twice[0]!r} stands twice. Delete one.")
    rows = []
    for line, row in enumerate(cells, first_line):
        if any(cell.strip() for cell in row[len(header) :]):
            raise OmnigymError(f"line {line} has more cells than the header. Check its separators.")
        given = dict(zip(header, (cell.strip() for cell in row), strict=False))
        found = {name: given.get(name, "") for name in COLUMNS}
        if any(found.values()) and _column(found["priority"]) != "priority":  # a repeated header
            rows.append(found | {"line": line})
    if not rows:
        raise OmnigymError("it has a header and no rows.")
    return rows


def _grids(data: bytes) -> Iterator[list[list[str]]]:
    """The file's cells under each separator, or on each sheet of a workbook."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _sheets(data)
        return
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeError:  # a name in another code page matches no store, and is reported
        text = data.decode("cp1252", errors="replace")
    for separator in ",;\t|":
        with suppress(csv.Error):
            lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
            cells = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
            yield cells
            if separator == ";":  # where that is the separator, Excel reads each line as one cell
                yield list(csv.reader("".join(row) for row in cells))


def _sheets(data: bytes) -> Iterator[list[list[str]]]:
    require_extra("orders")
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            yield [[f"{c:.15g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    except (CalamineError, OSError) as error:
        raise OmnigymError(f"this workbook cannot be read ({error}). Save it as CSV.") from None


def number(cell: str) -> float:
    """A number with a decimal point or comma; NaN if the cell holds none."""
    try:
        return float(re.sub(r"[\s'\u2019]", "", cell).replace(",", "."))
    except ValueError:
        return math.nan


def whole_numbers(rows: Sequence[Row], column: str) -> list[int]:
    """A column of whole numbers, which may have thousands separators or decimals of zero."""
    padded = all(re.fullmatch(r"\d+[.,]000", row[column]) for row in rows)
    if padded and not any(re.fullmatch(r"[01][.,]000", row["priority"]) for row in rows):
        raise OmnigymError(
            f"line {rows[0]['line']}: {column}: {rows[0][column]!r} may have decimals or "
            "thousands. Write the column without either mark."
        )
    found = []
    for row in rows:
        cell = row[column]
        if not padded and _THOUSANDS.fullmatch(cell):
            cell = re.sub(r"[.,]0{1,2}$|[.,]", "", cell)
        if not (value := number(cell)).is_integer() or not 0 <= value < 1e15:
            raise OmnigymError(
                f"line {row['line']}: {column}: must be a whole number, 0 or more; "
                f"got {row[column]!r:.60}."
            )
        found.append(int(value))
    return found


def matching(cell: str, names: Sequence[str]) -> list[int]:
    """The positions of the ``names`` that a cell may stand for.

    A spreadsheet turns 007 into 7 and 4006381333931 into 4.00638E+12, and its code page may have
    a question mark for a letter.
    """
    text = folded(cell)
    bare = text.removeprefix("'").removeprefix('="').removesuffix('"').strip()
    value, unknown = number(bare), re.compile(re.sub(r"\\\?|\ufffd", ".", re.escape(bare)))
    digits = re.fullmatch(r"\d[.,]?(\d*)e\+?(\d+)", bare)
    slack = 0.5 * 10.0 ** min(int(digits[2]) - len(digits[1]), 300) if digits else 0
    for same in (
        lambda name: name in (text, text.removeprefix("'")),
        lambda name: name == bare,
        lambda name: abs(number(name) - value) <= slack,
        unknown.fullmatch,
    ):
        if found := [at for at, name in enumerate(names) if same(folded(name))]:
            return found
    return []


def moment(cell: str, order: str, year: int) -> datetime | None:
    """A date and time to the second. ``order`` is "dmy", "mdy" or "ymd", where it is not plain."""
    from dateutil import parser

    cell = cell.removeprefix("'")
    with suppress(ValueError):
        return datetime.fromisoformat(cell).replace(tzinfo=None, microsecond=0)
    if 0 < (serial := number(cell)) < 200_000:
        return _SERIAL_ZERO + timedelta(minutes=round(serial * 24 * 60))
    order = "ymd" if re.match(r"\d{4}", cell) else order
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        first = {"dayfirst": order == "dmy", "yearfirst": order == "ymd"}
        return parser.parse(cell, default=datetime(year, 1, 1), ignoretz=True, **first)
    if not re.search(r"\d.*[^\W\d]{3}|[^\W\d]{3}.*\d", cell[:80]):  # no month's name
        return None
    with suppress(ImportError, ValueError, OverflowError):
        import dateparser

        settings: Any = {"DATE_ORDER": order.upper(), "PARSERS": ["absolute-time"]}
        settings["RELATIVE_BASE"] = datetime(year, 1, 1)
        found = dateparser.parse(cell[:80], languages=_LANGUAGES, settings=settings)
        return found and found.replace(tzinfo=None)
    return None
