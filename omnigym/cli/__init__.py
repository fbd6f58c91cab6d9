"""The ``omnigym`` command. Each subcommand is a module here, and imports its work when it runs."""

import atexit
import gc
import io
import sys
from importlib import import_module
from typing import Annotated

import typer

from omnigym import __version__
from omnigym.cli.output import note
from omnigym.errors import OmnigymError

COMMANDS = (
    "demo",
    "scenarios",
    "solve",
    "score",
    "train",
    "benchmark",
    "plan",
    "paper",
    "plot",
    "fit",
    "backtest",
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command(_name)(getattr(import_module(f"omnigym.cli.{_name}"), _name))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"omnigym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Train, score and plan order fulfilment for one omni-channel selling season."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends in a message and exit code 2, without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # a third of a short command would go to searching modules for garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="omnigym")
    except (OmnigymError, OSError) as error:
        note(f"error: {error}")
        sys.exit(2)
