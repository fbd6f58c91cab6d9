"""Fitting marginal values to recorded seasons. This file sees no scenario, only a briefing."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from omnigym.agents.afterstate.beam_search import Beam
from omnigym.agents.afterstate.briefing import Briefing
from omnigym.agents.afterstate.marginal_values import MarginalValues
from omnigym.agents.afterstate.optimizer import Soap
from omnigym.agents.afterstate.recording import SEASON_END, Events
from omnigym.agents.afterstate.targets import Course, Replay, closest_calls, look_ahead, play
from omnigym.arrays import Array, Ints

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
    fitted_values: int | None = None


def choice_loss(errors: torch.Tensor, weights: torch.Tensor, anchor: float) -> torch.Tensor:
    """The weighted spread of a product's errors, among them refusing's: 0, of weight ``anchor``.

    A choice depends on differences between values. In a long chain most of a target's noise is
    shared by all stores, and this loss counts that part once, not once for each store.
    """
    weighted = weights * errors
    shared = weighted.sum(dim=-1).square() / (weights.sum(dim=-1) + anchor)
    return ((weighted * errors).sum(dim=-1) - shared).mean()


class Fitting:
    """Fitted TD(λ) on the difference between a stock and that stock less one unit."""

    def __init__(
        self,
        network: MarginalValues,
        briefing: Briefing,
        settings: Settings,
        random: np.random.Generator,
    ) -> None:
        self._network, self._briefing = network, briefing
        self._settings, self._random = settings, random
        self._optimizer, self._updates = Soap(network.parameters()), 0
        self._stock = briefing.stock.copy()
        self._beam = Beam.of(briefing.records, len(briefing.stock))
        self._holds_stock = briefing.grid.contents()[1] > 0

    def learn(self, events: Events, progress: float) -> None:
        """Play the next events and fit to them. ``progress`` runs from 0 to 1 over the training."""
        settings, replay = self._settings, self.replay(events)
        count, points = replay.targets.shape
        share = (settings.fitted_values or points) / points
        order = self._random.permutation(count)[: math.ceil(count * share)]
        columns = (replay.slots, events.moments, replay.targets, replay.values)
        for rows in np.array_split(order, max(len(order) // settings.batch_size, 1)):
            slots, moments, targets, played = (column.take(rows, axis=0) for column in columns)
            values = self._network(torch.from_numpy(slots).long(), torch.from_numpy(moments))
            errors = values - torch.from_numpy(targets)
            weights = torch.from_numpy(self._weights(slots, played))
            by_product = (len(rows), self._briefing.num_products, -1)
            loss = choice_loss(errors.view(by_product), weights.view(by_product), settings.anchor)
            self._updates += 1
            share = (1 - progress) * min(self._updates / _WARM_UP, 1)
            self._optimizer.step(loss, share * settings.learning_rate)

    def _weights(self, slots: Ints, values: Array) -> Array:
        """How much each error counts. A set may turn on any value, so there all count alike."""
        held = self._holds_stock.take(slots)
        if self._briefing.sells_sets:
            return held.astype(np.float32)
        slack = np.full_like(values, np.inf)  # stays so where a value decides nothing
        closest_calls(self._briefing.records, held, values, slack)
        return 1 / (1 + slack / self._settings.focus)

    def replay(self, events: Events) -> Replay:
        """Play the next events with the present network, and work out their targets."""
        briefing, count, points = self._briefing, len(events.streams), len(self._stock)
        seasons = (events.streams == SEASON_END).sum()
        replay = Replay(
            slots=np.empty((count, points), dtype=np.int32),
            targets=np.empty((count, points), dtype=np.float32),
            values=np.empty((count + 1, points), dtype=np.float32),
            spared=np.empty((count, points), dtype=np.int32),
        )
        course = Course(
            *events,
            openings=self._opening_stocks(seasons),
            leftover_cost=briefing.leftover_cost,
            # Where sets sell, one unit less can make its partners cheap, and any plan worth taking.
            rival_floor=-math.inf if briefing.sells_sets else 0.0,
            stock=self._stock,
            other_stock=self._stock.copy(),
            plan=self._beam.plans[0].copy(),
        )
        play(briefing.records, self._network.export(), course, self._beam, replay)
        stores = points - briefing.num_products
        spacing = seasons * stores / count  # of the arrivals for a store's product, in seasons
        reach = np.clip(self._settings.lookahead * spacing, *self._settings.lookahead_range)
        look_ahead(np.exp(np.diff(events.moments[:, 0]).clip(max=0) / float(reach)), replay)
        return replay

    def _opening_stocks(self, count: int) -> Ints:
        """In an exploring season, about √n of the n stock points lack a random part of theirs."""
        full = self._briefing.stock
        exploring = self._random.random((count, 1)) < self._settings.exploring
        lacking = self._random.random((count, len(full))) < len(full) ** -0.5
        return full - self._random.integers(full + 1, size=lacking.shape) * (exploring & lacking)
