"""A benchmark's folder: every run that ever finished, and a log of what each call asked for.

Both only grow. The tables show, for each policy and scenario, the settings asked for last.
"""

import hashlib
import json
import uuid
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError

from omnigym.errors import OmnigymError
from omnigym.files import write_text
from omnigym.runner.store import DamagedError, Job, Record, name_of, path_of, read_record, to_json
from omnigym.studies.benchmark.jobs import CHECKPOINT, run_job
from omnigym.studies.benchmark.results import Run

FORMAT_VERSION = 1
RUNS, CALLS = "runs", "calls"
OUTPUTS = ("runs.csv", "summary.csv", "summary.md", "report.html")


class _Asked(BaseModel):
    policy: str
    scenario: str
    content: str  # a hash of the scenario
    settings: str  # a hash of all but the seed
    run: str


class _Call(BaseModel):
    version: int
    runs: list[_Asked]


def check_folder(folder: Path) -> None:
    """Refuse a folder in which the tables would replace somebody else's files."""
    if folder.exists() and not folder.is_dir():
        raise OmnigymError(f"out: {folder} is a file. Give a folder.")
    taken = [name for name in OUTPUTS if (folder / name).exists()]
    if taken and not (folder / CALLS).is_dir():
        raise OmnigymError(
            f"out: {folder} holds a {taken[0]}, and is no benchmark's folder. Choose another."
        )


def _hash(content: object) -> str:
    return hashlib.sha256(to_json(content, sort_keys=True).encode()).hexdigest()[:24]


def log_call(folder: Path, jobs: Sequence[Job]) -> set[str]:
    """Note that these jobs are now the ones to show, and return the ids of their runs."""
    _read_calls(folder)  # a folder of a newer version is refused before anything is added to it
    asked = [
        _Asked(
            policy=job["policy"],
            scenario=job["scenario"],
            content=_hash(job["content"]),
            settings=path_of(folder, name_of(run_job), {**job, "seed": None}).stem,
            run=path_of(folder, name_of(run_job), job).stem,
        )
        for job in jobs
    ]
    numbers = (path.name[:6] for path in _call_files(folder))
    name = f"{max(map(int, numbers), default=0) + 1:06d}-{uuid.uuid4().hex[:8]}.json"
    write_text(folder / CALLS / name, _Call(version=FORMAT_VERSION, runs=asked).model_dump_json())
    return {entry.run for entry in asked}


def _call_files(folder: Path) -> list[Path]:
    return sorted((folder / CALLS).glob("[0-9]" * 6 + "-*.json"))


def _read_calls(folder: Path) -> list[_Asked]:
    asked = []
    for path in _call_files(folder):
        try:
            data = json.loads(path.read_bytes())
            version = data["version"]
            if version == FORMAT_VERSION:
                asked += _Call.model_validate(data).runs
        except (ValueError, KeyError, TypeError, RecursionError):
            raise OmnigymError(
                f"{path} is damaged. Delete it, and run its benchmark command again: that reuses "
                "the stored runs."
            ) from None
        if version != FORMAT_VERSION:
            raise OmnigymError(
                f"{path}: version: this omnigym reads benchmarks of version {FORMAT_VERSION}, not "
                f"{version!r:.40}. Upgrade omnigym, or use another folder."
            )
    return asked


def as_run(record: Record, run_id: str) -> Run:
    """A stored result as a row of the benchmark."""
    job = record.job
    settings = {key: job[key] for key in ("recipe", "files", "episodes") if job.get(key)}
    return Run.model_validate(
        record.result
        | {key: job[key] for key in ("scenario", "policy", "seed")}
        | {
            "id": run_id,
            "settings": to_json({"scenario": _hash(job["content"])} | settings),
            "versions": to_json(record.versions),
            "checkpoint": f"{RUNS}/{run_id}-{CHECKPOINT}" if CHECKPOINT in record.files else None,
        }
    )


def read_runs(folder: Path) -> tuple[list[Run], list[str]]:
    """The runs to show, and a remark for each kind of run that is left out."""
    asked = _read_calls(folder)
    if not asked:
        raise OmnigymError(f"{folder} holds no benchmark. Give the --out of `omnigym benchmark`.")
    content = {entry.scenario: entry.content for entry in asked}
    settings = {(entry.policy, entry.scenario): entry.settings for entry in asked}
    current = {
        entry.run
        for entry in asked
        if entry.content == content[entry.scenario]
        and entry.settings == settings[entry.policy, entry.scenario]
    }
    stored = {path.stem: path for path in (folder / RUNS).glob("[!.]*.json")}
    runs, remarks = [], []
    for run_id in sorted(current & stored.keys()):
        try:
            runs.append(as_run(read_record(stored[run_id]), run_id))
        except DamagedError as error:
            remarks.append(f"Left out: {error}")
        except (ValidationError, KeyError):
            remarks.append(f"Left out: {stored[run_id]} is damaged. Delete it, and run it again.")
    if missing := len(current - stored.keys()):
        remarks.append(f"Runs asked for but not finished, and so left out: {missing}.")
    if older := len(stored.keys() - current):
        remarks.append(f"Runs with earlier settings, kept on disk but left out: {older}.")
    return runs, remarks
