"""``accept``, ``reject`` and ``nt`` where they choose whole plans, or follow a belief.

That is all three on assortments, and ``nt`` under uncertainty. Each takes the best-paying plan
among the offers that it may use, and is a function of the observation alone.
"""

import math
from typing import NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.newsvendor import critical_ratio, tail_reaches
from omnigym.jit import lean_kernel
from omnigym.model.agent import Agent
from omnigym.model.observation import decode, decode_belief
from omnigym.model.streams import WAREHOUSE
from omnigym.model.table import NONE, StreamTable
from omnigym.model.transition import Records, best_plan, can_serve, left_after

_TIE = 1e-9  # of the money scale: at equal pay, serve, and from the warehouse


class Outlook(NamedTuple):
    """Each stock point's own demand to come: ``(batch, points)``, or empty if nothing is kept."""

    mean: Floats
    shape: Floats


@lean_kernel
def write_action(table: Records, plan: Ints, action: Ints) -> None:
    """Set the entries of ``action``, one for each product and all 0, that pick ``plan``."""
    for option in plan:
        if option != NONE:
            action[table.options[option].product] = table.options[option].action


@lean_kernel
def _choose(
    table: Records,
    pay: Floats,
    ratio: Floats,
    outlook: Outlook,
    streams: Ints,
    stock: Ints,
    room: tuple[Floats, Ints, Floats],
    actions: Ints,
) -> None:
    gains, plan, scratch = room
    for row in range(len(streams)):
        stream, to_beat = table.streams[streams[row]], -math.inf
        for offer, option in enumerate(table.options[stream.start : stream.stop]):
            gains[offer] = -math.inf
            if pay[option.number] <= to_beat or not can_serve(option, stock[row]):
                continue
            if len(outlook.mean):
                demand = outlook.mean[row, option.point], outlook.shape[row, option.point]
                if tail_reaches(left_after(option, stock[row]) + 1, *demand, ratio[option.number]):
                    continue
            gains[offer] = pay[option.number]
            if stream.lines_stop - stream.lines_start == 1:
                to_beat = gains[offer]
        best_plan(table, streams[row], gains, plan, scratch)
        write_action(table, plan, actions[row])


def from_warehouse(table: StreamTable) -> Array:
    """By option, whether it ships an online order from the warehouse. No rule holds those back."""
    return table.online[table.stream_of] & (table.location == WAREHOUSE)


def _pay(table: StreamTable) -> Floats:
    """What the rules rank options by. With one product they serve at any pay, warehouse first."""
    if table.is_assortment:
        return table.reward + _TIE * table.money_scale * (1 + from_warehouse(table))
    return table.reward + table.money_scale * (2 + 3 * from_warehouse(table))


def _ratios(table: StreamTable) -> Floats:
    """By option, NT's critical ratio for what a unit earns. Lines share a parcel equally."""
    streams = table.records.streams[table.stream_of]
    lines = (streams["lines_stop"] - streams["lines_start"]).clip(1)
    parcel = table.records.parcel_cost[table.stream_of, table.location] / lines
    ratio = critical_ratio(table, table.point, (table.reward - parcel) / table.units)
    return np.where(from_warehouse(table), 1.0, ratio)


def _own_levels(table: StreamTable) -> Ints:
    """By stock point, the hidden level of its own customers, or -1."""
    names = table.levels.names
    online, stores = (
        next((n for n, name in enumerate(names) if name in ("shared", kind)), -1)
        for kind in ("online", "stores")
    )
    return np.where(np.arange(len(table.stock)) % table.num_locations == WAREHOUSE, online, stores)


class MyopicAgent(Agent):
    """The best-paying plan from all stock (``accept``), the unprotected (``nt``) or none."""

    def __init__(self, table: StreamTable, name: str) -> None:
        super().__init__(table)
        self.name = name
        self._pay = np.full(len(table.options), -np.inf) if name == "reject" else _pay(table)
        self._ratio, self._level = _ratios(table), _own_levels(table)

    def __repr__(self) -> str:
        return f"MyopicAgent({self.name!r})"

    def _outlook(self, observations: Array, time: Floats) -> Outlook:
        if self.name != "nt":
            return Outlook(np.empty((0, 0)), np.empty((0, 0)))
        table, ones = self._table, np.ones((len(time), 1))
        belief = decode_belief(table, observations)
        shape = belief * (table.levels.shape + table.levels.expected(time))  # a + n
        mean = table.own_demand.remaining(time) * np.hstack([belief, ones]).take(self._level, 1)
        return Outlook(mean, np.hstack([shape, ones * np.inf]).take(self._level, 1))

    def act(self, observations: Array) -> Ints:
        table = self._table
        stock, time, request = decode(table, observations)
        streams = np.append(table.requests, len(table.streams))[request]
        actions = np.zeros((len(stock), table.num_products), dtype=np.int64)
        rule = self._pay, self._ratio, self._outlook(observations, time)
        _choose(table.records, *rule, streams, stock, table.records.plan_scratch(), actions)
        return actions.reshape(len(stock), *table.action_shape)
