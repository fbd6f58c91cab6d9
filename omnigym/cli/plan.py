"""``omnigym plan``"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from omnigym.cli.output import JsonFlag, note, print_json, print_table, progress_bar, say
from omnigym.cli.scenario_options import (
    ScenarioArgument,
    ScenarioOption,
    SetOption,
    choose_scenario,
)

if TYPE_CHECKING:
    from omnigym.model.scenario import Scenario

_QUICK_STATES = 30_000  # up to here every baseline is planned unasked


def plan(
    scenario: ScenarioArgument = None,
    scenario_option: ScenarioOption = None,
    settings: SetOption = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="A baseline, 'no-rationing' or 'all'; may be repeated.",
            show_default="all, or for a large scenario a few",
        ),
    ] = None,
    break_even: Annotated[
        bool, typer.Option(help="Find the handling cost at which the two structures tie.")
    ] = True,
    method: Annotated[str, typer.Option(help="auto, exact or simulate.")] = "auto",
    episodes: Annotated[int | None, typer.Option(help="Seasons in a simulated search.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the simulated seasons.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Find how much to stock and where, with a stocked warehouse (NP) and without one (P)."""
    from omnigym.errors import TooLargeError
    from omnigym.planning import compare_structures
    from omnigym.planning.structure import NO_RATIONING

    loaded = choose_scenario(scenario, scenario_option, settings).scenario
    names = _policies(loaded, policy or [])
    if method == "simulate" and "opt" not in (policy or ()):
        names = [name for name in names if name != "opt"]
    choices = []
    with progress_bar("planning") as progress:
        for done, name in enumerate(names, 1):
            try:
                choices.append(
                    compare_structures(loaded, name, method=method, episodes=episodes, seed=seed)
                )
            except TooLargeError:
                if name in (policy or ()) or (done == len(names) and not choices):
                    raise
                note(f"{name} is left out: this scenario is too large for it.")
            progress(done / (len(names) + 1))
        # Only a numerical or sampling error could put another policy above the optimal one.
        best = max(
            choices, key=lambda c: (c.policy == "opt", max(c.pooled.value, c.non_pooled.value))
        )
        rows = [choice.to_dict() for choice in choices]
        for choice, row in zip(choices, rows, strict=True):
            # A large scenario's break-even costs a dozen searches, so not every policy gets one.
            wanted = policy or choice.policy == NO_RATIONING or _is_quick(loaded, choice.policy)
            if break_even and wanted:
                row["break_even"] = choice.break_even
        progress(1)
    result = {"best": {"policy": best.policy, "structure": best.winner}, "policies": rows}
    if as_json:
        print_json(result)
    else:
        _print(loaded, rows, rows[choices.index(best)][best.winner])


def _is_quick(scenario: "Scenario", policy: str = "opt") -> bool:
    import math

    from omnigym.model.table import stream_table
    from omnigym.planning.guesses import first_bounds

    states = math.prod((first_bounds(stream_table(scenario), ("NP",)) + 1).tolist())
    return states <= _QUICK_STATES and policy not in ("random", "bid-price")


def _policies(scenario: "Scenario", asked: list[str]) -> list[str]:
    from omnigym.baselines import NAMES
    from omnigym.errors import check_choice
    from omnigym.planning.structure import NO_RATIONING

    every = [*NAMES, NO_RATIONING]
    for name in asked:
        check_choice("policy", name, (*every, "all"))
    if asked and "all" not in asked:
        return list(dict.fromkeys(asked))
    if asked or _is_quick(scenario):
        return every
    note("A large scenario: planning for a few baselines. --policy all plans for each.")
    return ["opt", "nt", NO_RATIONING]


def _stock(stock: list[int]) -> str:
    if len(stock) <= 6:
        return " ".join(map(str, stock))
    return f"{stock[0]} + {sum(stock[1:])} in stores"


def _percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{fraction:.1%}"


def _print(scenario: "Scenario", rows: list[dict[str, Any]], best: dict[str, Any]) -> None:
    print_table(
        "The best stock, the warehouse's first",
        ["policy", "structure", "stock", "profit", "margin per unit", "inventory", "online fill"],
        (
            [
                row["policy"],
                found["structure"],
                _stock(found["stock"]),
                f"{found['value']:,.2f}" + f" ± {found['error']:.2f}" * bool(found["episodes"]),
                "-" if found["margin"] is None else f"{found['margin']:,.2f}",
                found["inventory"],
                _percent((found["fill_rates"] or {}).get("online")),
            ]
            for row in rows
            for found in (row["P"], row["NP"])
        ),
        left=3,
    )
    if any(row[structure]["episodes"] for row in rows for structure in ("P", "NP")):
        say("± is the standard error of a simulated profit.")
    say()
    print_table(
        "The structure. P wins while the handling cost is below the break-even",
        ["policy", "winner", "NP less P", "break-even"],
        ([row["policy"], row["winner"], f"{row['advantage']:+,.2f}", _cost(row)] for row in rows),
        left=2,
    )
    say()
    fill, shares = best["fill_rates"] or {}, best["online_shares"]
    stores = enumerate(scenario.stores, 1)
    names = ["warehouse", *(store.name or f"store {number}" for number, store in stores)]
    pickup = any(store.pickup for store in scenario.stores)
    print_table(
        f"The best plan: {best['policy']} in the {best['structure']} structure",
        ["location", "stock", "online orders shipped", "walk-in fill", *["pickup fill"] * pickup],
        (
            [
                name,
                best["stock"][place],
                _percent(shares and shares[place]),
                _percent(fill.get(f"walk-in:{place}")),
                *[_percent(fill.get(f"pickup:{place}"))] * pickup,
            ]
            for place, name in enumerate(names)
        ),
    )


def _cost(row: dict[str, Any]) -> str:
    if "break_even" not in row:
        return "-"
    return "none" if row["break_even"] is None else f"{row['break_even']:,.2f}"
