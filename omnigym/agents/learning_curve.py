"""The gap of a policy in training, measured cheaply and without a trace on the run."""

import math
import sys
from contextlib import ExitStack

from omnigym.agents.random_state import random_state_kept
from omnigym.exact.lattice import count_all_states
from omnigym.model.table import StreamTable
from omnigym.scoring.evaluation import evaluate
from omnigym.scoring.protocol import Policy

_TOLERANCE = 1e-4
_EXACT_STATES = 10_000  # above this, a short simulation is much quicker than an exact score
_DECISIONS = 100_000  # in that simulation, roughly


def measure_gap(policy: Policy, table: StreamTable) -> float | None:
    """The gap, exact where that is quick. ``None`` where an optimum of zero leaves it undefined."""
    exact = count_all_states(table) <= _EXACT_STATES
    with ExitStack() as stack:
        stack.enter_context(random_state_kept())
        if "torch" in sys.modules:  # a user's learner may do without it
            from omnigym.agents.isolation import denormals_flushed

            stack.enter_context(denormals_flushed(False))
        gap = evaluate(
            policy,
            table.scenario,
            method="auto" if exact else "simulate",
            episodes=max(int(_DECISIONS / (table.demand.total + 1)), 16),
            tolerance=_TOLERANCE,
        ).gap
    return gap if math.isfinite(gap) else None
