"""Sharing a batch among threads. They are Python's own, which unlike OpenMP's survive a fork.

A step takes a fraction of a millisecond, of which a ``ThreadPoolExecutor`` would waste a quarter.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from queue import Empty, SimpleQueue
from typing import Any

import numba

_LEAST_SHARE = 2048  # seasons; with fewer, waking a thread costs about what it saves
_HEAD_START = 256  # seasons that the caller steps while the other threads wake up
_ALIGNMENT = 64  # seasons, so that few cache lines are written by two threads


def shares(size: int) -> list[tuple[int, int]]:
    """The first season, and the one after the last, for each of at most ``NUMBA_NUM_THREADS``."""
    count = max(min(numba.config.NUMBA_NUM_THREADS, size // _LEAST_SHARE), 1)  # type: ignore[attr-defined]
    share = (size - _HEAD_START) // count // _ALIGNMENT * _ALIGNMENT
    return list(pairwise([0, *(_HEAD_START + share * n for n in range(1, count)), size]))


def _do(work: Callable[..., None], arguments: Sequence[Any], done: SimpleQueue) -> None:
    try:
        work(*arguments)
    except BaseException as error:
        done.put(error)
    else:
        done.put(None)


def _serve(jobs: SimpleQueue) -> None:
    while True:
        _do(*jobs.get())


@cache
def _pool(helpers: int) -> SimpleQueue:
    jobs: SimpleQueue = SimpleQueue()
    with suppress(RuntimeError):  # where no thread can start, callers do all the work
        for _ in range(helpers):
            threading.Thread(target=_serve, args=(jobs,), name="omnigym", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(work: Callable[..., None], calls: Sequence[Sequence[Any]]) -> None:
    """Call ``work`` with each list of arguments. The caller does what no thread has started on."""
    if len(calls) == 1:
        return work(*calls[0])
    done: SimpleQueue = SimpleQueue()
    jobs = _pool(len(calls) - 1)
    for arguments in calls[1:]:
        jobs.put((work, arguments, done))
    _do(work, calls[0], done)
    while not jobs.empty():
        with suppress(Empty):
            _do(*jobs.get_nowait())
    for error in [done.get() for _ in calls]:
        if error is not None:
            raise error
