"""A baseline played on drawn seasons from many stocks, in one compiled loop.

Until some candidate could face a decision, every location only sells to its own arrivals. That
opening is counted once per season, and each candidate is played from where it ends.
"""

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.baselines.rule_kernel import UNFIXED, Rule, decide, warehouse_ran_out
from omnigym.baselines.rules import make_rule
from omnigym.jit import kernel, lean_kernel
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP, StreamTable, stream_table
from omnigym.planning.arrivals import Arrivals

_NEVER = 2**62


@lean_kernel
def _by_lot(offers: Ints, location: Ints, stock: Ints, coin: float) -> int:
    """``random``: each offer with stock, and rejection, is as likely as any other."""
    count = 1
    for option in range(offers[OFFERS_START], offers[OFFERS_STOP]):
        count += stock[location[option]] > 0
    lot, choice = int(coin * count), NONE
    for option in range(offers[OFFERS_START], offers[OFFERS_STOP]):
        if stock[location[option]] > 0:
            choice, lot = option if lot == 0 else choice, lot - 1
    return choice


@kernel
def _play(
    rule: Rule, lots: bool, seasons: Arrivals, stocks: Ints, opening: Ints, sold: Ints, sales: Ints
) -> None:
    """Add up each candidate's units: ``sold`` by location in the opening, then ``sales`` by option.

    ``opening`` holds each stream's location, and the arrivals there at which it ends the opening.
    """
    rows, location, places = rule.rows, rule.location, stocks.shape[1]
    arrived, stock = np.empty(places, dtype=np.int64), np.empty(places, dtype=np.int64)
    memory = np.empty(places, dtype=np.int64)
    for season in range(len(seasons.start) - 1):
        begin, end = seasons.start[season], seasons.start[season + 1]
        arrived[:] = 0
        while begin < end:
            stream = seasons.stream[begin]
            if arrived[opening[stream, 0]] >= opening[stream, 1]:
                break
            arrived[opening[stream, 0]] += 1
            begin += 1
        for candidate in range(len(stocks)):
            for place in range(places):
                units = min(stocks[candidate, place], arrived[place])
                sold[candidate, place] += units
                stock[place], memory[place] = stocks[candidate, place] - units, UNFIXED
            if rule.single and stock[0] == 0:
                warehouse_ran_out(rule, stock, 0.0, memory)
            for event in range(begin, end):
                stream = np.int64(seasons.stream[event])
                option = rows[stream, FIRST]
                if option == NONE or stock[location[option]] == 0:
                    if rows[stream, OFFERS_START] == rows[stream, OFFERS_STOP]:
                        continue
                    if lots:
                        option = _by_lot(rows[stream], location, stock, seasons.coin[event])
                    else:
                        option = decide(rule, stream, stock, seasons.time[event], memory)[0]
                    if option == NONE:
                        continue
                place = location[option]
                stock[place] -= 1
                sales[candidate, option] += 1
                if rule.single and place == 0 and stock[0] == 0:
                    warehouse_ran_out(rule, stock, seasons.time[event], memory)


class Replay:
    """One of the threshold rules, or ``random``, on one scenario at any stock."""

    def __init__(self, table: StreamTable, policy: str) -> None:
        self._table, self._lots = table, policy == "random"
        self._name = "accept" if self._lots else policy
        self._top = np.full(len(table.stock), -1)  # the stock up to which the rule has thresholds
        first = table.rows[:, FIRST]
        self._place = np.where(first == NONE, 0, table.location[first])
        self._reward = np.zeros(len(table.stock))  # of a sale in the opening
        self._reward[self._place[first != NONE]] = table.reward[first[first != NONE]]
        self._ordinary = (first != NONE) & (table.reward[first] == self._reward[self._place])
        self._asks = (table.rows[:, OFFERS_STOP] > table.rows[:, OFFERS_START]) | (self._place == 0)

    def _run(self, seasons: Arrivals, stocks: Ints, limit: Ints) -> tuple[Floats, Floats]:
        table, count = self._table, len(seasons.start) - 1
        if (stocks > self._top).any():
            self._top = np.maximum(self._top, stocks.max(axis=0) * 5 // 4 + 4)
            larger = stream_table(table.scenario.with_stock(self._top.tolist()))
            self._rule = make_rule(larger, self._name)
        sold = np.zeros(stocks.shape, dtype=np.int64)
        sales = np.zeros((len(stocks), len(table.options)), dtype=np.int64)
        opening = np.column_stack([self._place, limit])
        _play(self._rule, self._lots, seasons, stocks, opening, sold, sales)
        cost = table.leftover_cost
        gain = sold @ (self._reward + cost) + sales @ (table.reward + cost[table.location])
        return gain / count - stocks @ cost, sales / count

    def profits(self, seasons: Arrivals, stocks: Ints) -> Floats:
        """The mean profit from each of ``stocks`` ``(batch, locations)``."""
        limit = np.where(self._asks, stocks.min(axis=0)[self._place] - 1, _NEVER)
        limit = limit * self._ordinary * (stocks[:, 0].min() > 0)
        return self._run(seasons, stocks, limit)[0]

    def outcome(self, seasons: Arrivals, stock: Ints) -> tuple[float, Floats]:
        """The mean profit from one stock, and the mean units sold through each option."""
        profit, sales = self._run(seasons, stock[None], np.zeros_like(self._place))
        return float(profit[0]), sales[0]
