"""Replaying a log's orders through the environment."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.envs import SeasonEnv, StockoutObservation
from omnigym.errors import OmnigymError, TooLargeError, check_count
from omnigym.exact.bounds.hindsight import best_in_hindsight
from omnigym.exact.lattice import count_states, fits
from omnigym.model.base import MAX_ARRIVALS
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.source import Source
from omnigym.model.table import StreamTable, stream_table
from omnigym.orders.matching import match, read_as_fitted
from omnigym.orders.outcomes import Backtest
from omnigym.orders.period import boundary
from omnigym.orders.remarks import Remarks, counted, listed
from omnigym.orders.selection import Choice, Orders
from omnigym.scoring.policy_files import load_policy
from omnigym.scoring.resolver import ResolvedPolicy, as_actions, resolve

MAX_REQUESTS = 3 * MAX_ARRIVALS
_QUICK_WORK = 1e9  # states times expected arrivals, up to which a baseline is built unasked


def backtest(
    log: Any,
    scenario: ScenarioLike,
    policies: Any = None,
    *,
    online: Any = None,
    product: Any = None,
    start: str | date | None = None,
    end: str | date | None = None,
    stores: Any = None,
    seed: int = 0,
    trusted: bool = False,
    progress: Callable[[float], None] | None = None,
    **reading: str | None,
) -> Backtest:
    """Replay the orders of a file or a DataFrame under each policy.

    ``policies`` is one policy, a list, or a dict by name; the default is opt, st, nt, accept and
    reject, less those that would take long to build. The selection and ``reading`` are as in
    ``fit``, and default to the fit's own. The period is scaled to the scenario's season.

    An order of q units is q requests at one instant. ``seed`` spreads rows that have a date alone
    over their day, and drives random policies. ``progress`` is called with the fraction done.
    """
    check_count("seed", seed)
    scenario = Scenario.load(scenario)
    table, source, remarks = stream_table(scenario), scenario.source or Source(), Remarks()
    named = _default_policies(table, remarks) if policies is None else _named(policies)
    named = {name: load_policy(each, scenario, trusted=trusted) for name, each in named.items()}
    choice = Choice(online, product, stores, boundary("start", start), boundary("end", end))
    found = match(read_as_fitted(log, source, reading, remarks), scenario, choice, remarks)
    players = {name: resolve(policy, table, trusted=trusted) for name, policy in named.items()}
    pack = source.pack or 1
    times, streams = requests(found.orders, table, pack, seed)
    stream_names = [stream.name for stream in table.streams]
    arrivals = list(zip(times.tolist(), map(stream_names.__getitem__, streams), strict=True))
    hindsight = best_in_hindsight(table, np.bincount(streams, minlength=len(stream_names))) + 0.0
    results = {}
    for done, (name, player) in enumerate(players.items(), 1):
        info = _play(player, arrivals, seed)
        sold = sum(count for key, count in info.items() if key.startswith("sold_"))
        results[name] = {
            "profit": info["profit"],
            "regret": round(hindsight - info["profit"], 6) + 0.0,
            "sold": sold * pack,
            "shipped_from_store": info["sold_ship_from_store"] * pack,
            "lost_online": info["lost_online"] * pack,
            "lost_walk_in": info["lost_walk_in"] * pack,
            "left_over": (sum(scenario.stock) - sold) * pack,
        }
        if progress:
            progress(done / len(players))
    if len(results) > 1 and not any(outcome["regret"] for outcome in results.values()):
        remarks.notes.append("No decision mattered. Policies differ where stock runs short.")
    _remark(found.orders, scenario, pack, seed, remarks)
    return Backtest(
        policies=results,
        hindsight=hindsight,
        in_sample=found.in_sample,
        start=found.orders.period.first,
        end=found.orders.period.last,
        units=found.orders.units,
        seed=int(seed),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        **found.account,
    )


def _default_policies(table: StreamTable, remarks: Remarks) -> dict[str, Any]:
    most_states = _QUICK_WORK / max(table.demand.total, 1)
    slow = {
        "opt": not fits(table) or count_states(table) > most_states,
        "st": (table.stock[1:].astype(float) ** 2).sum() > most_states,
    }
    if skipped := [name for name in slow if slow[name]]:
        remarks.notes.append(
            f"Not replayed, since the scenario is large: {listed(skipped)}. --policy names others."
        )
    return {name: name for name in ("opt", "st", "nt", "accept", "reject") if not slow.get(name)}


def _named(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    else:
        named = {}
        for policy in policies if isinstance(policies, list | tuple) else [policies]:
            kind = getattr(policy, "__name__", type(policy).__name__)
            name = policy if isinstance(policy, str) else kind
            is_new = named.get(name, policy) is not policy and not isinstance(policy, str)
            named[f"{name} {len(named) + 1}" if is_new else name] = policy
    if not named:
        raise OmnigymError("policies: give at least one, or None for the baselines.")
    return named


def requests(orders: Orders, table: StreamTable, pack: int, seed: int) -> tuple[Floats, Ints]:
    """The time in the season and the stream of each request for one unit, in time order."""
    spreading, backing = np.random.default_rng(seed).spawn(2)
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
    stores = table.scenario.stores
    plain, backed = (
        np.array([0, *(row_of.get(f"{kind}:{n}", 0) for n in range(1, len(stores) + 1))])
        for kind in ("walk-in", "backup")
    )
    share = np.array([0, *(store.backup.share if store.backup else 0 for store in stores)])
    takes_delivery = backing.random(len(day)) < share[orders.location]
    streams = np.where(takes_delivery, backed[orders.location], plain[orders.location])
    order = np.argsort(day, kind="stable")
    order = np.repeat(order, packs[order])
    return (day[order] / orders.period.days).clip(0, 1) * table.horizon, streams[order]


def _play(player: ResolvedPolicy, arrivals: list[tuple[float, str]], seed: int) -> dict[str, Any]:
    """The last ``info`` of a season with these arrivals."""
    season = SeasonEnv(player.table.scenario)
    env = StockoutObservation(season) if player.reads_stockout else season
    observation, info = env.reset(seed=int(seed), options={"arrivals": arrivals})
    draws, starts, ended = np.random.default_rng(seed), np.ones(1, dtype=bool), False
    while not ended:
        answer = player.answer(observation[None], info["action_mask"][None].astype(bool), starts)
        observation, _, ended, _, info = env.step(as_actions(answer, draws)[0])
        starts = np.zeros(1, dtype=bool)
    return info


def _remark(orders: Orders, scenario: Scenario, pack: int, seed: int, remarks: Remarks) -> None:
    if count := int(np.count_nonzero(orders.width)):
        remarks.notes.append(
            f"Rows with a date alone are spread over their day by --seed {seed}: "
            f"{counted(count, 'row')}."
        )
    if pack > 1:
        remarks.notes.append(f"The scenario counts in packs of {pack:,}, and so does the replay.")
    if any(store.backup for store in scenario.stores):
        remarks.notes.append(f"Which walk-ins would take home delivery is drawn by --seed {seed}.")
    if any(store.pickup for store in scenario.stores):
        remarks.warnings.append("A log does not tell pickup orders apart, so none are replayed.")
    margin = scenario.warehouse.margin
    if any(s.backup or margin - s.handling_cost > s.margin for s in scenario.stores):
        remarks.notes.append(
            "Hindsight may turn away a customer whom the environment serves at once, so here it "
            "is an upper bound."
        )
