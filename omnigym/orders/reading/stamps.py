"""A column of dates, times or both, taken apart into day, time of day and offset."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from omnigym.arrays import Array, Floats
from omnigym.errors import OmnigymError
from omnigym.orders.reading.cells import as_text, distinct
from omnigym.orders.reading.dates import read_days
from omnigym.orders.reading.zones import ZONE_PATTERN, offset_hours
from omnigym.orders.remarks import Remarks

DAY = 86_400
_MOST_DAYS = 100_000
_FIRST_DAY, _LAST_DAY = -25_202, 84_005  # 1901 to 2199
_EXCEL_EPOCH = 25_569  # the serial number of 1970-01-01
_STAMP = (
    r"^(?P<before>[^:]*[^\d:]|)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?(?P<after>.*)$"
)
_WITH_COLONS = (
    (r"^((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"(\S\s+)(\d\d?)\.(\d\d)\.(\d\d)$", r"\1\2:\3:\4"),
    (r"(^|\s)([1-9]|\d\d)[.h](\d\d)(\s|$)", r"\1\2:\3\4"),
    (r"(?i)(^|\s)(\d\d?)\s*([ap]\.?m\b)", r"\1\2:00 \3"),
)
_AFTER = re.compile(rf"\s*(?:([ap])\.?\s?m\b\.?|uhr|h\b)?\s*(?P<zone>{ZONE_PATTERN})?(?P<rest>.*)")


class Stamps(NamedTuple):
    """NaN stands for a part that a cell lacks. A time of day that cannot be is infinite."""

    day: Floats  # since 1970
    second: Floats  # since midnight
    offset: Floats  # hours east of UTC


def read_stamps(cells: Any, order: str | None, remarks: Remarks, *, clock: bool = False) -> Stamps:
    """Read a column of dates with or without times, or with ``clock`` one of times of day."""
    if pa.types.is_timestamp(cells.type):
        ticks = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
        day, second = np.divmod(_floats(ticks) / 1e6, DAY)
        day[(day < _FIRST_DAY) | (day > _LAST_DAY)] = np.nan  # such as 9999-12-31 for "none"
        return Stamps(day, second, np.full(len(day), 0.0 if cells.type.tz else np.nan))
    codes, texts = distinct(as_text(cells))
    parts = np.full((3, len(texts)), np.nan)
    if not _has(texts, ":").all():
        for pattern, replacement in _WITH_COLONS:
            changed = pc.replace_substring_regex(texts, pattern, replacement)
            texts = pc.if_else(pc.match_substring(texts, ":"), texts, changed)
    serial = r"^\d+([.,]\d+)?$" if clock else r"^(\d{5}|\d{9,10}|\d{12,13})([.,]\d+)?$"
    numeric = pc.match_substring_regex(texts, serial).to_numpy(zero_copy_only=False)
    numbers = _floats(pc.replace_substring(texts.filter(numeric), ",", "."))
    parts[:, numeric] = _clock_numbers(numbers) if clock else _serial_numbers(numbers)
    if not numeric.all():
        parts[:, ~numeric] = _spelt(texts.filter(~numeric), order, remarks)
    return Stamps(*(part[codes] for part in parts))


def _has(texts: Any, text: str) -> Array:
    return pc.match_substring(texts, text).to_numpy(zero_copy_only=False)


def _floats(values: Any) -> Floats:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _serial_numbers(numbers: Floats) -> Stamps:
    """Excel's days since 1900, or Unix time in seconds or milliseconds."""
    excel = numbers < 1e5
    unix = np.where(numbers < 1e10, numbers, numbers / 1000)
    seconds = np.where(excel, np.round((numbers - _EXCEL_EPOCH) * DAY), unix)
    day, second = np.divmod(np.where((seconds > 0) & (seconds < 4e9), seconds, np.nan), DAY)
    return Stamps(day, second, np.where(excel, np.nan, 0.0))


def _clock_numbers(numbers: Floats) -> Stamps:
    """Excel's fraction of a day, whole hours, or 1357 for 13:57."""
    seconds = np.round(numbers * np.where(numbers < 1, DAY, 3600))
    if (numbers >= 100).any():
        hours, minutes = np.divmod(numbers, 100)
        seconds = np.where(minutes < 60, hours * 3600 + minutes * 60, np.inf)
    nothing = np.full(len(numbers), np.nan)
    return Stamps(nothing, np.where(seconds < DAY, seconds, np.inf), nothing)


def _spelt(texts: Any, order: str | None, remarks: Remarks) -> Stamps:
    """Arrow cuts out the time of day. What is left has few distinct values, read one by one."""
    found = pc.extract_regex(texts, _STAMP)
    before, hours, minutes, seconds, after = found.flatten()
    seconds = pc.if_else(pc.equal(seconds, ""), "0", pc.replace_substring(seconds, ",", "."))
    hour, minute, second = _floats(hours), _floats(minutes), _floats(seconds)
    codes, rests = distinct(pc.coalesce(pc.binary_join_element_wise(before, after, "\n"), texts))
    if len(rests) > _MOST_DAYS:
        raise OmnigymError(
            f"values such as {texts[0].as_py()!r:.60} are no dates. Name the column of dates with "
            "--time-column."
        )
    dates, halves, offsets = zip(*map(_around_clock, rests.to_pylist()), strict=True)
    half = np.array(halves)[codes]
    # "13:05 PM" is plain enough, and "13:05 AM" is not.
    impossible = (hour > np.where(half == 0, 12, 24)) | (minute > 59) | (second >= 61)
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    return Stamps(
        np.array(read_days(dates, order, remarks))[codes],
        np.where(impossible, np.inf, hour * 3600 + minute * 60 + second),
        np.array(offsets)[codes],
    )


def _around_clock(text: str) -> tuple[str, float, float]:
    """The date's text, 0 for AM or 12 for PM, and the offset."""
    before, _, after = text.partition("\n")
    after = re.sub(r"\(.*\)|\[.*\]", "", after.lower().replace("\u2212", "-"))
    parts = _AFTER.match(after)
    assert parts is not None
    offset = offset_hours(parts["zone"]) if parts["zone"] else math.nan
    if offset is None:
        return "", math.nan, math.nan
    half = {"a": 0, "p": 12}.get(parts[1], math.nan)
    return f"{before} {parts['rest']}".strip(), half, offset
