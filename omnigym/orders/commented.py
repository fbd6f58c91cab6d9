"""A fitted scenario as TOML that explains itself."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomli_w

from omnigym.model.scenario import FORMAT_VERSION, Scenario
from omnigym.orders.remarks import counted

_WIDTH = 100
_MEANINGS = {
    "horizon": "days",
    "warehouse_first": "false lets the policy decide every online order",
    "stock": "at the season's start; never replenished",
    "rate": "a day; a list is constant on equal slices of the season",
    "margin": "earned per sale",
    "leftover_cost": "for each one left at the end",
    "handling_cost": "for each online order shipped from this store",
    "end": "a day is included",
    "pack": "units of the log that count as one here",
    "digest": "a fingerprint of the orders counted",
}


def commented_toml(
    scenario: Scenario, units: list[int], rows: Mapping[str, Any], remarks: list[str]
) -> str:
    """The text of a scenario file. ``units`` holds each location's, the warehouse's first."""
    data = scenario.to_dict()
    warehouse, stores, source = data.pop("warehouse"), data.pop("stores"), data.pop("source")
    reading = source.pop("reading", None)
    reasons = "".join(f"; {reason}: {count:,}" for reason, count in rows["left_out"].items())
    paragraphs = [
        f"Fitted by `omnigym fit` to the sales from {source['start']} to {source['end']}.",
        f"Rows used: {rows['used']:,} of {rows['total']:,}{reasons}.",
        "Sales understate demand wherever the product was out of stock.",
        *remarks,
    ]
    lines = [line for paragraph in paragraphs for line in _comment(paragraph)]
    lines += ["", *_entries({"version": FORMAT_VERSION, **data})]
    lines += ["", f"[warehouse]  # online: {counted(units[0], 'unit')} sold", *_entries(warehouse)]
    for number, store in enumerate(stores, 1):
        lines += ["", f"[[stores]]  # store {number}: {counted(units[number], 'unit')} sold"]
        lines += _entries({"name": store["name"]} | store, explain=number == 1)
    lines += ["", "[source]  # lets `omnigym backtest` find the same orders", *_entries(source)]
    if reading:
        lines += ["", "[source.reading]", *_entries(reading)]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> list[str]:
    printable = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    return textwrap.wrap(
        printable, _WIDTH, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
    )


def _value(value: Any) -> str:
    if not isinstance(value, list):
        return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
    items = ", ".join(map(_value, value))
    if len(items) < _WIDTH - 20 or isinstance(value[0], str):
        return f"[{items}]"
    return "[\n" + textwrap.indent(textwrap.fill(items, _WIDTH - 4), "    ") + "\n]"


def _entries(table: Mapping[str, Any], explain: bool = True) -> list[str]:
    return [
        f"{key} = {_value(value)}"
        + (f"  # {_MEANINGS[key]}" if explain and key in _MEANINGS else "")
        for key, value in table.items()
    ]
