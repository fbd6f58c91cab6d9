"""``omnigym plan``"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from omnigym import limits
from omnigym.cli.order_log import with_records
from omnigym.cli.output import JsonFlag, note, print_json, print_table, progress_bar, say
from omnigym.cli.policy_options import PolicyFlags, running
from omnigym.cli.scenario_options import (
    ScenarioArgument,
    ScenarioOption,
    SetOption,
    choose_scenario,
)

if TYPE_CHECKING:
    from omnigym.model.scenario import Scenario
    from omnigym.model.table import StreamTable

_SLOW = ("random", "bid-price", "lp")  # baselines that get no break-even cost unasked


@with_records
def plan(
    scenario: ScenarioArgument = None,
    scenario_option: ScenarioOption = None,
    settings: SetOption = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="A baseline, 'no-rationing', 'all', a policy's file or file.py:name; may be "
            "repeated.",
            show_default="the baselines, or for a large scenario a few",
        ),
    ] = None,
    break_even: Annotated[
        bool | None,
        typer.Option(
            "--break-even/--no-break-even",
            help="Find the handling cost at which the two structures tie.",
            show_default="for baselines",
        ),
    ] = None,
    method: Annotated[str, typer.Option(help="auto, exact or simulate.")] = "auto",
    episodes: Annotated[int | None, typer.Option(help="Seasons in a simulated search.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the simulated seasons.")] = 0,
    own: PolicyFlags = PolicyFlags(),  # noqa: B008
    as_json: JsonFlag = False,
) -> None:
    """Find how much to stock and where, with a stocked warehouse (NP) and without one (P)."""
    from omnigym.errors import TooLargeError
    from omnigym.planning.stocking import NEVER_SIMULATED, checked
    from omnigym.planning.structure import NO_RATIONING, by_structure, compare
    from omnigym.progress import part_of

    loaded, asked = choose_scenario(scenario, scenario_option, settings).scenario, policy or []
    table, search = checked(loaded, "NP", method, episodes, seed)
    quick, policies, choices = _is_quick(table), {}, {}
    given = own.policies([name for name in asked if name not in ("all", NO_RATIONING)])
    for name in _names(table, asked, quick):
        if name in asked or method != "simulate" or name not in NEVER_SIMULATED:
            with running(name):
                policies[name] = by_structure(given.get(name, name), table, own.trusted)
    with progress_bar("planning") as progress:
        # Those that may be refused come first.
        for done, name in enumerate(sorted(policies, key=lambda n: n not in NEVER_SIMULATED)):
            part = part_of(progress, *(0.7 * n / len(policies) for n in (done, done + 1)))
            try:
                with running(name):
                    choices[name] = compare(table, policies[name], search, part)
            except TooLargeError:
                if name in asked or (done + 1 == len(policies) and not choices):
                    raise
                note(f"{name} is left out: this scenario is too large for it.")
            progress(0.7 * (done + 1) / len(policies))
        rows = []
        for name in filter(choices.__contains__, policies):
            rows.append(choices[name].to_dict())
            # A break-even costs a dozen searches, so not every policy gets one unasked.
            wanted = asked or name == NO_RATIONING or (quick and name not in _SLOW)
            if wanted and (break_even or (break_even is None and policies[name]["P"].baseline)):
                with running(name):
                    rows[-1]["break_even"] = choices[name].break_even
            progress(0.7 + 0.3 * len(rows) / len(choices))
    # Only a numerical or sampling error could put another policy above the optimal one.
    best = max(rows, key=lambda row: (row["policy"] == "opt", row[row["winner"]]["value"]))
    if as_json:
        winner = {"policy": best["policy"], "structure": best["winner"]}
        print_json({"best": winner, "policies": rows})
    else:
        _print(loaded, rows, best[best["winner"]])


def _is_quick(table: "StreamTable") -> bool:
    from omnigym.exact.lattice import count_all_states
    from omnigym.planning.guesses import first_bounds, restocked

    return (
        count_all_states(restocked(table, first_bounds(table, ("NP",))))
        <= limits.PLAN_ALL_BASELINES_STATES
    )


def _names(table: "StreamTable", asked: list[str], quick: bool) -> list[str]:
    from omnigym.baselines import NAMES
    from omnigym.planning.structure import NO_RATIONING

    every = [name for name in (*NAMES, NO_RATIONING) if table.levels or name != "forecast"]
    if asked:
        return list(
            dict.fromkeys(n for name in asked for n in (every if name == "all" else [name]))
        )
    if quick:
        return [name for name in every if name != "lp"]
    note("A large scenario: planning for a few baselines. --policy all plans for each.")
    return ["opt", "nt", NO_RATIONING]


def _stock(stock: list[int]) -> str:
    if len(stock) <= 6:
        return " ".join(map(str, stock))
    return f"{stock[0]} + {sum(stock[1:])} in stores"


def _percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{fraction:.1%}"


def _print(scenario: "Scenario", rows: list[dict[str, Any]], best: dict[str, Any]) -> None:
    from omnigym.planning.by_location import location_names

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
    names = location_names(scenario)
    pickup = any(store.pickup for store in scenario.stores)
    print_table(
        f"The best plan: {best['policy']} in the {best['structure']} structure",
        ["location", "stock", "online orders shipped", "walk-in fill", *["pickup fill"] * pickup],
        (
            [
                name,
                best["stock"][location],
                _percent(shares and shares[location]),
                _percent(fill.get(f"walk-in:{location}")),
                *[_percent(fill.get(f"pickup:{location}"))] * pickup,
            ]
            for location, name in enumerate(names)
        ),
    )


def _cost(row: dict[str, Any]) -> str:
    if "break_even" not in row:
        return "-"
    return "none" if row["break_even"] is None else f"{row['break_even']:,.2f}"
