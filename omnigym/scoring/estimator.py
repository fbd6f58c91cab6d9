"""The one Monte Carlo estimator: a mean over seasons, with control variates and an honest error."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from omnigym.arrays import Floats, Ints
from omnigym.model.table import StreamTable
from omnigym.scoring.controls import controls

_EPISODES_PER_CONTROL = 30
# Where k of n seasons hold a rare loss L, the interval reaches 1.96 L sqrt(k + c²) / n. With this c
# it covers the truth at least 92 times in 100, whatever the loss's probability.
_UNSEEN = 1.4


@dataclass(frozen=True)
class Sample:
    """One unbiased observation of a value for each season, and controls whose mean is zero.

    ``rare_loss`` is the size of a deviation that is too rare to have shown in these seasons.
    """

    outcomes: Floats
    controls: Floats
    rare_loss: float

    @classmethod
    def of(cls, table: StreamTable, outcomes: Floats, arrivals: Ints) -> Self:
        """The sample of seasons with these outcomes and ``(seasons, streams)`` arrival counts."""
        return cls(outcomes, controls(table, arrivals), rare_loss(table))

    def __sub__(self, other: Self) -> "Sample":
        """The paired differences, over the seasons that both have played."""
        count = min(len(self.outcomes), len(other.outcomes))
        difference = self.outcomes[:count] - other.outcomes[:count]
        return Sample(difference, self.controls[:count], max(self.rare_loss, other.rare_loss))

    def estimate(self) -> tuple[float, float]:
        """The regression estimate of the mean, and its standard error.

        The error is robust to unequal variances, and allows for about two seasons as unusual as
        the most unusual one seen, or as ``rare_loss``. That allowance falls as 1 / seasons.
        """
        count = len(self.outcomes)
        chosen = self.controls[:, : count // _EPISODES_PER_CONTROL]
        # A control that hardly varied in this sample would be fitted to a few seasons alone.
        varied = (chosen != np.median(chosen, axis=0)).sum(axis=0) >= _EPISODES_PER_CONTROL
        design = np.column_stack([np.ones(count), chosen[:, varied] / chosen.std(axis=0)[varied]])
        inverse = np.linalg.pinv(design.T @ design, rcond=1e-11, hermitian=True) @ design.T
        shift = self.outcomes.mean()
        coefficients = inverse @ (self.outcomes - shift)
        leverage = np.einsum("ij,ji->i", design, inverse)
        residuals = self.outcomes - shift - design @ coefficients
        sampling = np.linalg.norm(inverse[0] * residuals / np.sqrt((1 - leverage).clip(1e-3)))
        unseen = _UNSEEN * max(self.rare_loss, np.abs(residuals).max()) / count
        return float(shift + coefficients[0]), math.hypot(sampling, unseen)


def rare_loss(table: StreamTable) -> float:
    """What a rare season may cost: a sale's worth, times half the spread of a season's sales."""
    sales = min(float(table.stock.sum()), table.demand.total)
    return table.money_scale * max(math.sqrt(sales) / 2, 1) if sales else 0.0


def interval(value: float, error: float, episodes: int | None) -> tuple[float, float]:
    """The 95% interval of a simulated value, or an exact one give or take its error."""
    reach = error * (float(stdtrit(episodes - 1, 0.975)) if episodes else 1)
    return value - reach, value + reach
