"""``safety_stock``: the best table of safety stocks and priorities."""

import os
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats
from omnigym.envs.simulator.arrivals import record_seasons
from omnigym.errors import OmnigymError, TooLargeError, check_count
from omnigym.exact.lattice import count_states
from omnigym.exact.newsvendor import release_times
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.table import StreamTable, stream_table
from omnigym.planning.safety.rest_of_season import rest_of_season
from omnigym.planning.safety.routing import Entries, mean_rewards
from omnigym.planning.safety.safety_table import SafetyStockTable
from omnigym.planning.safety.season_clock import SeasonClock
from omnigym.planning.safety.table_search import improve
from omnigym.planning.safety.table_trials import LatticeTrial, ReplayTrial, Trial, time_steps
from omnigym.progress import Progress, part_of, shows_progress
from omnigym.scoring.evaluation import evaluate

_RECORDED = 2.5e5  # arrivals in the seasons of a simulated search, with many stores at known rates
_BUDGET = 1.25e9  # arrivals replayed, or states times streams times steps, in a search
_BESIDE = 4e6  # arrivals behind a simulated score of a rule that the table is compared with
_FIXED_SHARE = 0.2  # of that, for the table of one period


@shows_progress("searching")
def safety_stock(
    scenario: ScenarioLike,
    periods: int | str = 8,
    *,
    start: str | date | float | None = None,
    stock: Any = None,
    sales: Any = None,
    sku: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> SafetyStockTable:
    """Find the best safety stock and priority for each store in each period, and score them.

    Args:
        scenario: A preset's name, a dict, a TOML or JSON path, or a ``Scenario``, of one product.
        periods: A number of equal periods. A fitted scenario also takes "daily" and "weekly".
        start: Plan only from this date, or from this season time if the scenario has no dates.
        stock: The stock at ``start``: a number for each location, the warehouse's first, or a
            dict by name. By default the scenario's, if ``start`` is not given.
        sales: Under uncertainty, the units sold before ``start``: by location as ``stock`` is,
            with online orders as the warehouse's, or as in ``{"online": 120, "stores": 45}``.
        sku: The product's name in the table. By default the fitted product, or the scenario's name.
        seed: Fixes the seasons, where the search or the scores are simulated.
        progress: Called with the fraction done. By default a terminal or notebook shows it.

    Returns:
        The table, with its ``rows``, its ``gap`` and the ``scores`` of simpler rules. It is a
        policy for its ``scenario``, and ``save`` writes it as CSV.

    Example:
        >>> import omnigym
        >>> table = omnigym.planning.safety_stock("scarce", periods=4)
        >>> table.safety_stock[:, 0].tolist()
        [20, 15, 8, 1]
    """
    season = stream_table(scenario).one_product("a safety-stock table")
    check_count("seed", seed)
    if not isinstance(sku, str | None):
        raise OmnigymError(f"sku: give it as text, in quotes; got {sku!r:.60}.")
    clock = SeasonClock.of(season)
    elapsed = 0.0 if start is None else clock.read_start(start)
    table, clock = stream_table(rest_of_season(season, elapsed, stock, sales)), clock.after(elapsed)
    edges, whole = clock.edges(periods), clock.edges(1)
    new_trial, part = _trials(table, edges, seed), partial(part_of, progress)

    brief = max(int(_BESIDE / (table.demand.total + 1)), 100)

    def scored(policy: Any, begin: float, episodes: int | None = brief) -> Any:
        report = part(begin, begin + 0.1)
        return evaluate(policy, table.scenario, episodes=episodes, seed=seed, progress=report)

    scores = {"nt": scored("nt", 0)}  # first, since it may refuse the scenario
    first = newsvendor_entries(table, whole)
    best = fixed = improve(new_trial(whole, first), _BUDGET * _FIXED_SHARE, part(0.1, 0.2))
    if len(edges) > 2:
        # Fixed numbers may earn more than NT's, but no small step leads from them to falling ones.
        steady = Entries(*(rows.repeat(len(edges) - 1, axis=0) for rows in fixed))
        trial = new_trial(edges, newsvendor_entries(table, edges))
        trial.adopt_if_better(trial.entries._replace(order=steady.order))
        improve(trial, _BUDGET * (1 - _FIXED_SHARE), part(0.2, 0.7))
        trial.adopt_if_better(steady)
        best = trial.entries
    found = SafetyStockTable(table, clock, edges, best, _sku(scenario, season, sku))
    nothing = first._replace(levels=np.zeros_like(first.levels))
    scores["none"] = scored(SafetyStockTable(table, clock, whole, nothing), 0.7)
    if best is not fixed:
        scores["fixed"] = scored(SafetyStockTable(table, clock, whole, fixed), 0.8)
    scores["table"] = scored(found, 0.9, None)
    scores.setdefault("fixed", scores["table"])
    found.scores = {name: scores[name] for name in ("table", "none", "fixed", "nt")}
    if progress:
        progress(1.0)
    return found


def _trials(table: StreamTable, edges: Floats, seed: int) -> Callable[[Floats, Entries], Trial]:
    """What makes a trial: on the lattice where that is quick, and otherwise on recorded seasons."""
    arrivals = table.demand.total + 1
    if arrivals > limits.MAX_SAFETY_ARRIVALS + 1:
        raise TooLargeError(
            f"rate: a table is searched for up to {limits.MAX_SAFETY_ARRIVALS:,} arrivals a "
            "season, and this "
            f"scenario has {arrivals - 1:,.0f}. Plan a shorter season, or count in packs."
        )
    work = count_states(table) * len(table.streams) * len(time_steps(table.demand, edges)[0])
    if not table.levels and work <= min(
        limits.SAFETY_LATTICE_WORK, limits.SAFETY_STORES_WORK * (int(table.stock[0]) + 1)
    ):
        return lambda edges, entries: LatticeTrial(table, edges, entries)
    # Each season keeps its stock in every period. Seasons differ far more where their levels do,
    # and few stores leave time for more of them.
    count = _RECORDED / max(arrivals, len(edges) * len(table.stock) / 8)
    count = int(max(count, 16) * (4 if table.levels else 1) * max(1, 8 / len(table.stock)))
    seasons = record_seasons(table, min(count, 50_000), np.random.default_rng([seed, 1]))
    return lambda edges, entries: ReplayTrial(table, edges, entries, seasons)


def newsvendor_entries(table: StreamTable, edges: Floats) -> Entries:
    """NT's protection levels in the middle of each period, with the best-paying store first."""
    rewards, middles = mean_rewards(table), (edges[:-1] + edges[1:]) / 2
    levels = [
        np.searchsorted(-release_times(table, store, reward), -middles)
        for store, reward in enumerate(rewards, 1)
    ]
    order = np.argsort(-rewards, kind="stable")
    return Entries(np.column_stack(levels), np.tile(order, (len(middles), 1)))


def _sku(given: ScenarioLike, season: Scenario, sku: str | None) -> str:
    if sku is None and season.source and season.source.product:
        return " + ".join(season.source.product)
    return sku or (Path(given).stem if isinstance(given, str | os.PathLike) else "product")
