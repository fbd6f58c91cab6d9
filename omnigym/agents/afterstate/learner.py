"""The agent as ``train`` and ``load`` see it: a network that acts, and the loop that trains it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from omnigym.agents.afterstate.beam_search import Beam, choose
from omnigym.agents.afterstate.briefing import Briefing
from omnigym.agents.afterstate.marginal_values import MarginalValues
from omnigym.agents.afterstate.recording import record
from omnigym.agents.afterstate.regression import Fitting, Settings
from omnigym.agents.recipes import Recipe
from omnigym.arrays import Array, Ints
from omnigym.model.observation import decode
from omnigym.model.table import NONE, StreamTable

_MOST_TARGETS = 2**22  # in a round, events times stock points, which keeps it under 100 MB


class AfterstatePolicy(torch.nn.Module):
    """Takes the plan whose reward most exceeds the learned worth of its units."""

    def __init__(self, table: StreamTable, settings: dict[str, Any]) -> None:
        super().__init__()
        self._table, self.briefing = table, Briefing.of(table)
        self.values = MarginalValues(self.briefing, **settings)
        self._weights = self.values.export()
        self.register_load_state_dict_post_hook(AfterstatePolicy._export)

    def _export(self, *_: object) -> None:
        self._weights = self.values.export()

    def move_towards(self, latest: MarginalValues, share: float) -> None:
        """Mix a ``share`` of another network's weights into these."""
        with torch.no_grad():
            for own, other in zip(self.values.parameters(), latest.parameters(), strict=True):
                own.lerp_(other, share)
        self._export()

    def act(self, observations: Array) -> Ints:
        """The actions for a batch of observations."""
        table, records = self._table, self.briefing.records
        stock, time, request = decode(table, observations)
        beliefs = observations[:, observations.shape[1] - len(table.levels) :]
        moments = np.column_stack([1 - time / table.horizon, beliefs]).astype(np.float32, "C")
        pending = np.where(moments[:, 0] > 0, request, NONE)
        streams = np.append(table.requests, len(table.streams))[pending]
        actions = np.zeros((len(stock), table.num_products), dtype=np.int64)
        batch = (streams, np.ascontiguousarray(stock), moments)
        choose(records, self._weights.private(), *batch, Beam.of(records, stock.shape[1]), actions)
        return actions.reshape(len(stock), *table.action_shape)


def build_network(settings: dict[str, Any], table: StreamTable) -> AfterstatePolicy:
    """An untrained policy, from the ``network`` table of a recipe."""
    return AfterstatePolicy(table, settings)


def learn(
    network: AfterstatePolicy,
    table: StreamTable,
    recipe: Recipe,
    seed: int,
    report: Callable[[int], None],
) -> None:
    """Train a copy of the network round by round, and keep its running average in ``network``."""
    size = min(recipe["round_size"], recipe["samples"], _MOST_TARGETS // len(table.stock))
    rounds = -(-recipe["samples"] // size)
    for_seasons, for_fitting = np.random.default_rng(seed).spawn(2)
    seasons = record(table, size, for_seasons)
    latest = copy.deepcopy(network.values)
    fitting = Fitting(latest, network.briefing, Settings(**recipe["fitting"]), for_fitting)
    for done in range(rounds):
        fitting.learn(next(seasons), done / rounds)
        network.move_towards(latest, 1 / (1 + recipe["averaging"] * done))
        report((done + 1) * size)
