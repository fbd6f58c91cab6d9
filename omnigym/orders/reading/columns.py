"""Finding the header, and the columns that hold the time, place, product and quantity."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

from omnigym.errors import OmnigymError, suggest
from omnigym.model.source import Reading
from omnigym.orders.reading.cells import Roles, Rows
from omnigym.orders.remarks import Remarks, listed

# Usual names without case, accents, spaces or punctuation. The earlier name wins.
_USUAL = {
    "time": "createdat orderedat orderdatetime ordertimestamp transactiontimestamp timestamp "
    "datetime orderdate dateordered purchasedate saledate salesdate dateofsale soldat placedat "
    "transactiondate invoicedate date businessdate tdat createddate datecreated created datum "
    "bestelldatum fecha data ordertime transactiontime saletime time timeofday day ts when "
    "uhrzeit zeit heure hora tijd",
    "zone": "timezone tz",
    "location": "location locationname store storename storelocation shop shopname branch "
    "branchname outlet site storeid storenumber storeno storenbr storecode locationid "
    "locationcode shopid branchid filiale standort magasin tienda winkel negozio loja",
    "channel": "channel saleschannel channelname orderchannel source sourcename ordersource "
    "saleschannelid channelid channelcode kanal canal",
    "product": "lineitemsku sku productsku variantsku itemsku stockcode productid productcode "
    "itemid itemcode itemnumber itemno itemnbr articleid articlenumber article product item "
    "lineitemname productname producttitle itemname items upc ean gtin barcode description "
    "artikel artikelnummer produkt produit producto articulo",
    "quantity": "lineitemquantity quantity qty quantityordered orderedquantity orderquantity "
    "orderqty quantitysold qtysold itemquantity units unitssold pieces pcs netquantity count "
    "menge anzahl stuck quantite cantidad aantal quantita quantidade",
    "status": "financialstatus status orderstatus linestatus paymentstatus eventtype "
    "transactiontype type",
    "cancelled": "cancelledat canceledat cancelled canceled iscancelled iscanceled void voided "
    "isvoid isvoided voidedat",
    "returned": "isreturn isrefund return",
}
# Failing those, a name with one of these words will do, if it is the only one.
_WORDS = {
    "time": {"date", "time", "timestamp", "datetime"},
    "location": {"store", "location", "shop", "branch"},
    "channel": {"channel"},
    "product": {"sku", "product", "article"},
    "quantity": {"quantity", "qty", "units"},
}
_ELSEWHERE = re.compile(
    "ship|deliver|cancel|return|refund|fulfil|birth|updat|due|void|zone|stock|price|categor|credit"
)
_CLOCK = re.compile(
    r"(?i)\d\d?(:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*([+-][\d:]+|[a-z]{1,4})?"
    r"|[.h]\d\d|\s*[ap]m|)|0[.,]\d+|\d{3,4}"
)
_DATED = re.compile(r"(\D*\d){3}.*", re.DOTALL)
_FLAGGED = ("time", "clock", "location", "channel", "product", "quantity", "status")


def _words(name: str) -> list[str]:
    bare = re.sub(r"(?<=\w)\s*[(\[].*[)\]]", "", unicodedata.normalize("NFKD", name))
    bare = "".join(char for char in bare if not unicodedata.combining(char))
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", bare).casefold())


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return "".join(_words(name))


def _named(header: Sequence[str], name: str) -> list[int]:
    exact = [at for at, cell in enumerate(header) if cell.strip() == name.strip()]
    return exact or [at for at, cell in enumerate(header) if _key(cell) == _key(name) != ""]


def _flags(reading: Reading) -> dict[str, str]:
    given = {role: getattr(reading, f"{role}_column") for role in _FLAGGED}
    return {role: name for role, name in given.items() if name is not None}


def header_row(rows: Rows, reading: Reading) -> tuple[int, int]:
    """How many roles the likeliest header among ``rows`` names, and its position."""
    known = {name: role for role, names in _USUAL.items() for name in names.split()}
    known |= {"country": "location"} | {_key(name): role for role, name in _flags(reading).items()}
    known.pop("", None)
    ranks = []
    for position, row in enumerate(rows):
        filled = [cell for cell in row if cell.strip()]
        roles = {known.get(_key(cell)) for cell in filled if len(cell) < 100 and len(filled) > 1}
        roles.discard(None)
        ranks.append((len(roles), min(len(filled), 3), -position))
        if len(roles) > 3:
            break
    score, _, position = max(ranks, default=(0, 0, 0))
    return score, -position


def find_roles(header: Sequence[str], sample: Rows, reading: Reading, remarks: Remarks) -> Roles:
    """The columns for each role. A flag settles its role; "none" says there is no such column."""
    keys, flags = [_key(name) for name in header], _flags(reading)
    given = {role: _flagged(header, role, name) for role, name in flags.items()}
    taken = {position for role in given if role != "status" for position in given[role]}
    roles = {
        role: [at for name in names.split() for at, key in enumerate(keys) if key == name]
        for role, names in _USUAL.items()
    }
    roles = {role: [at for at in found if at not in taken] for role, found in roles.items()}
    clocks = [at for at in roles["time"] if keys[at] != "day" and _holds(sample, at, _CLOCK)]
    roles["time"], roles["clock"] = [at for at in roles["time"] if at not in clocks], clocks[:1]
    undated = [at for at in roles["time"] if not _holds(sample, at, _DATED)]  # such as weekdays
    roles["time"] = [at for at in roles["time"] if at not in undated]
    roles |= given
    for role in _WORDS:
        if not roles[role] and role not in given and (role != "channel" or not roles["location"]):
            roles[role] = _by_word(header, role, {*undated, *clocks, *chain(*roles.values())})
    roles["time"] = roles["time"] or undated[:1]
    if not roles["location"] and not roles["channel"]:
        roles["location"] = [at for at, key in enumerate(keys) if key == "country"]
    shopify = "lineitemquantity" in keys or "lineitemsku" in keys
    roles["order"] = [at for at, key in enumerate(keys) if key == "name" and shopify][:1]
    for role, found in (
        ("time", roles["time"]),
        ("location", roles["location"] + roles["channel"]),
    ):
        if not found:
            raise OmnigymError(
                f"found no {role} column among {listed([n for n in header if n.strip()], 20)}. "
                f"Name it with --{role}-column. The log needs a header row."
            )
    if len({*roles["time"][:1], *roles["location"], *roles["channel"]}) < 2:
        raise OmnigymError("--time-column: the time and the location need a column each.")
    for role in ("time", "location", "channel", "quantity"):
        _settle(header, role, roles, remarks)
    return roles


def _flagged(header: Sequence[str], role: str, name: str) -> list[int]:
    found = _named(header, name)
    if not found and name.strip().lower() != "none":
        raise OmnigymError(
            f"--{role}-column: the log has no column {name!r}. {suggest(name, header)}"
        )
    return found


def _holds(sample: Rows, position: int, pattern: re.Pattern[str]) -> bool:
    """Whether most of a column's cells that are not empty fit ``pattern``."""
    cells = [row[position].strip() for row in sample if len(row) > position]
    return sum(bool(pattern.fullmatch(cell)) for cell in cells) > sum(map(bool, cells)) / 2


def _by_word(header: Sequence[str], role: str, taken: set[int]) -> list[int]:
    found = [
        at
        for at, name in enumerate(header)
        if at not in taken
        and _WORDS[role] & set(_words(name))
        and not _ELSEWHERE.search(_key(name))
    ]
    if len(found) > 1 and role != "product":
        raise OmnigymError(
            f"any of {listed([header[at] for at in found])} could be the {role} column. "
            f"Name one with --{role}-column."
        )
    return found


def _settle(header: Sequence[str], role: str, roles: Roles, remarks: Remarks) -> None:
    names = [header[position].strip() for position in roles[role]]
    if len(names) > 1 and _key(names[0]) == _key(names[1]):
        raise OmnigymError(
            f"two columns are called {names[0]!r}. Rename one, or give the exact spelling of the "
            f"right one with --{role}-column."
        )
    if len(names) > 1 and role in ("time", "quantity"):
        roles[role] = roles[role][:1]
        remarks.notes.append(
            f"The {role} is read from {names[0]!r}, not {listed(names[1:])}; --{role}-column "
            "changes that."
        )
