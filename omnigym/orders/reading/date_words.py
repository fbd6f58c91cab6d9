"""The words in dates, in any language that dateparser knows.

A column has few wordings, such as "# de noviembre de #". The library reads one specimen of each,
and the numbers are left to ``dates``, where one order of day and month holds for the whole column.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from omnigym.orders.remarks import Remarks

_MOST_FAILURES = 40  # wordings that no language reads, after which the rest are not tried
_STRAY_SHARE = 0.05  # fewer worded cells than this are footers, and are tried in English alone
MAX_WHOLE_DATES = 5_000  # distinct cells that the library reads whole, at a millisecond or two each
_ZONE_NAME = re.compile(r"\b[A-Z][a-z]+/[A-Z][\w/-]+")
_NOT_APPLIED = (
    "The zone {!r} is not applied: its times are taken as they stand, on the shop's own clock, "
    "which --timezone names."
)
_SETTINGS = {"STRICT_PARSING": True, "PARSERS": ["absolute-time"]}


class Meaning(NamedTuple):
    """What the words of a date say."""

    month: int | None = None
    half: float = math.nan  # 0 for the morning, 12 for the afternoon


def read_words(texts: Sequence[str], remarks: Remarks) -> list[Meaning | None]:
    """The meaning of each text's words, or None. A line break stands for the time of day."""
    if zone := next(filter(None, map(_ZONE_NAME.search, texts)), None):
        remarks.notes.append(_NOT_APPLIED.format(zone[0]))
    specimens = [_specimen(_ZONE_NAME.sub("", text)) for text in texts]
    counts = Counter(filter(None, specimens))
    worded = sorted(counts, key=lambda specimen: (-counts[specimen], specimen))
    found = _read(worded, None if counts.total() >= _STRAY_SHARE * len(texts) else ["en"])
    languages = list(dict.fromkeys(language for _, language in found.values()))
    if len(languages) > 1:  # "listopad" is November in Polish, and October in Croatian
        trials = (_read(list(found), [language]) for language in languages)
        found = next((trial for trial in trials if len(trial) == len(found)), found)
    meanings: dict[str | None, Meaning] = {"": Meaning()}
    for specimen, (moment, language) in found.items():
        half = 12 if moment.hour == 15 else math.nan
        if moment.hour == 3 and (noon := _read([specimen], [language], "12:15")):
            half = 0 if noon[specimen][0].hour == 0 else math.nan
        meanings[specimen] = Meaning(moment.month, half)
    for specimen, (moment, language) in found.items():
        if moment.tzinfo:  # the library guesses: IST is India's, Ireland's and Israel's
            remark = _NOT_APPLIED.format(moment.tzname())
        elif language != "en" and len(re.findall("[0-9]+", specimen)) == 2:
            remark = f"The names of months are read in the language {language!r}."
        else:
            continue
        if remark not in remarks.notes:
            remarks.notes.append(remark)
    return [meanings.get(specimen) for specimen in specimens]


def read_whole(texts: list[str], order: str | None) -> list[datetime | None]:
    """Leave all to the library, for a short column whose clock could not be cut out.

    Without ``order``, a text is read only if it means the same with the day or the month first.
    """
    worth = [text for text in texts if len(re.findall(r"\d+", text)) >= 3]
    worth = worth if len(worth) <= MAX_WHOLE_DATES else []
    moments: dict[str, set[datetime | None]] = {text: set() for text in texts}
    for each in [order] if order else ["dmy", "mdy"]:
        for year_first in (True, False):
            group = [text for text in worth if text[:4].isdigit() == year_first]
            for text, (moment, _) in _read(
                group, None, order="ymd" if year_first else each
            ).items():
                moments[text].add(None if moment.tzinfo else moment)
    return [moments[text].pop() if len(moments[text]) == 1 else None for text in texts]


def _specimen(text: str) -> str | None:
    """The text with numbers that fit any order. It is "" without words, and None if no date."""
    if not re.search(r"[^\W\d_]", text):
        return ""
    specimen, count = re.subn("[0-9]+", lambda n: "2011" if len(n[0]) == 4 else "11", text)
    if not count and "\n" in text:
        return f"2011-11-11 {text}"
    return specimen if count in (2, 3) and len(text) < 100 else None


def _read(
    specimens: list[str], languages: list[str] | None, clock: str = "3:15", order: str | None = None
) -> dict[str, tuple[datetime, str]]:
    """The moment and the language of each specimen that the library reads."""
    if not specimens:
        return {}
    from dateparser.date import DateDataParser

    settings: Any = _SETTINGS | ({"DATE_ORDER": order.upper()} if order else {})
    parser = DateDataParser(languages, settings=settings)
    found: dict[str, tuple[datetime, str]] = {}
    for tried, specimen in enumerate(specimens):
        if tried - len(found) >= _MOST_FAILURES:
            break
        data = parser.get_date_data(specimen.replace("\n", f" {clock} "))
        if data.date_obj and data.locale:
            found[specimen] = data.date_obj, data.locale
    return found
