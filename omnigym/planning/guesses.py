"""Where a search for the best stock begins: newsvendor stocks, and bounds around them."""

import math

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.errors import OmnigymError
from omnigym.exact.newsvendor import tail
from omnigym.model.streams import WAREHOUSE
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP, ONLINE, StreamTable

STRUCTURES = ("P", "NP")
_SMALL_LATTICE = 4_000  # states; up to here generous bounds cost less than a second pass


def check_leftover_costs(table: StreamTable, structure: str) -> None:
    """Refuse a location at which one more unit never costs anything."""
    for place, cost in enumerate(table.leftover_cost):
        if cost <= 0 and (place != WAREHOUSE or structure == "NP"):
            field = "warehouse" if place == WAREHOUSE else f"stores[{place - 1}]"
            raise OmnigymError(
                f"{field}.leftover_cost: must be above 0 to plan stock; got {cost:g}. If an unsold "
                "unit costs nothing, no amount is too much. Give its purchase cost less its "
                "salvage value."
            )


def newsvendor_stock(mean: float, margin: float, leftover_cost: float) -> int:
    """The least stock that maximises G(S): the last S with P(S, mean) > h / (p + h)."""
    units = np.arange(1, int(mean + 10 * math.sqrt(mean)) + 30)
    return int(((margin + leftover_cost) * tail(units, mean) > leftover_cost).sum())


def _stocks(table: StreamTable, demand: Floats) -> Ints:
    """Each location as a newsvendor who meets ``demand`` at the best reward that it is offered."""
    margin = np.zeros(len(demand))
    np.maximum.at(margin, table.location, table.reward)
    return np.array(list(map(newsvendor_stock, demand, margin, table.leftover_cost)))


def _demand(table: StreamTable) -> tuple[Floats, Floats, int]:
    """Each location's own demand but online orders, all that can reach it, and the best shipper."""
    means, places = table.demand.cumulative[-1], len(table.stock)
    own = np.zeros(places)
    for stream, row in enumerate(table.rows):
        offers = np.arange(row[OFFERS_START], row[OFFERS_STOP])
        if stream != ONLINE and (row[FIRST] != NONE or len(offers)):
            option = row[FIRST] if row[FIRST] != NONE else offers[table.reward[offers].argmax()]
            own[table.location[option]] += means[stream]
    offers = np.arange(*table.rows[ONLINE, [OFFERS_START, OFFERS_STOP]])
    place = table.location[offers]
    cheapest = place[np.where(place == WAREHOUSE, -np.inf, table.reward[offers]).argmax()]
    reachable = np.bincount(table.location, means[table.stream_of], places).astype(float)
    return own, reachable, int(cheapest)


def in_structure(stock: Ints, structure: str) -> Ints:
    """``stock`` with the warehouse empty in the P structure, and not empty in NP."""
    return np.append(max(stock[0], 1) if structure == "NP" else 0, stock[1:])


def first_guesses(table: StreamTable, structure: str) -> Ints:
    """Stocks that put online demand on the warehouse, the cheapest store, all stores, or none."""
    own, _, cheapest = _demand(table)
    online, places = table.demand.cumulative[-1, ONLINE], np.arange(len(own))
    shares = [places == WAREHOUSE, places == cheapest, (places != WAREHOUSE) / (len(own) - 1)]
    stocks = [_stocks(table, own + online * share) for share in (*shares, 0)]
    return np.array([in_structure(stock, structure) for stock in stocks])


def first_bounds(table: StreamTable, structures: tuple[str, ...]) -> Ints:
    """The top corner of a lattice that probably has the best stock of each structure inside."""
    own, reachable, cheapest = _demand(table)
    stocked = np.append("NP" in structures, np.ones(len(own) - 1, dtype=bool))
    generous = (_stocks(table, reachable) + 2) * stocked
    if math.prod((generous + 1).tolist()) <= _SMALL_LATTICE:
        return generous
    share = np.full(len(own), 0.4 / (len(own) - 1))
    share[WAREHOUSE] = 1
    share[cheapest] = 1 if "P" in structures else share[cheapest]
    return (_stocks(table, own + table.demand.cumulative[-1, ONLINE] * share) + 2) * stocked
