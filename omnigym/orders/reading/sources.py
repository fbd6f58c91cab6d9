"""Opening a log by what it is, whatever its name says: text, workbook, Parquet or data frame."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from omnigym.errors import OmnigymError
from omnigym.model.source import Reading
from omnigym.orders.reading import cells as limits
from omnigym.orders.reading.cells import HEAD_ROWS, Table, cell_text, check_size, positions
from omnigym.orders.reading.columns import find_roles
from omnigym.orders.reading.text import read_text
from omnigym.orders.reading.workbook import read_workbook
from omnigym.orders.remarks import Remarks


def read_table(log: Any, reading: Reading, remarks: Remarks) -> Table:
    """The columns of ``log`` that have a role."""
    if isinstance(log, pd.DataFrame):
        return _read_frame(log, reading, remarks)
    if not isinstance(log, str | os.PathLike):
        raise OmnigymError(f"give a file's path or a pandas DataFrame; got {type(log).__name__}.")
    path = Path(log).expanduser()
    if not path.is_file():
        raise OmnigymError("there is no such file. Give a CSV, TSV, xlsx or Parquet file.")
    check_size(path.stat().st_size, limits.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _read_parquet(path, reading, remarks)
    if magic in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        return read_workbook(path, reading, remarks)
    if magic.startswith((b"\x1f\x8b", b"\xfd7zX", b"\x28\xb5\x2f\xfd")):
        raise OmnigymError("it is compressed. Unpack it first.")
    return read_text(path, reading, remarks)


def _plain(column: Any) -> Any:
    """One array of numbers, times or strings."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_decimal(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_duration(kind):  # a time of day
        ticks = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        column = ticks.cast(pa.time64("us")).cast(pa.string())
    elif not (pa.types.is_timestamp(kind) or pa.types.is_floating(kind)):
        column = column.cast(pa.string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _sample(frame: Any) -> list[list[str]]:
    cells = frame.astype(object).where(frame.notna(), "")
    return [[cell_text(cell).removeprefix("0 days ") for cell in row] for row in cells.to_numpy()]


def _read_parquet(path: Path, reading: Reading, remarks: Remarks) -> Table:
    try:
        with parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, limits.MAX_ROWS, "rows")
            header = file.schema_arrow.names
            head = next(file.iter_batches(HEAD_ROWS, use_threads=False), None)
            sample = _sample(head.to_pandas(ignore_metadata=True)) if head else []
            roles = find_roles(header, sample, reading, remarks)
            cells = {
                position: _plain(file.read([header[position]], use_threads=False).column(0))
                for position in positions(roles)
            }
    except (pa.ArrowException, OSError) as error:
        raise OmnigymError(f"it cannot be read as Parquet ({error}). Export it again.") from None
    return Table(header, roles, cells)


def _read_frame(frame: Any, reading: Reading, remarks: Remarks) -> Table:
    check_size(len(frame), limits.MAX_ROWS, "rows")
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("when")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = list(map(str, frame.columns))
    roles = find_roles(header, _sample(frame.head(HEAD_ROWS)), reading, remarks)
    return Table(header, roles, {at: _from_series(frame.iloc[:, at]) for at in positions(roles)})


def _from_series(series: Any) -> Any:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    # Arrow would give datetime objects one zone, also those that have none.
    if series.dtype != object or pd.api.types.infer_dtype(series) == "string":
        try:
            return _plain(pa.array(series, from_pandas=True))
        except pa.ArrowException:
            pass
    values = series.astype(object).where(series.notna(), None)
    return pa.array(list(map(cell_text, values)), pa.string())
