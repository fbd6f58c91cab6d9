"""``omnigym fit``"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from omnigym.cli import order_log as flags
from omnigym.cli.output import JsonFlag, OverwriteFlag, print_json, print_table, say

if TYPE_CHECKING:
    from omnigym.orders.outcomes import Fit


def _setting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Scenario")


def fit(
    context: typer.Context,
    log: flags.LogPath,
    out: Annotated[
        Path | None, typer.Option(help="The scenario file to write. Without it, only a report.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(help="The picture of the fit. By default --out with .png.")
    ] = None,
    online: flags.Online = None,
    product: flags.Product = None,
    start: flags.Start = None,
    end: flags.End = None,
    stores: flags.Stores = None,
    stock: Annotated[
        list[str] | None,
        _setting("20,35 (the warehouse first) or online=20,Harbour=35. By default optimised."),
    ] = None,
    margin: Annotated[float | None, _setting("Earned per unit sold. By default 10.")] = None,
    online_margin: Annotated[float | None, _setting("The margin online, if it differs.")] = None,
    leftover_cost: Annotated[float | None, _setting("Per unit left over. By default 2.")] = None,
    handling_cost: Annotated[
        float | None, _setting("Per online order that a store ships. By default 3.")
    ] = None,
    slices: Annotated[
        int | None, _setting("Slices of each rate. By default from the data.")
    ] = None,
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
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit a scenario to an order log."""
    from omnigym import orders

    if out and not picture:
        picture = out.parent / f"{out.stem}.png"
    _check_targets(log, out, picture, overwrite)
    result = orders.fit(
        log,
        stock=",".join(stock) if stock else None,
        margin=margin,
        online_margin=online_margin,
        leftover_cost=leftover_cost,
        handling_cost=handling_cost,
        slices=slices,
        **flags.log_keywords(context),
    )
    if out:
        result.save(out, overwrite=overwrite)
    if picture:
        from omnigym.plots.fit import plot_fit

        plot_fit(result, picture, overwrite=overwrite)
    files = {"out": str(out) if out else None, "picture": str(picture) if picture else None}
    if as_json:
        print_json(result.to_dict() | files)
        flags.print_remarks((), result.warnings)
        return
    _report(result)
    written = " and ".join(filter(None, files.values()))
    say(f"Wrote {written}." if written else "Nothing was written; --out names a scenario file.")


def _check_targets(log: Path, out: Path | None, picture: Path | None, overwrite: bool) -> None:
    from omnigym.errors import OmnigymError
    from omnigym.files import check_target

    paths = [path.resolve() for path in (log, out, picture) if path]
    if len(set(paths)) < len(paths):
        raise OmnigymError("--out: the log, the scenario and the picture each need their own name.")
    if out:
        check_target(out, overwrite=overwrite)
    if picture:
        from omnigym.plots.canvas import check_picture

        check_picture(picture, overwrite=overwrite)


def _report(result: "Fit") -> None:
    data = result.to_dict()
    rows = [
        (name, f"{units:,}", data["slices"][name], f"{data['stock'][name]:,}")
        for name, units in result.units.items()
    ]
    title = f"Demand from {data['start']} to {data['end']}"
    print_table(title, ["location", "units", "slices", "stock"], rows)
    say()
    flags.print_rows(result.rows)
    say()
    say("Columns: " + ", ".join(f"{role} {name!r}" for role, name in result.columns.items()) + ".")
    flags.print_remarks(result.notes, result.warnings)
