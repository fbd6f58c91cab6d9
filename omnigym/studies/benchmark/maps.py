"""Small grids over stock and time that show what a policy does, and where it loses profit."""

from contextlib import suppress

import numpy as np
from pydantic import BaseModel

from omnigym.arrays import Array, Ints
from omnigym.errors import OmnigymError, TooLargeError
from omnigym.exact.optimum.solution import Solution
from omnigym.model.observation import encode, with_stockout
from omnigym.model.streams import WAREHOUSE, Stream
from omnigym.model.table import NONE, REJECT, StreamTable
from omnigym.scoring.player import Player, as_actions
from omnigym.scoring.score import Score

_MOST_REQUESTS = 4
_MOST_ROWS = 40
_POLICY_TIMES = 80
_REGRET_TIMES = 40


class PolicyMap(BaseModel):
    """The answers to one kind of request. Rows go up in stock, and columns on in time."""

    request: str
    horizon: float
    units: list[int]  # of each row, summed over the locations that could serve the request
    sources: dict[int, str]  # the location that each action serves from
    rewards: dict[int, float]
    actions: list[list[int]]
    optimal: list[list[int]] | None


class RegretPanel(BaseModel):
    """A policy's whole expected regret, by one location's stock (from 0 up) and by time."""

    location: str
    horizon: float
    stock: int
    loss: list[list[float]]


def _location_name(table: StreamTable, location: int) -> str:
    if location == WAREHOUSE:
        return "warehouse"
    return table.scenario.stores[location - 1].name or f"store {location}"


def draining_stock(table: StreamTable, stream: Stream) -> tuple[Ints, Ints]:
    """Stock vectors along which all locations run down in proportion, and their units on offer.

    The location that serves ``stream`` at once is empty, as it is whenever the policy is asked.
    """
    top = table.stock.copy()
    if stream.first:
        top[stream.first.location] = 0
    offering = [option.location for option in stream.offers]
    place = np.repeat(offering, top[offering])
    share = np.concatenate([(np.arange(top[n]) + 0.5) / max(top[n], 1) for n in offering])
    order = np.argsort(share, kind="stable")
    units = np.linspace(1, len(order), min(len(order), _MOST_ROWS)).round().astype(np.int64)
    stock = np.rint(np.outer(units / max(len(order), 1), top)).astype(np.int64)
    for row, count in zip(stock, units, strict=True):
        row[offering] = np.bincount(place[order[:count]], minlength=len(top))[offering]
    return stock, units


def _actions(player: Player, stock: Ints, time: Array, request: Ints) -> Ints:
    table = player.table
    observations, legal = encode(table, stock, time, request), table.legal(stock, request)
    if player.reads_stockout:  # an empty warehouse has been so from the start
        empty = stock[:, WAREHOUSE] == 0
        then = np.outer(empty, [0, *table.stock[1:]])
        observations = with_stockout(table, observations, np.where(empty, 0.0, -1.0), then)
    actions = as_actions(player.answer(observations, legal), np.random.default_rng(0))
    return np.where(legal[np.arange(len(actions)), actions], actions, REJECT)


def policy_maps(player: Player, solution: Solution | None) -> list[PolicyMap]:
    """A map for each of the first few kinds of request. A stochastic policy's is one draw."""
    table, maps = player.table, []
    times = (np.arange(_POLICY_TIMES) + 0.5) * table.horizon / _POLICY_TIMES
    for number, row in enumerate(table.requests[:_MOST_REQUESTS]):
        stream = table.streams[row]
        levels, units = draining_stock(table, stream)
        if not len(units):
            continue
        stock, time = levels.repeat(len(times), axis=0), np.tile(times, len(units))
        actions = _actions(player, stock, time, np.full(len(time), number))
        optimal = None
        if solution:
            with suppress(TooLargeError):
                values = solution.action_values(stock, time, stream.name)
                taken = values[np.arange(len(actions)), actions]
                tied = values.max(axis=1) - taken <= 1e-6 * table.money_scale
                best = np.where(tied, actions, values.argmax(axis=1))
                optimal = best.reshape(len(units), -1).tolist()
        offers = {a: int(o) for a, o in enumerate(table.option_of[number]) if o != NONE}
        maps.append(
            PolicyMap(
                request=stream.name,
                horizon=table.horizon,
                units=units.tolist(),
                sources={a: _location_name(table, table.location[o]) for a, o in offers.items()},
                rewards={a: table.reward[o] for a, o in offers.items()},
                actions=actions.reshape(len(units), -1).tolist(),
                optimal=optimal,
            )
        )
    return maps


def regret_panels(score: Score, table: StreamTable) -> list[RegretPanel]:
    """A panel for each location that a decision can take from; none if the score has no map."""
    try:
        regret = score.regret(_REGRET_TIMES)
    except OmnigymError:  # a simulated score, or a solution too large to keep
        return []
    offering = {option.location for stream in table.streams for option in stream.offers}
    panels = []
    for location in sorted(n for n in offering if table.stock[n]):
        loss = regret.at(location)
        step = -(-len(loss) // (_MOST_ROWS + 1))
        rows = np.add.reduceat(loss, np.arange(0, len(loss), step))
        panels.append(
            RegretPanel(
                location=_location_name(table, location),
                horizon=table.horizon,
                stock=len(loss) - 1,
                loss=[[float(f"{value:.3g}") for value in row] for row in rows],
            )
        )
    return panels
