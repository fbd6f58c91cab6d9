"""The gap of a policy in training, measured cheaply and without a trace on the run."""

import math
from typing import Any

from omnigym.agents.isolation import denormals_flushed, random_state_kept
from omnigym.model.table import StreamTable

_TOLERANCE = 1e-4
_EXACT_STATES = 10_000  # above this, a short simulation is much quicker than an exact score
_DECISIONS = 100_000  # in that simulation, roughly


def measure_gap(policy: Any, table: StreamTable) -> float | None:
    """The gap, exact on a small lattice. ``None`` where an optimum of zero leaves it undefined."""
    from omnigym.exact.lattice import count_states
    from omnigym.scoring.evaluation import evaluate

    with random_state_kept(), denormals_flushed(False):
        gap = evaluate(
            policy,
            table.scenario,
            method="auto" if count_states(table) <= _EXACT_STATES else "simulate",
            episodes=max(int(_DECISIONS / (table.demand.total + 1)), 16),
            tolerance=_TOLERANCE,
        ).gap
    return gap if math.isfinite(gap) else None
