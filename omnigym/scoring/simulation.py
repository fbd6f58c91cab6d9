"""Estimates of a policy's value from simulated seasons, with far less noise than mean profit."""

from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.exact.newsvendor import expected_sales
from omnigym.exact.optimum.solution import Solution
from omnigym.exact.optimum.sweep import Progress
from omnigym.model.table import FIRST, NONE, REQUEST, StreamTable
from omnigym.scoring.play import Wave, wave_size
from omnigym.scoring.player import Player

TARGET_ERROR = 0.8e-4  # of the value: where a simulation without a given length stops
_MOST_EPISODES = 100_000
_MOST_ARRIVALS = 50_000_000
_EPISODES_PER_CONTROL = 30
_DECISIONS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Sample:
    """One unbiased observation of a value for each season, and controls whose mean is zero."""

    outcomes: Floats
    controls: Floats

    def estimate(self) -> tuple[float, float]:
        """The regression estimate of the mean, and its heteroscedasticity-robust standard error."""
        count = len(self.outcomes)
        controls = self.controls[:, : count // _EPISODES_PER_CONTROL]
        spread = controls.std(axis=0)
        # A control that hardly varied in this sample would be fitted to a few seasons alone.
        varied = (controls != np.median(controls, axis=0)).sum(axis=0) >= _EPISODES_PER_CONTROL
        design = np.column_stack([np.ones(count), controls[:, varied] / spread[varied]])
        inverse = np.linalg.pinv(design, rcond=1e-8)
        coefficients = inverse @ self.outcomes
        leverage = np.einsum("ij,ji->i", design, inverse)
        residuals = (self.outcomes - design @ coefficients) / np.sqrt((1 - leverage).clip(1e-3))
        return float(coefficients[0]), float(np.linalg.norm(inverse[0] * residuals))


def controls(table: StreamTable, arrivals: Ints) -> Floats:
    """Functions of a season's arrival counts that predict its profit, less their known means.

    For each kind of stream: the arrivals, and those that the shelf, or half of it, could serve.
    Last comes the square of all arrivals.
    """
    means = table.demand.cumulative[-1]
    first = table.rows[:, FIRST]
    shelf = np.where(first == NONE, 0, table.stock[table.location[first]])
    kinds = np.array([stream.kind for stream in table.streams])
    of_kind = kinds[:, None] == np.unique(kinds)
    excess = arrivals - means
    served = [np.minimum(arrivals, s) - expected_sales(s, means) for s in (shelf, shelf // 2)]
    square = excess.sum(axis=1) ** 2 - means.sum()
    return np.column_stack([*(part @ of_kind for part in (excess, *served)), square])


def _regrets(wave: Wave, solution: Solution) -> Floats:
    """Play a wave, and sum each season's shortfalls from the best action value."""
    seasons, table = wave.seasons, wave.policy.table
    total = np.zeros(seasons.size)
    waiting: list[tuple] = []

    def settle() -> None:
        season, stock, time, request, action = map(np.concatenate, zip(*waiting, strict=True))
        values = solution._q(stock, time, request)
        taken = values[np.arange(len(action)), action]
        taken = np.where(np.isfinite(taken), taken, values[:, 0])  # a masked action rejects
        np.add.at(total, season, values.max(axis=1) - taken)
        waiting.clear()

    for turn in wave.play():
        if len(waiting) * seasons.size > _DECISIONS_AT_ONCE:
            settle()
        rows = np.flatnonzero(turn.deciding)
        request = table.rows[seasons.pending[rows], REQUEST]
        waiting.append((rows, seasons.stock[rows], seasons.time[rows], request, turn.actions[rows]))
    settle()
    return total


def simulate(
    player: Player,
    solution: Solution | None,
    episodes: int | None,
    seed: int,
    progress: Progress | None = None,
) -> Sample:
    """Play ``episodes`` seasons, or as many as ``TARGET_ERROR`` needs within a fixed budget.

    With a ``solution`` a season's outcome is the optimal value less its decisions' regrets, which
    has the profit's mean and no variance at all under the optimal policy.
    """
    table = player.table
    wave = Wave(player, min(wave_size(table), episodes or _MOST_EPISODES), seed)
    most = episodes or int(min(_MOST_EPISODES, _MOST_ARRIVALS / (table.demand.total + 1)) + 2)
    outcomes, predictors = [], []
    while True:
        if solution:
            outcomes.append(solution.value - _regrets(wave, solution))
        else:
            for _ in wave.play():
                pass
            outcomes.append(wave.profit.copy())
        predictors.append(controls(table, wave.arrivals))
        played = len(outcomes) * wave.seasons.size
        done = played / most
        if episodes is None or done >= 1:
            sample = Sample(np.concatenate(outcomes)[:episodes], np.vstack(predictors)[:episodes])
        if episodes is None:
            value, error = sample.estimate()
            done = max(done, (TARGET_ERROR * value / error) ** 2 if error else 1)
        if progress:
            progress(min(done, 1))
        if done >= 1:
            return sample
