"""What every command prints: a table or JSON on standard output, the rest on standard error."""

import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from omnigym.progress import reported_elsewhere

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
OverwriteFlag = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
SCENARIO_HELP = "A preset's name, or a TOML or JSON file."


def plain(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot drive a terminal."""
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) == "Cc" and char != "\n" else char
        for char in str(text)
    )


def say(text: str = "") -> None:
    """Print a line of the result."""
    print(plain(text))


def note(text: str) -> None:
    """Print a warning, an error or a word on progress."""
    print(plain(text), file=sys.stderr)


def print_json(data: Any) -> None:
    """Print strict JSON. NumPy's values become plain ones."""
    print(json.dumps(data, indent=2, allow_nan=False, default=lambda value: value.tolist()))


def print_table(
    title: str, columns: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1
) -> None:
    """Print a table whose first ``left`` columns are words. No cell is read as markup or cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for position, column in enumerate(columns):
        table.add_column(
            Text(plain(column)), justify="left" if position < left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    say(title)
    Console(width=None if sys.stdout.isatty() else 500).print(table)


@contextmanager
def progress_bar(label: str, *, visible: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done. Without a terminal it prints each tenth."""
    console = Console(stderr=True)
    if visible and console.is_terminal:
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        with (
            Progress(*columns, console=console, redirect_stdout=False) as bar,
            reported_elsewhere(),
        ):
            task = bar.add_task(plain(label).replace("[", r"\["), total=1.0)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = 0

    def report(done: float) -> None:
        nonlocal shown
        if visible and int(done * 10) > shown:
            shown = int(done * 10)
            note(f"{label}: {done:.0%}")

    yield report
