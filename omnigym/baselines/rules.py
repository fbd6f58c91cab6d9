"""ST, NT, accept and reject for one product: their thresholds, agents and Markov processes."""

from functools import lru_cache
from typing import Any

import numpy as np

from omnigym import limits
from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines import rule_kernel
from omnigym.baselines.myopic import from_warehouse
from omnigym.baselines.reachable import explore
from omnigym.baselines.rule_kernel import UNFIXED, Rule
from omnigym.baselines.single_threshold import single_thresholds
from omnigym.exact.lattice import count_states
from omnigym.exact.newsvendor import release_times
from omnigym.exact.policy_value.process import Process, process_too_large
from omnigym.model.agent import Agent
from omnigym.model.observation import decode, decode_stockout
from omnigym.model.table import NONE, OFFERS_START, OFFERS_STOP, REJECT, StreamTable

RULES = ("st", "nt", "st-dynamic", "nt-dynamic", "accept", "reject")


def has_process(table: StreamTable, name: str) -> bool:
    """Whether ``RuleAgent``, ``make_rule`` and ``rule_process`` cover this baseline here.

    Those that they cover ignore the belief. Any other baseline is a function of the observation.
    """
    return name in RULES and not table.is_assortment and not (name == "nt" and table.levels)


def _release(table: StreamTable, name: str, option: int) -> Floats:
    point = table.point[option]
    if name == "accept":
        return np.empty(0)
    if name == "reject":
        return np.full(table.stock[point], np.inf)
    return release_times(table, point, table.reward[option] / table.units[option])


def _ranking(table: StreamTable) -> Ints:
    """The best reward first, ties to the lower store. Online orders try the warehouse first."""
    ranked, later = np.arange(len(table.options)), ~from_warehouse(table)
    for row in table.rows:
        offers = ranked[row[OFFERS_START] : row[OFFERS_STOP]]
        offers[:] = offers[np.lexsort((-table.reward[offers], later[offers]))]
    return ranked


def _single_tables(table: StreamTable, worthwhile: Array) -> tuple[Ints, Ints, Floats, Ints]:
    """ST's thresholds. A store has one for all regions that pay, set by their mean reward."""
    levels_start = np.append(0, np.cumsum(table.stock + 1))
    none: Ints = np.empty(0, dtype=np.int64)
    keys, untils, levels = [none], [np.empty(0)], [none]
    offers = table.offered[table.online[table.stream_of[table.offered]]]
    volume = table.demand.cumulative[-1, table.stream_of] * table.units
    for store in range(1, table.num_locations):
        if not len(own := offers[table.location[offers] == store]):
            continue
        served = own[worthwhile[own]]
        weight = np.where(worthwhile[own], volume[own], 0) if volume[served].any() else None
        reward = np.average(table.reward[own] / table.units[own], weights=weight)
        share = volume[served].sum() / volume[own].sum() if volume[served].any() else 1.0
        stock, until, level = single_thresholds(table, store, reward, share)
        keys.append(levels_start[store] + stock)
        untils.append(until)
        levels.append(level)
    order = np.argsort(key := np.concatenate(keys), kind="stable")
    single_start = np.searchsorted(key[order], np.arange(levels_start[-1]))
    return levels_start, single_start, np.concatenate(untils)[order], np.concatenate(levels)[order]


@lru_cache(maxsize=32)
def make_rule(table: StreamTable, name: str) -> Rule:
    """The arrays of one of ``RULES``."""
    table.one_product(f"the threshold rule {name!r}")
    offered = set(table.offered.tolist())
    release = [
        _release(table, name, option) if option in offered else np.empty(0)
        for option in range(len(table.options))
    ]
    single, unused = name.startswith("st"), np.empty(0, dtype=np.int64)
    worthwhile = table.reward + table.leftover_cost[table.point] * table.units > 0
    return Rule(
        name.endswith("dynamic"),
        single,
        table.rows,
        table.records.options,
        table.records.options[_ranking(table)],
        table.online,
        worthwhile,
        np.cumsum([0, *map(len, release)]),
        np.concatenate(release),
        *(_single_tables(table, worthwhile) if single else (unused, unused, np.empty(0), unused)),
    )


def rule_process(
    table: StreamTable,
    name: str,
    *,
    every_stock: bool = False,
    most_states: int = limits.MAX_PROCESS_STATES,
) -> Process:
    """A rule's process from the scenario's stock, or from every stock on its lattice, in order."""
    size = count_states(table)
    if size > most_states:
        raise process_too_large()
    seeds = np.arange(0 if every_stock else size - 1, size)
    cell, edges, spans = explore(table, make_rule(table, name), seeds, int(most_states))
    destination = np.tile(np.arange(len(cell), dtype=np.uint32), (len(table.rows), 1))
    option = np.zeros_like(destination)
    always = (spans[:, 0] == 0) & (spans[:, 1] == table.horizon)
    stream, state, after, sold = edges[always].T
    destination[stream, state], option[stream, state] = after, sold
    pieces = edges[~always], spans[~always]
    return Process(table, cell, np.arange(len(seeds)), destination, option, *pieces)


def has_restarted(
    stock: Ints, time: Floats, last_stock: Ints, last_time: Floats, episode_start: Array | None
) -> Array:
    """Which of a batch are in a new season: so marked, or the clock went back or a stock rose."""
    fresh = (time < last_time) | (stock > last_stock).any(axis=1)
    return fresh if episode_start is None else fresh | np.asarray(episode_start, dtype=bool)


class RuleAgent(Agent):
    """One of ``RULES``.

    ST remembers its thresholds in ``predict``'s state. A caller who passes no state back gets the
    agent's own copy.
    """

    def __init__(self, table: StreamTable, name: str) -> None:
        super().__init__(table)
        self.name = name
        self._rule = make_rule(table, name)
        self._state: tuple[Ints, Ints, Floats] | None = None

    def __repr__(self) -> str:
        return f"RuleAgent({self.name!r})"

    def act(self, observations: Array) -> Ints:
        return self._predict(observations, None, None)[0]

    def _predict(
        self, observations: Array, state: Any, episode_start: Array | None
    ) -> tuple[Ints, Any]:
        table = self._table
        stock, time, request = decode(table, observations)
        memory = stock  # never read or written without ST
        if self._rule.single:
            memory = self._recall(state or self._state, stock, time, episode_start)
            self._state = (memory, stock, time)
        stream = np.append(table.requests, NONE)[request]
        stockout = decode_stockout(table, observations)
        option = rule_kernel.decide_batch(self._rule, stream, stock, time, *stockout, memory)
        return np.where(option == NONE, REJECT, table.action[option]), self._state

    @staticmethod
    def _recall(state: Any, stock: Ints, time: Floats, episode_start: Array | None) -> Ints:
        if state is None or state[0].shape != stock.shape:
            return np.full_like(stock, UNFIXED)
        memory, last_stock, last_time = state
        fresh = has_restarted(stock, time, last_stock, last_time, episode_start)
        return np.where(fresh[:, None], UNFIXED, memory)
