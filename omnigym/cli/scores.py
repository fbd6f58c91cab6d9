"""What the commands that score policies share: their table, and their guard on users' code."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

from omnigym.cli.output import note, print_table
from omnigym.errors import OmnigymError

if TYPE_CHECKING:
    from omnigym.scoring.score import Score


def print_scores(title: str, scores: Mapping[str, "Score"]) -> None:
    """Profit, gap and skill by policy. A gap to an upper bound is marked as a bound itself."""
    rows = [
        (
            name,
            f"{score.value:.4f}",
            ("<= " if score.is_bound else "") + f"{score.gap:z.3%}",
            "-" if score.skill is None else f"{score.skill:z.3f}",
            f"{score.error:.1g}",
            score.method,
        )
        for name, score in scores.items()
    ]
    print_table(title, ("policy", "profit", "gap", "skill", "error", "method"), rows)


@contextmanager
def running(spec: str) -> Iterator[None]:
    """A user's code prints to standard error, and its warnings and errors become messages."""
    from omnigym.baselines import NAMES
    from omnigym.scoring.calling import describe_failure
    from omnigym.scoring.protocol import PolicyWarning

    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("default", PolicyWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {spec}: {message}")
        try:
            yield
        except Exception as error:
            if isinstance(error, OmnigymError) or spec in NAMES:
                raise
            raise OmnigymError(f"policy: {spec} raised {describe_failure(error)}.") from error
