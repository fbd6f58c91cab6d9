"""Playing batches of seasons with a policy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.envs import kernel
from omnigym.envs.seasons import Seasons, draw_keys
from omnigym.model.observation import with_stockout
from omnigym.model.table import NONE, StreamTable
from omnigym.scoring.resolver import ResolvedPolicy, as_actions


def batch_size(table: StreamTable) -> int:
    """How many seasons to play side by side."""
    return int(np.clip(2**20 // (table.demand.total + 1), 128, 2048))


@dataclass(frozen=True)
class Step:
    """One step of a batch, before it is taken."""

    deciding: Array  # the seasons in which a request waits
    observations: Array
    masks: Array
    answer: Array
    actions: Ints


class SeasonBatch:
    """Seasons that start together. The policy sees the same batch size until the last has ended.

    Which arrivals a batch has depends on the seed and on its number alone.
    """

    def __init__(self, policy: ResolvedPolicy, size: int, seed: int) -> None:
        self.policy = policy
        self.seasons = Seasons(policy.table, size, ledger=True)
        self._keys, self._draws = np.random.default_rng(seed).spawn(2)
        self.profit: Floats = np.zeros(size)
        self.arrivals: Ints = np.zeros((size, len(policy.table.streams)), dtype=np.int64)

    def play(self) -> Iterator[Step]:
        """Play the next batch. ``profit`` and ``arrivals`` then hold its results."""
        seasons, policy = self.seasons, self.policy
        seasons.seed(draw_keys(self._keys, seasons.size))
        seasons.begin()
        running, starts = np.ones((2, seasons.size), dtype=bool)
        policy.state = None
        while running.any():
            observations, masks = seasons.observations.copy(), seasons.masks.astype(bool)
            if policy.reads_stockout:
                theta = seasons.totals[kernel.STOCKOUT_TIME, : seasons.size]
                observations = with_stockout(
                    policy.table, observations, theta, seasons.stockout_stock
                )
            answer = policy.answer(observations.copy(), masks.copy(), starts)
            actions = as_actions(answer, self._draws)
            yield Step(running & (seasons.pending != NONE), observations, masks, answer, actions)
            starts = seasons.terminated.copy()  # these slots now begin a season that is not counted
            seasons.step(actions)
            ended = running & seasons.terminated
            self.profit[ended] = seasons.profit[ended]
            self.arrivals[ended] = seasons.arrivals[ended]
            running = running & ~ended


Wave, wave_size = SeasonBatch, batch_size
