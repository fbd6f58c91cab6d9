"""What ``fit`` and ``backtest`` share: their flags for a log, and the account of its rows."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from omnigym.cli.output import note, print_table, say


def _selecting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Selection", show_default=False)


def _reading(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Reading (found from the file by default)")


LogPath = Annotated[Path, typer.Argument(help="A CSV, TSV, xlsx or Parquet file of order lines.")]
Online = Annotated[
    list[str] | None, _selecting("A location or channel that is online. Repeat, or use commas.")
]
Product = Annotated[list[str] | None, _selecting("The product's code or name.")]
Start = Annotated[str | None, _selecting("The season's first day, such as 2024-11-04.")]
End = Annotated[str | None, _selecting("The season's last day, which is included.")]
Stores = Annotated[list[str] | None, _selecting("The stores, in order. Repeat, or use commas.")]
TimeColumn = Annotated[str | None, _reading("The column of dates, with or without times.")]
ClockColumn = Annotated[str | None, _reading("The column of times of day, if they stand apart.")]
LocationColumn = Annotated[str | None, _reading("The column of locations.")]
ChannelColumn = Annotated[str | None, _reading("The column of sales channels.")]
ProductColumn = Annotated[str | None, _reading("The column of products.")]
QuantityColumn = Annotated[str | None, _reading("The column of quantities; 'none' counts rows.")]
StatusColumn = Annotated[str | None, _reading("The column that says cancelled, void or return.")]
DateOrder = Annotated[str | None, _reading("dmy, mdy or ymd: what 03/04/24 means.")]
Timezone = Annotated[str | None, _reading("The shop's clock, such as Europe/Berlin.")]
DecimalMark = Annotated[str | None, _reading("point or comma: the quantities' decimal mark.")]
Encoding = Annotated[str | None, _reading("The code page of a file that is not Unicode.")]
Sheet = Annotated[str | None, _reading("The workbook's sheet.")]


def log_keywords(context: typer.Context) -> dict[str, Any]:
    """The flags that select from a log and say how to read it, as keywords for Python."""
    from omnigym.model.source import Reading

    names = ("online", "product", "start", "end", "stores", *Reading.model_fields)
    return {name: context.params[name] or None for name in names}


def print_rows(rows: Mapping[str, Any]) -> None:
    """Print what became of every row."""
    fates = {"used": rows["used"]} | {f"left out: {k}": n for k, n in rows["left_out"].items()}
    table = [(fate, f"{count:,}") for fate, count in (fates | {"total": rows["total"]}).items()]
    print_table("Rows of the log", ["fate", "rows"], table)


def print_remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    """Print notes with the result, and warnings on standard error."""
    for text in notes:
        say(text)
    for text in warnings:
        note(f"warning: {text}")
