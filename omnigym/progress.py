"""Reports of progress: to a caller's function, or else on a line of the terminal or notebook."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar, overload

Progress = Callable[[float], None]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2.0  # a shorter wait shows nothing
_is_reported: ContextVar[bool] = ContextVar("is_reported", default=False)


@overload
def part_of(progress: Progress, start: float, end: float) -> Progress: ...
@overload
def part_of(progress: Progress | None, start: float, end: float) -> Progress | None: ...
def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """A phase's report, which fills the whole from ``start`` to ``end``."""
    if progress is None:
        return None
    return lambda done: progress(start + (end - start) * min(done, 1))


def forwards_only(progress: Progress | None) -> Progress | None:
    """A report that never goes back, although a phase may begin again."""
    if progress is None:
        return None
    furthest = 0.0

    def report(done: float) -> None:
        nonlocal furthest
        furthest = max(furthest, done)
        progress(furthest)

    return report


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and this process is no worker."""
    stream = sys.stderr
    if multiprocessing.current_process().name != "MainProcess" or getattr(stream, "closed", False):
        return False
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


class _Line:
    """A percentage that is written over in place, and wiped at the end."""

    def __init__(self, label: str) -> None:
        self._label, self._text = label, ""
        self._due = time.monotonic() + _QUIET_SECONDS

    def show(self, done: float) -> None:
        if time.monotonic() >= self._due:
            self._write(f"omnigym: {self._label} {min(done, 1):.0%}")

    def wipe(self) -> None:
        self._write("")

    def _write(self, text: str) -> None:
        if text != self._text:
            print(text.ljust(len(self._text)), end="\r", file=sys.stderr, flush=True)
            self._text = text


@contextmanager
def reported_elsewhere() -> Iterator[None]:
    """No work within shows a line of its own."""
    token = _is_reported.set(True)
    try:
        yield
    finally:
        _is_reported.reset(token)


def shows_progress(
    label: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Give a function's keyword ``progress`` a default: a line, for someone who is watching.

    A caller who passes a function gets no line, also from the work that this work starts.
    """

    def decorate(work: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(work)
        def run(*arguments: Any, **keywords: Any) -> Any:
            if keywords.get("progress") is not None:
                with reported_elsewhere():
                    return work(*arguments, **keywords)
            if _is_reported.get() or not is_watched():
                return work(*arguments, **keywords)
            line = _Line(label)
            try:
                return work(*arguments, **keywords | {"progress": line.show})
            finally:
                line.wipe()

        return run

    return decorate
