"""Checkpoints: one zip file that holds ``checkpoint.json`` and ``weights.pt``.

Reading one runs none of its bytes as code. The file holds its whole recipe, so it stays readable
when the shipped recipes change.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from omnigym import __version__
from omnigym.agents.isolation import random_state_kept
from omnigym.agents.recipes import learner_of
from omnigym.agents.trained import TrainedAgent
from omnigym.errors import OmnigymError
from omnigym.files import PathLike, atomic_path
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.table import StreamTable, stream_table

FORMAT_VERSION = 1
_RECORD, _WEIGHTS = "checkpoint.json", "weights.pt"
_LARGEST_MEMBER = 2**28  # bytes, unpacked
_TRAINING = ("name", "seed", "recipe", "samples", "seconds", "history", "finished")


class _Record(BaseModel):
    """``checkpoint.json``."""

    model_config = ConfigDict(strict=True)

    version: int
    omnigym: str
    name: str
    seed: NonNegativeInt
    recipe: dict[str, Any]
    samples: NonNegativeInt
    seconds: float
    history: list[dict[str, int | float | None]]
    finished: bool
    scenario: dict[str, Any]
    extension: str | None  # the name of the ``Scenario`` subclass, if it was one
    layout: dict[str, Any]


def _layout(table: StreamTable) -> dict[str, Any]:
    """What gives the entries of an observation, and the actions, their meaning."""
    return {
        "stores": len(table.stock) - 1,
        "stock": table.stock.tolist(),
        "requests": [table.streams[stream].name for stream in table.requests],
        "actions": table.num_actions,
    }


def write(agent: TrainedAgent, path: PathLike, *, overwrite: bool = False) -> None:
    """Save an agent atomically."""
    kind = type(agent.scenario)
    record = _Record(
        version=FORMAT_VERSION,
        omnigym=__version__,
        scenario=agent.scenario.to_dict(),
        extension=None if kind is Scenario else kind.__name__,
        layout=_layout(agent._table),
        **{key: getattr(agent, key) for key in _TRAINING},
    )
    weights = io.BytesIO()
    torch.save({key: value.clone() for key, value in agent._network.state_dict().items()}, weights)
    with atomic_path(path, overwrite=overwrite) as scratch, zipfile.ZipFile(scratch, "w") as file:
        members = {_RECORD: record.model_dump_json(indent=2).encode(), _WEIGHTS: weights.getvalue()}
        for name, content in members.items():
            file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


@contextmanager
def _reading(path: PathLike, part: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile and torch raise many kinds on damaged bytes
        reason = str(error).partition("\n")[0][:200]
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            reason = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise OmnigymError(
            f"{path}: {part} cannot be read ({type(error).__name__}: {reason}). The file is "
            "damaged or is no checkpoint: copy it again, or train again."
        ) from error


def _members(path: PathLike) -> set[str]:
    if not Path(path).is_file():
        raise OmnigymError(f"{path}: there is no such file. Give a checkpoint's path.")
    with _reading(path, "the archive"), zipfile.ZipFile(path) as file:
        return set(file.namelist())


def _member(path: PathLike, name: str) -> bytes:
    with zipfile.ZipFile(path) as file:
        if file.getinfo(name).file_size > _LARGEST_MEMBER:
            raise ValueError("it is larger than any agent's")
        return file.read(name)


def _is_sb3_zip(path: PathLike) -> bool:
    return _members(path) >= {"data", "policy.pth"}


def _read_record(path: PathLike) -> _Record:
    with _reading(path, _RECORD):
        data = json.loads(_member(path, _RECORD))
        version = data["version"]
    if version != FORMAT_VERSION:
        raise OmnigymError(
            f"{path}: version: this omnigym reads checkpoints of version {FORMAT_VERSION}, not "
            f"{version!r:.40}. Upgrade omnigym."
        )
    with _reading(path, _RECORD):
        return _Record.model_validate(data)


def _fitting_table(path: PathLike, record: _Record, scenario: ScenarioLike | None) -> StreamTable:
    if scenario is not None:
        table = stream_table(scenario)
    elif record.extension:
        raise OmnigymError(
            f"{path}: scenario: it was trained on an extension, {record.extension}. "
            "Pass that scenario to load()."
        )
    else:
        with _reading(path, "its scenario"):
            table = stream_table(record.scenario)
    for key, value in _layout(table).items():
        if record.layout.get(key) != value:
            raise OmnigymError(
                f"{path} does not fit this scenario. {key}: it was trained with "
                f"{record.layout.get(key)!r:.120}, and the scenario has {value!r:.120}. "
                "Pass the scenario that it was trained on, or train an agent on this one."
            )
    return table


def load(path: PathLike, scenario: ScenarioLike | None = None) -> TrainedAgent:
    """Read a checkpoint, for the scenario that it was trained on or for another that it fits.

    It fits a scenario with the same stock, requests and actions. Rates, margins and costs may
    differ.
    """
    if _is_sb3_zip(path):
        raise OmnigymError(
            f"{path} is a Stable-Baselines3 zip, which runs code when it is opened. If you trust "
            "it, pass --trusted (in Python, use its algorithm's load())."
        )
    record = _read_record(path)
    table = _fitting_table(path, record, scenario)
    with _reading(path, "its recipe"), random_state_kept():
        network = learner_of(record.recipe).build_network(record.recipe["network"], table)
    with _reading(path, _WEIGHTS):
        weights = torch.load(io.BytesIO(_member(path, _WEIGHTS)), "cpu", weights_only=True)
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise ValueError("a weight is not finite")
        network.load_state_dict(weights)
    return TrainedAgent(table, network, **{key: getattr(record, key) for key in _TRAINING})


def open_saved(path: PathLike, scenario: ScenarioLike, *, trusted: bool) -> Any:
    """A checkpoint, or a user's Stable-Baselines3 zip if it is ``trusted``."""
    if trusted and _is_sb3_zip(path):
        from omnigym.agents.sb3_zip import open_sb3_zip

        return open_sb3_zip(path)
    return load(path, scenario)
