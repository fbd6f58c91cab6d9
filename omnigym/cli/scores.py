"""The table of scores that several commands print."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from omnigym.cli.output import print_table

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
