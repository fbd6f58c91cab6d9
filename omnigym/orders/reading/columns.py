"""The role of each column of a log."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

from omnigym.errors import OmnigymError, suggest
from omnigym.model.source import Reading
from omnigym.orders.reading.cells import Roles, Rows
from omnigym.orders.reading.header import DATE, NAMED_ROLES, column_flags, named
from omnigym.orders.reading.vocabulary import CELLS, EMPTY, HINTS, NAMES, WORDS, key, words
from omnigym.orders.remarks import Remarks, listed

LONG_FORM = (
    "A log needs one row for each sale, or for each day and location (pandas.melt makes that)."
)
_MOST_CATEGORIES = 25  # in the sample of a column that may be a status or a channel
_CLOCK = re.compile(
    r"(?i)(\D{2,3} ?)?\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*([+-][\d:]+|[^\d:]{1,5})?"
    r"|\d\d?([.h]\d\d|\s*[ap]m|)|0[.,]\d+|\d{3,4}"
)
_DATED = re.compile(r"(\D*\d){3}.*", re.DOTALL)
_NUMBER = re.compile(r"[-+(\u2212]?\s?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+|\D{0,6})")
_WHOLE = re.compile(r"-?\d+([.,]0|([.,' ]\d{3})*)")


class MissingColumnError(OmnigymError):
    """A flag names a column that this file lacks. Another file of the log may have it."""

    field = ""


def find_roles(header: Sequence[str], sample: Rows, reading: Reading, remarks: Remarks) -> Roles:
    """The columns for each role. A flag settles its role; "none" says there is no such column.

    Beside the roles that a flag can name, there are "zone", "order", "type" (of row), the
    yes-or-no columns "cancelled" and "returned", "filter" for --keep and --drop, and the columns
    that are read only to warn of them: "other quantity" and "other".
    """
    return _Finder([name.strip() for name in header], sample, reading, remarks).roles


def says_undone(text: str) -> bool:
    """Whether a header or a cell has a word for cancelled or returned."""
    return CELLS["cancelled"].within(text) or CELLS["returned"].within(text)


class _Finder:
    """Gives out the roles: by flag, by a usual name, by a word of the name, then by content."""

    def __init__(self, header: list[str], sample: Rows, reading: Reading, remarks: Remarks) -> None:
        self.header, self.remarks = header, remarks
        cells = ([row[at].strip() for row in sample if len(row) > at] for at in range(len(header)))
        self.cells = [[cell for cell in column if cell.lower() not in EMPTY] for column in cells]
        self.given = {
            role: self._flagged(role, name) for role, name in column_flags(reading).items()
        }
        taken = {at for role in self.given if role != "status" for at in self.given[role]}
        self.roles = {
            r: [at for at in NAMES[r].among(header) if at not in taken] for r in NAMED_ROLES
        }
        self.roles |= self.given
        self._time()
        self._states()
        self._quantity()
        self._locations()
        self.roles["product"] = self.roles["product"] or self._by_word("product")
        if NAMES["shopify"].among(header):
            self.roles["order"] = named(header, "Name") or self.roles["order"]
        self.roles["order"] = self.roles["order"][:1]
        money = [at for at in NAMES["money"].among(header) if at in self._free()][:1]
        self.roles["other"] = self._free(lambda at: at in money or self._may_matter(at))
        filters = [*(reading.keep or ()), *(reading.drop or ())]
        self.roles["filter"] = [at for rule in filters for at in named(header, rule.split("=")[0])]

    def _flagged(self, role: str, name: str) -> list[int]:
        each = (named(self.header, part) for part in [name, *name.split(",")])
        found = next(filter(None, each), [])
        if not found and name.strip().lower() != "none":
            error = MissingColumnError(
                f"--{role}-column: the log has no column {name!r}. {suggest(name, self.header)}"
            )
            error.field = f"{role}_column"
            raise error
        return found

    def _free(self, test: Callable[[int], bool] = lambda at: True) -> list[int]:
        """The columns without a role that pass ``test``."""
        taken = set(chain(*self.roles.values()))
        return [at for at in range(len(self.header)) if at not in taken and test(at)]

    def _holds(self, at: int, pattern: re.Pattern[str], share: float = 0.5) -> bool:
        fitting = sum(bool(pattern.fullmatch(cell)) for cell in self.cells[at])
        return fitting > share * len(self.cells[at])

    def _of_the_sale(self, at: int) -> bool:
        return not (HINTS["elsewhere"].within(self.header[at]) or says_undone(self.header[at]))

    def _by_word(self, role: str, test: Callable[[int], bool] = lambda at: True) -> list[int]:
        if role in self.given:
            return []
        found = self._free(lambda at: WORDS[role].within(self.header[at]))
        return [at for at in found if self._of_the_sale(at) and test(at)]

    def _names(self, columns: list[int]) -> str:
        return listed([self.header[at] for at in columns])

    def _settle(self, role: str, guesses: list[int]) -> None:
        """Take the only guess where no name filled the role, and refuse a tie."""
        flag, found = f"--{role}-column", self.roles[role]
        if not found and len(guesses) > 1:
            raise OmnigymError(
                f"any of {self._names(guesses)} could be the {role} column. Name one with {flag}."
                + f" If each is a location's, reshape the file. {LONG_FORM}" * (role == "quantity")
            )
        if len(found) > 1 and words(self.header[found[0]]) == words(self.header[found[1]]):
            raise OmnigymError(
                f"two columns are called {self.header[found[0]]!r}. Rename one, or give the exact "
                f"spelling of the right one with {flag}."
            )
        self.roles[role] = found or guesses

    def _time(self) -> None:
        roles, header = self.roles, self.header
        usual = [] if "time" in self.given else roles["time"]
        clocks = [at for at in NAMES["time"].among(header) if key(header[at]) != "day"]
        clocks = [at for at in clocks if at in usual or at in self._free()]
        clocks = [at for at in clocks if self._holds(at, _CLOCK)]
        roles.setdefault("clock", clocks[:1])
        days = sum(bool(DATE.fullmatch(name)) for name in header)
        if "time" not in self.given:
            roles["time"] = [at for at in usual if at not in clocks and self._holds(at, _DATED)]
            worded = self._by_word("time", lambda at: at not in clocks + usual)
            dated = [at for at in worded if self._holds(at, _DATED)]
            nameless = self._free(lambda at: self._holds(at, DATE) and self._of_the_sale(at))
            undated = [at for at in usual if at not in clocks][:1]  # such as weekdays
            self._settle("time", dated or undated or worded or ([] if days else nameless))
        if not roles["time"]:
            raise OmnigymError(
                f"it has a column for each day. {LONG_FORM}"
                if days > 1
                else f"found no time column among {listed([*filter(None, header)], 20)}. Name it "
                f"with --time-column. A header row must name the columns. {LONG_FORM}"
            )
        self._settle("time", [])
        if others := roles["time"][1:]:
            self.remarks.notes.append(
                f"The time is read from {self._names(roles['time'][:1])}, not "
                f"{self._names(others)}; --time-column changes that."
            )
        roles["time"] = roles["time"][:1]

    def _is_flag(self, role: str, at: int) -> bool:
        """Whether a column marks whole rows as cancelled or returned, and counts no units."""
        name = self.header[at]
        rest = HINTS["flag"].strip(CELLS[role].strip(name))
        is_bare = not (HINTS["when"].strip(rest) if role == "cancelled" else rest)
        has_counts = any(cell.isdecimal() and 1 < int(cell[:6]) < 10_000 for cell in self.cells[at])
        return CELLS[role].within(name) and is_bare and not (has_counts or name in HINTS["counts"])

    def _says_sale_or_not(self, at: int) -> bool:
        values = set(self.cells[at])
        sales = {value for value in values if value in CELLS["sale"]}
        return bool(sales) and sales != values and all(map(says_undone, values - sales))

    def _states(self) -> None:
        roles, header = self.roles, self.header
        for role in ("cancelled", "returned"):
            roles[role] = self._free(partial(self._is_flag, role))
        if "status" in self.given:
            given = self.given["status"]
            roles["type"] = [at for at in given if header[at] in NAMES["type"]]
            roles["status"] = [at for at in given if at not in roles["type"]]
            return

        def is_status(at: int) -> bool:
            name, values = header[at], set(self.cells[at])
            if HINTS["bystander"].within(name) or says_undone(name):
                return False
            if WORDS["status"].within(name):
                return True
            undone = len(values) <= _MOST_CATEGORIES and any(map(says_undone, values))
            return undone and (name in NAMES["state"] or any(v in CELLS["sale"] for v in values))

        for role in {"order", "product"} - self.given.keys():  # "Transaction": Sale or Return
            roles[role] = [at for at in roles[role] if not self._says_sale_or_not(at)]
        roles["status"] += self._free(is_status)

    def _quantity(self) -> None:
        roles, header = self.roles, self.header

        def counts_sales(at: int) -> bool:
            name = header[at]
            other = HINTS["stock"].within(name) or HINTS["pack"].within(name) or says_undone(name)
            return not other

        def is_plain(at: int) -> bool:
            name, worded = header[at], WORDS["quantity"]
            is_bare = worded.within(name) and not HINTS["plain"].strip(worded.strip(name))
            return is_bare or name in NAMES["quantity"]

        if "quantity" in self.given:
            self._settle("quantity", [])
            roles["other quantity"] = []
            return
        usual = list(filter(counts_sales, roles["quantity"]))
        worded = self._by_word("quantity", lambda at: self._holds(at, _NUMBER) and counts_sales(at))
        whole = [at for at in range(len(header)) if self._holds(at, _WHOLE, 0.99)]
        sales = [at for at in NAMES["sales"].among(header) if at in whole]
        sales = [at for at in sales if at not in self.given.get("product", ())]
        roles["quantity"] = [at for at in usual if self._holds(at, _NUMBER)]
        self._settle("quantity", list(filter(is_plain, worded)) or worded or usual[:1] or sales[:1])
        chosen = roles["quantity"][:1]
        roles["other quantity"] = [at for at in roles["quantity"] + worded if at not in chosen]
        roles["quantity"] = chosen
        roles["product"] = [at for at in roles["product"] if at not in chosen]
        numbers = self._free(lambda at: at in whole or header[at] in NAMES["sales"])
        numbers += self._by_word("quantity", lambda at: at not in numbers and counts_sales(at))
        numbers = [at for at in numbers if not HINTS["identifier"].within(header[at])]
        numbers = [at for at in numbers if header[at] and not WORDS["channel"].within(header[at])]
        if chosen and not is_plain(chosen[0]):
            self.remarks.warnings.append(
                f"{self._names(chosen)} is taken as the units sold. If it is money or something "
                "else, name the right column with --quantity-column ('none' counts rows)."
            )
        elif not chosen and numbers:
            self.remarks.warnings.append(
                f"Each row counts as one unit, and the numbers in {self._names(numbers)} are not "
                "used. If they are units sold, pass --quantity-column ('none' counts rows)."
            )

    def _locations(self) -> None:
        roles = self.roles
        self._settle("location", self._by_word("location", self._is_no_channel))
        self._settle("channel", [] if roles["location"] else self._by_word("channel"))
        if not roles["location"] and not roles["channel"] and "location" not in self.given:
            roles["location"] = NAMES["country"].among(self.header)
        if set(roles["time"]) & {*roles["location"], *roles["channel"]}:
            raise OmnigymError("--time-column: the time and the location need a column each.")

    def _is_no_channel(self, at: int) -> bool:
        return not WORDS["channel"].within(self.header[at])

    def _may_matter(self, at: int) -> bool:
        """Whether the name or the sample suggests a status, a kind of row or a channel."""
        name, values = self.header[at], set(self.cells[at])
        hints = [
            WORDS["status"],
            *(HINTS[hint] for hint in ("valid", "invalid", "pack", "channel")),
        ]
        if says_undone(name) or any(terms.within(name) for terms in hints):
            return True
        are_figures = any(value[0].isdigit() and len(value) > 2 for value in values)
        return bool(name) and len(values) <= _MOST_CATEGORIES and not are_figures
