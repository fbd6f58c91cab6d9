"""``omnigym plot``"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from omnigym.cli.benchmark import TrustedFlag
from omnigym.cli.output import SCENARIO_HELP, JsonFlag, OverwriteFlag, note, print_json, say


class Picture(StrEnum):
    gaps = "gaps"
    curves = "curves"
    policy = "policy"
    regret = "regret"
    boundary = "boundary"


def plot(
    picture: Annotated[Picture, typer.Argument(help="What to draw.")],
    policy: Annotated[
        str | None,
        typer.Argument(
            help="A baseline, a saved agent or module:function; with --benchmark, a name in its "
            "tables."
        ),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(help=f"{SCENARIO_HELP} With --benchmark, a name in its tables."),
    ] = None,
    benchmark: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Draw a benchmark's stored runs.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="With --benchmark: the run.", show_default="the median")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf file.", show_default="PICTURE.png")
    ] = None,
    trusted: TrustedFlag = False,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Draw gaps, learning curves, a policy map, a regret heat map or one store's boundary."""
    from omnigym.plots.canvas import check_picture, save_figure
    from omnigym.plots.standalone import fresh_picture, stored_picture

    out = out or Path(f"{picture}.png")
    check_picture(out, overwrite=overwrite)
    if benchmark is None:
        figure = fresh_picture(picture, policy, scenario, seed, trusted)
    else:
        figure, remarks = stored_picture(picture, benchmark, policy, scenario, seed)
        for remark in remarks:
            note(remark)
    save_figure(figure, out, overwrite=overwrite)
    if as_json:
        print_json({"picture": picture, "file": str(out)})
    else:
        say(f"Wrote {out}")
