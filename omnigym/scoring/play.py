"""Playing waves of seasons with a policy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.envs import kernel
from omnigym.envs.seasons import Seasons, draw_keys
from omnigym.model.observation import with_stockout
from omnigym.model.table import NONE, StreamTable
from omnigym.scoring.player import Player, as_actions


def wave_size(table: StreamTable) -> int:
    """How many seasons to play side by side."""
    return int(np.clip(2**20 // (table.demand.total + 1), 128, 2048))


@dataclass(frozen=True)
class Turn:
    """One step of a wave, before it is taken."""

    deciding: Array  # the seasons in which a request waits
    observations: Array
    masks: Array
    answer: Array
    actions: Ints


class Wave:
    """Seasons that start together. The policy sees the same batch size until the last has ended.

    Which arrivals a wave has depends on the seed and on its number alone.
    """

    def __init__(self, player: Player, size: int, seed: int) -> None:
        self.player = player
        self.seasons = Seasons(player.table, size, ledger=True)
        self._keys, self._draws = np.random.default_rng(seed).spawn(2)
        self.profit: Floats = np.zeros(size)
        self.arrivals: Ints = np.zeros((size, len(player.table.streams)), dtype=np.int64)

    def play(self) -> Iterator[Turn]:
        """Play the next wave. ``profit`` and ``arrivals`` then hold its results."""
        seasons, player = self.seasons, self.player
        seasons.seed(draw_keys(self._keys, seasons.size))
        seasons.begin()
        running, starts = np.ones((2, seasons.size), dtype=bool)
        player.state = None
        while running.any():
            observations, masks = seasons.observations.copy(), seasons.masks.astype(bool)
            if player.reads_stockout:
                theta = seasons.totals[kernel.STOCKOUT_TIME, : seasons.size]
                observations = with_stockout(
                    player.table, observations, theta, seasons.stockout_stock
                )
            answer = player.answer(observations.copy(), masks.copy(), starts)
            actions = as_actions(answer, self._draws)
            yield Turn(running & (seasons.pending != NONE), observations, masks, answer, actions)
            starts = seasons.terminated.copy()  # these slots now begin a season that is not counted
            seasons.step(actions)
            ended = running & seasons.terminated
            self.profit[ended] = seasons.profit[ended]
            self.arrivals[ended] = seasons.arrivals[ended]
            running = running & ~ended
