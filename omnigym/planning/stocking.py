"""``optimize_stock``: the best stock at every location."""

from functools import partial

import numpy as np

from omnigym.arrays import Ints
from omnigym.baselines import NAMES
from omnigym.baselines.rules import RULES
from omnigym.errors import OmnigymError, TooLargeError, check_choice, check_count
from omnigym.exact.policy_value.process import MAX_PROCESS_STATES
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import StreamTable, stream_table
from omnigym.planning.bid_prices import AgentReplay, best_bid_price_stock, climb_bid_price
from omnigym.planning.climbing import climb
from omnigym.planning.guesses import STRUCTURES, check_leftover_costs, first_guesses
from omnigym.planning.lattice_search import search_lattice
from omnigym.planning.plan import Plan
from omnigym.planning.replay import Replay
from omnigym.planning.simulated_search import SETS, Draws
from omnigym.scoring.valuation import METHODS

_AUTO_WORK = 3e8  # states times streams times arrivals, up to which a heuristic is planned exactly
_SAMPLED_COST = 30  # times a rule's, for a baseline whose process is built from its answers


def optimize_stock(
    scenario: ScenarioLike,
    policy: str = "opt",
    structure: str = "NP",
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Plan:
    """The stock at every location that earns the most under a baseline.

    Args:
        scenario: A preset's name, a dict, a TOML or JSON path, or a ``Scenario``. Its own stock
            is ignored.
        policy: The baseline that will fulfil the orders.
        structure: "P" keeps all stock in the stores. "NP" puts at least one unit in the warehouse.
        method: "exact" values every stock on a lattice, "simulate" searches locally on common
            random numbers, and "auto" is exact where the lattice fits.
        episodes: Seasons for a simulated search, and as many fresh ones for the winner's value;
            rounded down to a power of two. The default depends on the scenario's size.
        seed: Fixes the simulated seasons.
    """
    return best_plan(stream_table(scenario), policy, structure, method, episodes, seed)


def best_plan(
    table: StreamTable,
    policy: str,
    structure: str,
    method: str,
    episodes: int | None,
    seed: int,
    near: Plan | None = None,
) -> Plan:
    """``optimize_stock``, helped by the plan of a scenario ``near`` this one."""
    check_choice("policy", policy, NAMES)
    check_choice("structure", structure, STRUCTURES)
    check_choice("method", method, METHODS)
    check_count("seed", seed)
    if episodes is not None:
        check_count("episodes", episodes, SETS)
    check_leftover_costs(table, structure)
    if policy == "opt" and method == "simulate":
        raise OmnigymError(
            "method: 'opt' is known only where it is exact, so it is never simulated. "
            "Use method='auto', or a heuristic such as policy='nt'."
        )
    if method != "simulate":
        try:
            return _exact_plan(table, policy, structure, method)
        except TooLargeError:
            if policy == "opt" or method == "exact":
                raise _too_large(policy) from None
    starts = first_guesses(table, structure)
    if near:
        starts = np.vstack([starts, near.stock])
    return _simulated_plan(table, policy, structure, starts, Draws(table, seed, episodes))


def _too_large(policy: str) -> TooLargeError:
    if policy == "opt":
        return TooLargeError(
            "policy: 'opt' needs every stock level that might be best, and these are too many for "
            "the exact solver. Plan with policy='nt' or 'nt-dynamic' (--policy nt), which search "
            "by simulation at any size."
        )
    return TooLargeError(
        f"method: the stock levels that might be best are too many to value exactly under "
        f"{policy!r}. Use method='auto' or 'simulate'."
    )


def _exact_plan(table: StreamTable, policy: str, structure: str, method: str) -> Plan:
    most = MAX_PROCESS_STATES
    if method == "auto":
        work = _AUTO_WORK / (1 if policy in RULES else _SAMPLED_COST)
        most = int(min(most, work / (len(table.rows) * (table.demand.total + 1))))
    if policy == "bid-price":
        stock, value = best_bid_price_stock(table, structure, most)
    else:
        best = search_lattice(table, policy, (structure,), most)[structure]
        stock, value = best.stock, best.value
    return Plan(table.scenario.with_stock(stock), policy, structure, stock, value)


def _simulated_plan(
    table: StreamTable, policy: str, structure: str, starts: Ints, draws: Draws
) -> Plan:
    tie = 1e-10 * table.money_scale * (table.demand.total + 1)

    def search(replay: Replay) -> Ints:
        return climb(partial(replay.profits, draws.common), starts, tie)[0]

    replay: Replay | AgentReplay
    if policy == "bid-price":
        near = np.array([search(Replay(table, rule)) for rule in ("nt", "nt-dynamic")])
        units = climb_bid_price(table, draws.common, near, tie)
        replay = AgentReplay(stream_table(table.scenario.with_stock(units.tolist())))
    else:
        replay = Replay(table, policy)
        units = search(replay)
    result, stock = draws.estimate(replay, units), tuple(units.tolist())
    return Plan(
        table.scenario.with_stock(stock),
        policy,
        structure,
        stock,
        result.value,
        result.error,
        "simulate",
        result.episodes,
        result.sales.mean(axis=0),
    )
