"""Where a search for the best stock begins: newsvendor stocks, and bounds around them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from omnigym import limits
from omnigym.arrays import Floats, Ints
from omnigym.errors import OmnigymError
from omnigym.exact.newsvendor import tail
from omnigym.model.streams import WAREHOUSE
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP, StreamTable, stream_table

STRUCTURES = ("P", "NP")


def restocked(table: StreamTable, stock: ArrayLike) -> StreamTable:
    """The table of the same scenario with another stock."""
    return stream_table(table.scenario.with_stock(np.asarray(stock).tolist()))


def check_leftover_costs(table: StreamTable, structure: str) -> None:
    """Refuse a location at which one more unit never costs anything."""
    for location, cost in enumerate(table.leftover_cost):
        if cost <= 0 and (location != WAREHOUSE or structure == "NP"):
            field = "warehouse" if location == WAREHOUSE else f"stores[{location - 1}]"
            raise OmnigymError(
                f"{field}.leftover_cost: must be above 0 to plan stock; got {cost:g}. If an unsold "
                "unit costs nothing, no amount is too much. Give its purchase cost less its "
                "salvage value."
            )


def newsvendor_stock(
    mean: float, margin: float, leftover_cost: float, shape: float = math.inf
) -> int:
    """The least stock that maximises G(S): the last S with Pr(D >= S) > h / (p + h).

    Demand D is Poisson, or negative binomial with a finite ``shape``.
    """
    reach = mean + 10 * math.sqrt(mean + mean**2 / shape) + 30 * (1 + mean / shape)
    units = np.arange(1, int(min(reach, limits.MAX_STOCK)))
    return int(((margin + leftover_cost) * tail(units, mean, shape) > leftover_cost).sum())


def _stocks(table: StreamTable, shares: Floats) -> Ints:
    """Each location as a newsvendor at its best reward, with ``shares`` of each stream."""
    margin, demand = np.zeros(len(table.stock)), shares * table.demand.cumulative[-1, :, None]
    np.maximum.at(margin, table.location, table.reward)
    mean, variance = demand.sum(axis=0), np.zeros(len(margin))  # the latter, of hidden levels
    for level, shape in enumerate(table.levels.shape):
        variance += demand[table.levels.of_stream == level].sum(axis=0) ** 2 / shape
    shapes = np.divide(mean**2, variance, out=np.full(len(mean), np.inf), where=variance > 0)
    return np.array(list(map(newsvendor_stock, mean, margin, table.leftover_cost, shapes)))


def _shares(table: StreamTable) -> tuple[Floats, Floats]:
    """``(streams, locations)``: who serves all but online orders, and who ships those cheapest."""
    shares = np.zeros((len(table.rows), len(table.stock)))
    for stream, row in enumerate(table.rows):
        options = np.arange(row[OFFERS_START], row[OFFERS_STOP])
        if table.online[stream]:
            options = options[table.location[options] != WAREHOUSE]
        elif row[FIRST] != NONE:
            options = row[[FIRST]]
        if len(options):
            best = options[table.reward[options].argmax()]
            shares[stream, table.location[best]] = table.units[best]
    return shares * ~table.online[:, None], shares * table.online[:, None]


def in_structure(stock: Ints, structure: str) -> Ints:
    """``stock`` with the warehouse empty in the P structure, and not empty in NP."""
    return np.append(max(stock[0], 1) if structure == "NP" else 0, stock[1:])


def first_guesses(table: StreamTable, structure: str) -> Ints:
    """Stocks that put online demand on the warehouse, the cheapest store, all stores, or none."""
    (own, cheapest), stores = _shares(table), np.arange(len(table.stock)) != WAREHOUSE
    shares = [~stores, cheapest, stores / stores.sum(), 0]
    stocks = [_stocks(table, own + table.online[:, None] * share) for share in shares]
    return np.array([in_structure(stock, structure) for stock in stocks])


def first_bounds(table: StreamTable, structures: tuple[str, ...]) -> Ints:
    """The top corner of a lattice that probably has the best stock of each structure inside."""
    (own, cheapest), stores = _shares(table), np.arange(len(table.stock)) != WAREHOUSE
    stocked, reachable = stores | ("NP" in structures), np.zeros_like(own)
    reachable[table.stream_of, table.location] = table.units
    top = (_stocks(table, reachable) + 2) * stocked
    if math.prod((top + 1).tolist()) > limits.PLAN_SMALL_LATTICE:
        share = np.where(stores, 0.4 / stores.sum(), 1).clip(cheapest * ("P" in structures))
        top = (_stocks(table, own + table.online[:, None] * share) + 2) * stocked
    return np.minimum(top, limits.MAX_STOCK)
