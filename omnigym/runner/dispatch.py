"""``run_jobs``: many independent jobs, on all local cores or a Dask cluster, each done once."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from joblib import Parallel, cpu_count, delayed, parallel_config
from joblib.externals.loky import BrokenProcessPool

from omnigym.errors import OmnigymError, check_count
from omnigym.files import PathLike, check_target
from omnigym.runner.cluster import on_cluster
from omnigym.runner.store import (
    DamagedError,
    Job,
    name_of,
    path_of,
    read_record,
    to_json,
    versions_for,
    write_record,
)

Result = dict[str, Any]
Outcome = Result | str  # or what went wrong

_MOST_FAILURES_SHOWN = 5
_ONE_AT_A_TIME = threading.Lock()  # jobs may seed global generators, which threads share


class SweepError(OmnigymError):
    """Some jobs failed. The results of the others are stored."""


def check_placement(scheduler: str | None, workers: int | None) -> None:
    """Refuse a wrong choice of where jobs run."""
    if workers is not None:
        check_count("workers", workers, 1)
        if scheduler is not None:
            raise OmnigymError("workers: a cluster brings its own. Drop it, or the scheduler.")


def run_jobs(
    function: Callable[[Any], Result],
    jobs: Sequence[Job],
    store: PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Result]:
    """``function(job)`` for each job, in order, computed only where ``store`` lacks it.

    Args:
        function: Importable by the workers. It returns a dict of JSON data. An entry that is
            ``bytes`` is stored as a file in ``store``, and replaced by that file's name.
        jobs: Dicts of JSON data. A result is reused only for the same function, job and package
            versions. An entry "packages" names further packages whose versions count. Entries
            that start with "_" are neither hashed nor stored; "_label" names the job in errors.
        store: A folder, to which this process writes each result as it arrives.
        scheduler: A Dask scheduler's address. Without one, jobs run on this machine.
        workers: Local processes, of one thread each. By default, one for each core.
        progress: Called with the fraction of the jobs that is done.

    Raises:
        SweepError: After all other jobs have run, if any failed.
    """
    check_placement(scheduler, workers)
    name = name_of(function)
    paths = [path_of(Path(store), name, job) for job in jobs]
    job_at = dict(zip(paths, jobs, strict=True))
    results: dict[Path, Result] = {}
    for path in filter(Path.is_file, job_at):
        with suppress(DamagedError):
            results[path] = read_record(path).result
    calls = {p: (function, job, versions_for(job)) for p, job in job_at.items() if p not in results}
    failures = []
    if calls:
        check_target(next(iter(calls)), overwrite=True)
        if scheduler is None:
            outcomes = _locally(calls, workers or cpu_count())
        else:
            outcomes = on_cluster(scheduler, _attempt, calls)
        for path, outcome in outcomes:
            job = job_at[path]
            if isinstance(outcome, str):
                failures.append(f"{job.get('_label') or f'{job!r:.200}'}: {outcome}")
            else:
                results[path] = write_record(path, name, job, outcome).result
            if progress:
                progress((len(results) + len(failures)) / len(job_at))
    if failures:
        raise SweepError(
            f"{len(failures)} of {len(job_at)} jobs failed. The others are stored, and the same "
            "command runs only what is missing.\n  " + "\n  ".join(failures[:_MOST_FAILURES_SHOWN])
        )
    return [results[path] for path in paths]


def _attempt(function: Callable[[Any], Result], job: Job, versions: dict[str, str]) -> Outcome:
    """One job, on a worker."""
    for package, version in versions_for(job).items():
        if version != versions[package]:
            return f"the worker has {package} {version}; install {versions[package]} there."
    try:
        with _ONE_AT_A_TIME:
            result = function(job)
        return {
            key: value if isinstance(value, bytes) else json.loads(to_json(value))
            for key, value in result.items()
        }
    except (Exception, SystemExit) as error:  # a user's policy may raise anything
        return str(error) if isinstance(error, OmnigymError) else f"{type(error).__name__}: {error}"


def _keyed_attempt(path: Path, call: tuple) -> tuple[Path, Outcome]:
    return path, _attempt(*call)


def _in_processes(calls: dict[Path, tuple], workers: int) -> Iterator[tuple[Path, Outcome]]:
    # joblib replaces a worker whose memory has grown, as by importing torch, and loses no job.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="joblib")
    with parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
        return pool(delayed(_keyed_attempt)(path, call) for path, call in calls.items())


def _locally(calls: dict[Path, tuple], workers: int) -> Iterator[tuple[Path, Outcome]]:
    waiting = dict(calls)
    while waiting:
        try:
            for path, outcome in _in_processes(dict(waiting), min(workers, len(waiting))):
                del waiting[path]
                yield path, outcome
        except BrokenProcessPool:
            # A process that dies takes the pool with it. The jobs that were running go again one
            # by one, to find which is to blame; with one worker joblib would use this process.
            for path in list(waiting)[:workers]:
                try:
                    yield from _in_processes({path: waiting.pop(path)}, 2)
                except BrokenProcessPool:
                    yield path, "its process died. If memory ran out, use fewer workers."
