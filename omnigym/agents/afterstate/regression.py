"""Fitting marginal values to recorded seasons. This file sees rules and events, and no scenario."""

from dataclasses import dataclass

import numpy as np
import torch

from omnigym.agents.afterstate import kernels
from omnigym.agents.afterstate.briefing import Rules
from omnigym.agents.afterstate.marginal_values import MarginalValues
from omnigym.agents.afterstate.optimizer import Soap
from omnigym.agents.afterstate.recording import SEASON_END, Events
from omnigym.arrays import Ints

_WARM_UP = 50  # updates


@dataclass(frozen=True)
class Settings:
    """The ``fitting`` table of a recipe, where each is explained."""

    batch_size: int
    learning_rate: float
    lookahead: float
    lookahead_range: tuple[float, float]
    focus: float
    anchor: float
    exploring: float


def choice_loss(errors: torch.Tensor, weights: torch.Tensor, anchor: float) -> torch.Tensor:
    """The weighted spread of each state's errors, among them rejecting's: 0, of weight ``anchor``.

    A choice depends on differences between values. In a long chain most of a target's noise is
    shared by all stores, and this loss counts that part once, not once for each store.
    """
    weighted = weights * errors
    shared = weighted.sum(dim=1).square() / (weights.sum(dim=1) + anchor)
    return ((weighted * errors).sum(dim=1) - shared).mean()


class Fitting:
    """Fitted TD(λ) on the difference between a stock and that stock less one unit."""

    def __init__(
        self, network: MarginalValues, rules: Rules, settings: Settings, random: np.random.Generator
    ) -> None:
        self._network, self._rules, self._settings, self._random = network, rules, settings, random
        self._optimizer, self._updates = Soap(network.parameters()), 0
        self._stock, self._left = rules.stock.copy(), np.float32(1)
        self._empty = rules.levels()[1] == 0

    def learn(self, events: Events, progress: float) -> None:
        """Play the next events and fit to them. ``progress`` runs from 0 to 1 over the training."""
        settings = self._settings
        replay = self.replay(events)
        order = self._random.permutation(len(replay.left))
        for rows in np.array_split(order, max(len(order) // settings.batch_size, 1)):
            levels, left, targets, played = (column.take(rows, axis=0) for column in replay)
            slack = np.full_like(targets, np.inf)  # stays so where a value decides nothing
            kernels.closest_calls(self._rules, levels, self._empty, played, slack)
            weights = torch.from_numpy(1 / (1 + slack / settings.focus))
            values = self._network(torch.from_numpy(levels).long(), torch.from_numpy(left))
            loss = choice_loss(values - torch.from_numpy(targets), weights, settings.anchor)
            self._updates += 1
            share = (1 - progress) * min(self._updates / _WARM_UP, 1)
            self._optimizer.step(loss, share * settings.learning_rate)

    def replay(self, events: Events) -> kernels.Replay:
        """Play the next events with the present network, and work out their targets."""
        count, places = len(events.stream), len(self._stock)
        net, ends = self._network.export(), events.stream == SEASON_END
        replay = kernels.Replay(
            levels=np.empty((count, places), dtype=np.int32),
            left=np.empty(count, dtype=np.float32),
            targets=np.empty((count, places), dtype=np.float32),
            values=np.empty((count + 1, places), dtype=np.float32),
        )
        heirs = np.empty((count, 2), dtype=np.int64)
        state = (self._opening_stocks(ends.sum()), self._stock, self._left)
        scratch = (net.scratch(), np.empty(places, dtype=np.float32))
        kernels.play(self._rules, net, *events, *state, *scratch, heirs, replay)
        self._left = np.float32(1) if ends[-1] else events.left[-1]
        spacing = ends.sum() * (places - 1) / count  # of one store's arrivals, in seasons
        reach = np.clip(self._settings.lookahead * spacing, *self._settings.lookahead_range)
        decay = np.exp((events.left - replay.left) / float(reach)) * ~ends
        kernels.look_ahead(decay, heirs, replay)
        return replay

    def _opening_stocks(self, count: int) -> Ints:
        """In an exploring season, about √n of the n locations lack a random part of their stock."""
        full = self._rules.stock
        exploring = self._random.random((count, 1)) < self._settings.exploring
        lacking = self._random.random((count, len(full))) < len(full) ** -0.5
        return full - self._random.integers(full + 1, size=lacking.shape) * (exploring & lacking)
