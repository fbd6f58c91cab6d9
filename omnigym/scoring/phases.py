"""One progress report for work in several phases."""

from omnigym.exact.optimum.sweep import Progress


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
