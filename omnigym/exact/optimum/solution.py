"""``solve`` and its result: the optimal value, action values, policy and thresholds."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import OmnigymError, TooLargeError, check_choice
from omnigym.exact.lattice import require_fit
from omnigym.exact.optimum.sweep import Progress, Sweep
from omnigym.exact.optimum.trajectory import Trajectory
from omnigym.exact.optimum.warehouse_phase import has_warehouse_phase, value_by_phases
from omnigym.model.agent import Agent
from omnigym.model.observation import decode
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import NONE, ONLINE, StreamTable, stream_table

# The share of the tolerance that one step's error estimate may take. Where the best action
# changes, the estimate falls short of the true error; tests/exact/test_solver.py holds the margin.
_STEP_SHARE = 1 / 180
_FINEST = 1e-10
_SMALLEST_SCALE = 1e-4  # of the gross takings: below it the tolerance is no longer relative


def check_tolerance(tolerance: Any, smallest: float) -> None:
    """Refuse a relative error that cannot be met, or that means nothing."""
    if not isinstance(tolerance, numbers.Real) or not smallest <= float(tolerance) <= 0.01:
        raise OmnigymError(f"tolerance: must be from {smallest:g} to 0.01; got {tolerance!r}.")


def gross_takings(table: StreamTable) -> float:
    """The size of a season's money flows, against which a value near zero is judged."""
    return max(min(float(table.stock.sum()), table.demand.total), 1e-3) * table.money_scale


def solve(
    scenario: ScenarioLike, *, tolerance: float = 1e-6, progress: Progress | None = None
) -> "Solution":
    """The optimal policy of a scenario, and its expected profit to a relative ``tolerance``.

    ``progress`` is called with the fraction done. Raises ``TooLargeError`` at once if the lattice
    of stock levels is past the solver's limit.
    """
    table = stream_table(scenario)
    check_tolerance(tolerance, _FINEST)
    require_fit(table)
    gross = gross_takings(table)
    scale = gross / 2
    while True:
        allowed = max(_STEP_SHARE * tolerance * scale, 1e-15 * gross)
        sweep = Sweep(table, allowed)
        values = None if has_warehouse_phase(table) else sweep.initial_values(progress)
        value = value_by_phases(table, allowed, progress) if values is None else float(values[-1])
        size = max(abs(value), _SMALLEST_SCALE * gross)
        if size >= 0.9 * scale:
            return Solution(sweep, value, values, tolerance)
        scale = size / 2


class Solution:
    """The optimum of one scenario.

    ``value`` is the expected profit from the initial stock. ``initial_values`` holds it for every
    smaller stock too, indexed by the warehouse's and then each store's.
    """

    def __init__(self, sweep: Sweep, value: float, values: Floats | None, tolerance: float) -> None:
        self._table, self._lattice = sweep.table, sweep.lattice
        self._trajectory = Trajectory(sweep)
        self.scenario = sweep.table.scenario
        self.tolerance = tolerance
        self.value = value
        self._values = values

    def __repr__(self) -> str:
        return f"Solution(value={self.value:.6f}, states={self._lattice.size})"

    @property
    def initial_values(self) -> Floats:
        if self._values is None:
            self._values = self._trajectory.sweep.initial_values()
        return self._values.reshape(self._lattice.shape)

    def V(self, stock: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The optimal expected profit to come, from ``stock`` at time ``t``.

        The last axis of ``stock`` is the location. Its other axes broadcast with ``t``.
        """
        units, time, shape = self._batch(stock, t)
        states = units @ self._lattice.strides
        later = time.any()
        values = (
            self._trajectory.at(states[:, None], time)
            if later
            else self.initial_values.flat[states]
        )
        return values.reshape(shape) if shape else values.item()

    def action_values(self, stock: ArrayLike, t: ArrayLike, request: str = "online") -> Floats:
        """Q: each action's reward plus the value after it, on a last axis; -inf if it is masked.

        ``request`` names the stream that waits: "online", "backup:2" or "pickup:1".
        """
        names = [self._table.streams[stream].name for stream in self._table.requests]
        check_choice("request", request, names)
        units, time, shape = self._batch(stock, t)
        values = self._q(units, time, np.full(len(time), names.index(request)))
        return values.reshape(*shape, self._table.num_actions)

    def _q(self, stock: Ints, time: Floats, request: Ints) -> Floats:
        table, strides = self._table, self._lattice.strides
        option = table.option_of[request]
        legal = table.legal(stock, request)
        sells = legal & (option != NONE)
        after = (stock @ strides)[:, None] - sells * strides[table.location[option]]
        values = self._trajectory.at(after, time) + sells * table.reward[option]
        return np.where(legal, values, -np.inf)

    def _batch(self, stock: ArrayLike, t: ArrayLike) -> tuple[Ints, Floats, tuple[int, ...]]:
        top = self._table.stock
        units = np.asarray(stock)
        if units.shape[-1:] != top.shape or units.dtype.kind not in "iuf" or (
            (units < 0) | (units > top) | (units != np.floor(units))
        ).any():  # fmt: skip
            raise OmnigymError(
                f"stock: give {len(top)} whole numbers, the warehouse's first, from 0 up to "
                f"{top.tolist()}; got {stock!r:.80}."
            )
        time = self._times(t)
        shape = np.broadcast_shapes(units.shape[:-1], time.shape)
        units = np.broadcast_to(units, (*shape, len(top))).reshape(-1, len(top))
        return units.astype(np.int64), np.broadcast_to(time, shape).ravel(), shape

    def _times(self, t: ArrayLike) -> Floats:
        time = np.asarray(t, dtype=float)
        if not ((time >= 0) & (time <= self._table.horizon)).all():
            raise OmnigymError(f"t: must be from 0 to {self._table.horizon:g}; got {t!r:.80}.")
        return time

    @cached_property
    def policy(self) -> "OptimalAgent":
        """The optimal policy, with Stable-Baselines3's ``predict``."""
        return OptimalAgent(self)

    @cached_property
    def indifference_times(self) -> Floats:
        """Theorem 1's t_0 > t_1 > ..., for one store whose warehouse is empty.

        Entry j is the last time at which the store refuses an online order its unit j + 1. Units
        that it never protects have no entry. High units gain very little by protection, so the
        times come from a solve at the finest tolerance, wherever that fits in memory.
        """
        if len(self.scenario.stores) > 1:
            raise OmnigymError(
                "stores: thresholds exist for one store only. For more, use action_values()."
            )
        alone = self.scenario.with_stock((0, self.scenario.stores[0].stock))
        if not alone.stores[0].stock:
            return np.empty(0)
        try:
            return solve(alone, tolerance=_FINEST)._last_refusals()
        except TooLargeError:
            return solve(alone, tolerance=self.tolerance)._last_refusals()

    def _last_refusals(self) -> Floats:
        reward = self._table.reward[self._table.option_of[ONLINE, 1]]
        times, values, _ = self._trajectory.stored("finding the thresholds")
        advantage = np.diff(values, axis=1) - reward
        # Far above the threshold a unit's worth equals the reward but for the solver's error.
        clear = advantage > 1000 * self._trajectory.sweep.allowed_error
        protected = np.flatnonzero(clear.any(axis=0))
        earlier = np.arange(len(times))[:, None] >= clear.argmax(axis=0)
        last_open = np.where(~earlier & (advantage <= 0), np.arange(len(times))[:, None], 0)
        step = last_open.max(axis=0)[protected]
        early, late = times[step + 1], times[step]
        for _ in range(50):
            middle = (early + late) / 2
            pair = self._trajectory.at(protected[:, None] + np.arange(2), middle)
            keeps = pair[:, 1] - pair[:, 0] > reward
            early, late = np.where(keeps, middle, early), np.where(keeps, late, middle)
        result = np.zeros(protected.max(initial=-1) + 1)
        result[protected] = late
        return result

    def protection_level(self, t: ArrayLike) -> Any:
        """τ(t): one store with an empty warehouse ships only while its stock is above this."""
        levels = (self._times(t)[..., None] < self.indifference_times).sum(axis=-1)
        return levels if levels.ndim else int(levels)


class OptimalAgent(Agent):
    """OPT: the action with the highest value, ties to the lower number."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution._table)
        self._solution = solution

    def act(self, observations: Array) -> Ints:
        self._solution._trajectory.stored("playing the optimal policy")
        return self._solution._q(*decode(self._table, observations)).argmax(axis=1)
