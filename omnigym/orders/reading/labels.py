"""Columns of names, in which letter case and spacing make no difference."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.orders.reading.cells import as_text, distinct

BLANK = 0
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\u00ad\0"))
_WHOLE = re.compile(r"(\d+)[.,]0")  # a number that went through a column of floats


def tidy(name: str) -> str:
    """A name as it is shown: on one line, with single spaces."""
    name = " ".join(unicodedata.normalize("NFC", name.translate(_INVISIBLE)).split())
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name


def fold(name: str) -> str:
    """What all spellings of a name have in common."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold().replace("\u2019", "'")


@dataclass(frozen=True)
class Labels:
    """A column of names. Each goes by its commonest spelling, and code 0 is the empty cell."""

    column: str
    codes: Ints
    names: list[str]
    code_of: dict[str, int]  # by folded name

    @classmethod
    def of(cls, column: str, cells: Any) -> "Labels":
        codes, values = distinct(as_text(cells))
        spellings: dict[str, Counter[str]] = {"": Counter({"": 0})}
        keys = []
        for value, count in zip(values.to_pylist(), np.bincount(codes).tolist(), strict=True):
            keys.append(key := fold(value))
            spellings.setdefault(key, Counter())[tidy(value)] += count
        code_of = {key: code for code, key in enumerate(spellings)}
        names = [
            min(counts, key=lambda name: (-counts[name], name.isupper(), name))
            for counts in spellings.values()
        ]
        merged = np.array([code_of[key] for key in keys], dtype=np.int32)
        return cls(column, merged[codes], names, code_of)

    def has(self, name: str) -> bool:
        """Whether any row has this name."""
        key = fold(name)
        return key in self.code_of if key else bool((self.codes == BLANK).any())

    def among(self, names: list[str]) -> Array:
        """Which rows have one of ``names``."""
        return np.isin(self.codes, [self.code_of.get(fold(name), -1) for name in names])

    def matching(self, pattern: str) -> Array:
        """Which rows have a folded name that fits a regular expression."""
        return np.array([bool(re.fullmatch(pattern, key)) for key in self.code_of])[self.codes]

    def commonest(self, rows: Any = slice(None)) -> list[str]:
        """The names in ``rows``, the most frequent first."""
        counts = np.bincount(self.codes[rows], minlength=len(self.names))
        present = [code for code in np.flatnonzero(counts).tolist() if code != BLANK]
        return [self.names[c] for c in sorted(present, key=lambda c: (-counts[c], self.names[c]))]
