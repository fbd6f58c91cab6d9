"""``omnigym backtest``"""

from typing import TYPE_CHECKING, Annotated

import typer

from omnigym.cli import order_log as flags
from omnigym.cli.output import SCENARIO_HELP, JsonFlag, print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from omnigym.orders.outcomes import Backtest

_COUNTS = ("sold", "shipped_from_store", "lost_online", "lost_walk_in", "left_over")
_LONG_SEASON = 50_000  # units of stock, from which a replay shows its progress


def backtest(
    context: typer.Context,
    log: flags.LogPath,
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP, show_default=False)],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="A baseline, a saved agent or module:function. Repeat, or use commas. By default "
            "opt, st, nt, accept and reject."
        ),
    ] = None,
    trusted: Annotated[
        bool, typer.Option("--trusted", help="Open a Stable-Baselines3 zip, which can run code.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Spreads rows with a date alone over their day.")] = 0,
    online: flags.Online = None,
    product: flags.Product = None,
    start: flags.Start = None,
    end: flags.End = None,
    stores: flags.Stores = None,
    time_column: flags.TimeColumn = None,
    clock_column: flags.ClockColumn = None,
    location_column: flags.LocationColumn = None,
    channel_column: flags.ChannelColumn = None,
    product_column: flags.ProductColumn = None,
    quantity_column: flags.QuantityColumn = None,
    status_column: flags.StatusColumn = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    decimal: flags.DecimalMark = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Replay an order log under several policies. The selection defaults to the fit's own."""
    from os.path import exists

    from omnigym import Scenario, orders
    from omnigym.agents.resolve import resolve_policy

    season = Scenario.load(scenario)
    specs = [s.strip() for p in policy or () for s in ([p] if exists(p) else p.split(","))]
    policies = {spec: resolve_policy(spec, season, trusted=trusted) for spec in specs}
    with progress_bar("replaying", visible=sum(season.stock) > _LONG_SEASON) as progress:
        result = orders.backtest(
            log,
            season,
            policies or None,
            seed=seed,
            progress=progress,
            **flags.log_keywords(context),
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _report(result)
    flags.print_remarks(() if as_json else result.notes, result.warnings)


def _report(result: "Backtest") -> None:
    rows = [["best in hindsight", f"{result.hindsight:,.2f}"]]
    for name, outcome in result.policies.items():
        money = (f"{outcome[key]:,.2f}" for key in ("profit", "regret"))
        rows.append([name, *money, *(f"{outcome[key]:,}" for key in _COUNTS)])
    print_table(
        f"{sum(result.units.values()):,} units ordered from {result.start} to {result.end}",
        ["policy", "profit", "regret", "sold", "shipped", "lost online", "lost walk-in", "left"],
        rows,
    )
    say()
    flags.print_rows(result.rows)
    say()
