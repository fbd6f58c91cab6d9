"""Opening a saved agent of either kind: a checkpoint, or a Stable-Baselines3 zip."""

from pathlib import Path
from typing import Any

from omnigym.errors import OmnigymError, require_extra
from omnigym.model.scenario import AnyScenario

_OTHER_SUFFIXES = (".pt", ".pth", ".pkl", ".onnx", ".safetensors", ".npz")


def open_agent(path: Path, scenario: AnyScenario | None, *, trusted: bool) -> Any:
    """The agent in a file. A Stable-Baselines3 zip opens only if it is ``trusted``."""
    require_extra("train")
    from omnigym.agents.checkpoint import open_saved

    try:
        return open_saved(path, scenario, trusted=trusted)
    except OmnigymError as error:
        if path.suffix.lower() not in _OTHER_SUFFIXES:
            raise
        raise OmnigymError(
            f"{error} If it holds a network of your own, load it in a Python file, and give that "
            "as file.py:name."
        ) from error
