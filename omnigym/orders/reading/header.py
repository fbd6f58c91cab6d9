"""Finding a log's header row, and the columns that a user names."""

import re
from collections.abc import Sequence

from omnigym.model.source import Reading
from omnigym.orders.reading.cells import Rows
from omnigym.orders.reading.vocabulary import NAMES, key

_FLAGGED = ("time", "clock", "location", "channel", "product", "quantity", "status")
NAMED_ROLES = (
    "time",
    "zone",
    "location",
    "channel",
    "product",
    "quantity",
    "status",
    "type",
    "order",
)
DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2})([ T].*)?")


def named(header: Sequence[str], name: str) -> list[int]:
    """The columns that a user's ``name`` means."""
    exact = [at for at, cell in enumerate(header) if cell.strip() == name.strip()]
    return exact or [at for at, cell in enumerate(header) if key(cell) == key(name) != ""]


def column_flags(reading: Reading) -> dict[str, str]:
    """The name that a flag gives to each role."""
    given = {role: getattr(reading, f"{role}_column") for role in _FLAGGED}
    return {role: name for role, name in given.items() if name is not None}


def header_row(rows: Rows, reading: Reading) -> tuple[int, int]:
    """How many roles the likeliest header among ``rows`` names, and its position."""
    flagged = {key(name): role for role, name in column_flags(reading).items() if key(name)}

    def role_of(cell: str) -> str | None:
        usual = (role for role in (*NAMED_ROLES, "country") if cell in NAMES[role])
        return flagged.get(key(cell)) or next(usual, None)

    ranks = []
    for position, row in enumerate(rows):
        filled = [cell.strip() for cell in row if cell.strip()]
        is_data = len(filled) < 2 or sum(bool(DATE.fullmatch(cell)) for cell in filled) == 1
        roles = set() if is_data else set(map(role_of, filled)) - {None}
        ranks.append((len(roles), min(len(filled), 3), -position))
        if len(roles) > 3:
            break
    score, _, position = max(ranks, default=(0, 0, 0))
    return score, -position
