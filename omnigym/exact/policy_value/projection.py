"""Fitting what holds for part of a step into the whole step.

A policy's weights jump wherever it switches. Stopping at each switch would cost a step for every
one. Each step instead replaces rate times weight by the straight line with the same integral and
first moment, which leaves an error of third order in the step's length.
"""

import numpy as np

from omnigym.jit import lean_kernel

BEGIN, END = range(2)  # the columns of a table of spans
GAUSS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])  # two points that average any cubic on [0, 1]

Stage = tuple[
    float, float, int, float
]  # a step's start and end, a node, and the time it stands for


@lean_kernel
def line_at(node: int, u: float, first_rate: float, last_rate: float) -> float:
    """What the arrivals at a fraction ``u`` of the step add to the straight line at a node."""
    return (first_rate + (last_rate - first_rate) * u) * (1 + 6 * (u - 0.5) * (node - 1))
