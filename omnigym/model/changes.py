"""Changing a field of a scenario's data by its dotted name."""

import re
from typing import Any

from omnigym.errors import ScenarioError


def change(data: dict[str, Any], field: str, value: Any) -> None:
    """Set ``field`` in place. ``stores.1`` is store 1, which error messages call ``stores[0]``."""
    dotted = re.sub(r"\[(\d+)\]", lambda index: f".{int(index[1]) + 1}", str(field).strip())
    if not isinstance(field, str) or not all(dotted.split(".")):
        raise ScenarioError(f"{field!r} is no field's name. One reads like stores.1.stock.")
    _set(data, dotted.split("."), value, field)


def _set(holder: Any, path: list[str], value: Any, field: str) -> None:
    keys, rest = _keys(holder, path, field)
    for key in keys:
        if rest:
            inner = holder.setdefault(key, {}) if isinstance(holder, dict) else holder[key]
            _set(inner, rest, value, field)
        else:
            holder[key] = value


def _keys(holder: Any, path: list[str], field: str) -> tuple[list[Any], list[str]]:
    """The entries of ``holder`` that the head of ``path`` names, and the rest of the path."""
    head, *rest = path
    if isinstance(holder, dict):
        if not holder and (head == "*" or head.isdecimal()):
            raise ScenarioError(f"{field}: this scenario has no such list. Set it as a whole.")
        for length in range(len(path), 1, -1):  # a product's name may hold a dot
            if (name := ".".join(path[:length])) in holder:
                return [name], path[length:]
        return (list(holder) if head == "*" else [head]), rest
    if not isinstance(holder, list) or not all(isinstance(entry, dict) for entry in holder):
        raise ScenarioError(f"{field}: {holder!r:.60} has no field {head!r}. Set it as a whole.")
    if head == "*":
        return list(range(len(holder))), rest
    if not head.isdecimal() or not 1 <= int(head) <= len(holder):
        raise ScenarioError(
            f"{field}: in place of {head!r}, give a number from 1 to {len(holder)}, or * for all."
        )
    return [int(head) - 1], rest
