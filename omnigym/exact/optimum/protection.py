"""The optimal thresholds of one store, once the warehouse is empty."""

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.exact.optimum.trajectory import Trajectory

# Far above the threshold a unit's worth equals the order's reward but for the solver's error. It
# counts as higher only by this many times a step's allowed error.
_CLEAR_AT_FINEST, _CLEAR = 1000, 100


def _worth(trajectory: Trajectory, unit: Ints, time: Floats, counts: Ints) -> Floats:
    """What the store's ``unit``-th unit adds to V."""
    stock = np.column_stack([np.zeros(2 * len(unit), dtype=np.int64), np.append(unit, unit - 1)])
    more, less = trajectory.at(stock, np.tile(time, 2), np.tile(counts, (2, 1))).reshape(2, -1)
    return more - less


def last_refusals(trajectory: Trajectory, reward: float) -> Floats:
    """At known rates, the last time at which each unit is worth more than ``reward``."""
    steps = trajectory.stored("finding the thresholds")
    times = np.append(steps.times[0, 1], steps.times[:, 0])
    rows = np.append(0, steps.offsets[:, 0]) // trajectory.sweep.lattice.size
    advantage = np.diff(steps.values.reshape(-1, trajectory.sweep.lattice.size))[rows] - reward
    clear = advantage > _CLEAR_AT_FINEST * trajectory.sweep.allowed_error
    protected = np.flatnonzero(clear.any(axis=0))
    earlier = np.arange(len(times))[:, None] >= clear.argmax(axis=0)
    last_open = np.where(~earlier & (advantage <= 0), np.arange(len(times))[:, None], 0)
    step = last_open.max(axis=0)[protected]
    early, late = times[step + 1], times[step]
    no_counts = np.empty((len(protected), 0), dtype=np.int64)
    for _ in range(50):
        middle = (early + late) / 2
        keeps = _worth(trajectory, protected + 1, middle, no_counts) > reward
        early, late = np.where(keeps, middle, early), np.where(keeps, late, middle)
    result = np.zeros(protected.max(initial=-1) + 1)
    result[protected] = late
    return result


def highest_refused(trajectory: Trajectory, reward: float, time: Floats, counts: Ints) -> Ints:
    """At each time and counts, the highest unit that is worth more than ``reward``, or 0."""
    trajectory.stored("finding the thresholds")
    units = np.arange(1, trajectory.sweep.lattice.size)
    rows = np.repeat(np.arange(len(time)), len(units))
    worth = _worth(trajectory, np.tile(units, len(time)), time[rows], counts[rows])
    worth = worth.reshape(len(time), len(units))
    clear = worth > reward + _CLEAR * trajectory.sweep.allowed_error
    return (clear * units).max(axis=1, initial=0)
