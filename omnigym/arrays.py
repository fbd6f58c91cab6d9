"""Names for the array types in annotations, and record types for kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]


def record(**fields: str) -> np.dtype:
    """A record type with these fields and NumPy type codes, aligned as in C."""
    return np.dtype(list(fields.items()), align=True)
