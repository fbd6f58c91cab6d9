"""A user's own policy in a benchmark: which files it is made of, and how a worker gets it."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from omnigym.agents.resolve import resolve_policy
from omnigym.errors import OmnigymError
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.runner.store import Job
from omnigym.scoring.player import Player
from omnigym.studies.benchmark.maps import policy_maps

_OMNIGYM = str(Path(__file__).parents[2])
_INSTALLED = (sys.prefix, sys.base_prefix, _OMNIGYM, "/proc", "/sys", "/dev", "/etc")
_LARGEST_SENT = 20_000_000  # bytes
_watchers: list[set[Path]] = []


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def _is_own(path: Path) -> bool:
    """Whether a file is the user's, and no part of an installed package or of a cache."""
    parts = Path(os.path.relpath(path)).parts if path.anchor == Path.cwd().anchor else path.parts
    return not any(path.is_relative_to(folder) for folder in _INSTALLED) and not any(
        part.endswith(("__pycache__", "-info", "-packages")) or (part[0] == "." and part != "..")
        for part in parts
    )


@cache
def _watch_open() -> None:
    def hook(event: str, arguments: tuple) -> None:
        if _watchers and event == "open" and not isinstance(arguments[0], int):
            name, _, flags = arguments
            if not flags & (os.O_WRONLY | os.O_RDWR):
                _watchers[-1].add(Path(os.path.abspath(os.fsdecode(name))))

    sys.addaudithook(hook)


@contextmanager
def _loading() -> Iterator[set[Path]]:
    """Yield a set that gains the user's modules, which are then forgotten so that edits show."""
    known, files = set(sys.modules), set[Path]()
    try:
        with redirect_stdout(sys.stderr):
            yield files
    finally:
        for name in set(sys.modules) - known:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if isinstance(file, str) and os.path.isabs(file) and _is_own(Path(file)):
                files.add(Path(file))
                del sys.modules[name]


def _main_file(spec: str) -> Path | None:
    if Path(spec).is_file():
        return Path(spec)
    module = spec.rpartition(":")[0]
    return next((p for p in map(Path, (module, f"{module}.py")) if p.is_file()), None)


def describe(spec: str, scenarios: Sequence[Scenario], trusted: bool) -> dict[str, Any]:
    """A job's entries for the policy ``spec``, with a hash of each file that it imports or reads.

    The policy is loaded and asked here, so one that cannot be is refused before any job starts.
    """
    _watch_open()
    main = _main_file(spec)
    with _loading() as files:
        _watchers.append(files)
        try:
            for scenario in scenarios if main == Path(spec) else scenarios[:1]:
                policy = resolve_policy(spec, scenario, trusted=trusted)
                player = Player(policy, stream_table(scenario))
            with suppress(Exception):  # its job reports that; some load weights when first asked
                policy_maps(player, None)
        finally:
            _watchers.pop()
    own = {path for path in files if path.is_file() and _is_own(path)}
    own |= {Path(os.path.abspath(main))} if main else set()
    entries: dict[str, Any] = {
        "files": {_portable(path): _digest(path) for path in sorted(own)},
        "packages": ["stable-baselines3", "torch"],
        "_trusted": trusted,
        "_folder": os.getcwd(),
    }
    if main and len(own) == 1 and main.stat().st_size <= _LARGEST_SENT:
        entries["_content"] = main.read_bytes()
    elif not main:
        with suppress(ImportError, ValueError, AttributeError), _loading():
            entries["module"] = _digest(Path(str(find_spec(spec.rpartition(":")[0]).origin)))  # type: ignore[union-attr]
    return entries


def _portable(path: Path) -> str:
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


@contextmanager
def opened(job: Job, scenario: Scenario) -> Iterator[Any]:
    """The policy of a job, on a worker: from the same files if it has them, or else as sent."""
    spec = job["policy"]
    with ExitStack() as stack:
        if os.path.isdir(job["_folder"]):
            stack.enter_context(chdir(job["_folder"]))
        changed = [name for name, digest in job["files"].items() if _digest(Path(name)) != digest]
        if changed and "_content" not in job:
            raise OmnigymError(
                f"{changed[0]} has changed since the start, or a worker lacks it. A policy of "
                "several files needs them on every worker, at the same paths."
            )
        if changed:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            copy = Path(folder, Path(changed[0]).name)
            copy.write_bytes(job["_content"])
            spec = f"{copy}:{spec.rpartition(':')[2]}" if copy.suffix == ".py" else str(copy)
        stack.enter_context(_loading())
        yield resolve_policy(spec, scenario, trusted=job["_trusted"])
