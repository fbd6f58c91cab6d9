"""Functions for the sweep tests, in a module that worker processes can import."""

import os
import time
from pathlib import Path

import numpy as np


def square(job):
    """Leaves a file for each call in the folder ``_log``, and waits while ``_gate`` exists."""
    if "_log" in job:
        Path(job["_log"], f"{job['x']}-{os.getpid()}-{time.time_ns()}").touch()
    while os.path.exists(job.get("_gate", "")):
        time.sleep(0.02)
    if job.get("_fails") == "raise":
        raise ZeroDivisionError("no good")
    if job.get("_fails") == "die":
        os._exit(1)
    return {"square": job["x"] ** 2, "bytes.bin": bytes([job["x"]])}


def surroundings(job):
    return {"pid": os.getpid(), "threads": os.environ.get("OMP_NUM_THREADS")}


def global_draw(job):
    """Uses the global generator, as Stable-Baselines3 does."""
    np.random.seed(job["x"])  # noqa: NPY002
    time.sleep(0.05)
    return {"draw": np.random.random()}  # noqa: NPY002


def not_a_number(job):
    return {"value": float("nan")}


def calls(log):
    """The ``(x, pid)`` of each call of ``square`` so far."""
    return sorted(tuple(map(int, file.name.split("-")[:2])) for file in Path(log).iterdir())


def wait_for(condition, seconds=180):
    """Poll until ``condition()`` is true; the limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value
