"""A log's orders as the arrivals of one season."""

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats, Ints
from omnigym.errors import TooLargeError
from omnigym.model.table import StreamTable
from omnigym.orders.counted_orders import Orders

MAX_REQUESTS = 3 * limits.MAX_ARRIVALS  # in one backtest


def logged_arrivals(
    orders: Orders, table: StreamTable, pack: int, seed: int
) -> tuple[Floats, Ints]:
    """The time in the season and the stream of each request for one unit, in time order.

    ``seed`` draws what a log leaves open: the time of a date alone, whether a walk-in would take
    home delivery, and an online order's region.
    """
    spreading, backing, addressing = np.random.default_rng(seed).spawn(3)
    day = orders.day + orders.width * spreading.random(len(orders.day))
    by_location = np.lexsort((day, orders.location))
    packs = np.empty(len(day), dtype=np.int64)  # a pack is requested once half of it is ordered
    for rows in np.split(by_location, orders.totals().cumsum()[:-1]):
        packs[rows] = np.diff((orders.quantity[rows].cumsum() + pack // 2) // pack, prepend=0)
    if packs.sum() > MAX_REQUESTS:
        raise TooLargeError(
            f"the period has {packs.sum():,} requests, and a backtest takes {MAX_REQUESTS:,}. "
            "Check --product, --start and --end."
        )
    row_of = {stream.name: row for row, stream in enumerate(table.streams)}
    scenario = table.one_product("a backtest")
    plain, backed = (
        np.array([0, *(row_of.get(f"{kind}:{n}", 0) for n in range(1, len(scenario.locations)))])
        for kind in ("walk-in", "backup")
    )
    share = np.array([0, *(store.backup.share if store.backup else 0 for store in scenario.stores)])
    takes_delivery = backing.random(len(day)) < share[orders.location]
    streams = np.where(takes_delivery, backed[orders.location], plain[orders.location])
    if scenario.regions:
        shares = np.array([region.share for region in scenario.regions])
        regions = [row_of[f"online:{region.name}"] for region in scenario.regions]
        drawn = addressing.choice(regions, len(day), p=shares / shares.sum())
        streams = np.where(orders.location == 0, drawn, streams)
    order = np.argsort(day, kind="stable")
    order = np.repeat(order, packs[order])
    return (day[order] / orders.period.days).clip(0, 1) * table.horizon, streams[order]
