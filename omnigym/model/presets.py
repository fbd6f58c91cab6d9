"""The benchmark's scenarios. A released preset never changes."""

import json
from functools import cache
from pathlib import Path
from typing import Any

DEFAULT_SCENARIO = "scarce"


@cache
def _presets() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("presets.json").read_bytes())


def preset_names() -> tuple[str, ...]:
    """The names that ``scenario=`` takes."""
    return tuple(_presets())


def preset(name: str) -> dict[str, Any]:
    """A preset's data, which the caller must not change."""
    return _presets()[name]["scenario"]


def preset_summary(name: str) -> str:
    """What a preset tests, in a line."""
    return _presets()[name]["summary"]
