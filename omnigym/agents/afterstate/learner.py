"""The agent as ``train`` and ``load`` see it: a network that acts, and the loop that trains it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from omnigym.agents.afterstate import kernels
from omnigym.agents.afterstate.briefing import Rules
from omnigym.agents.afterstate.marginal_values import MarginalValues
from omnigym.agents.afterstate.recording import record
from omnigym.agents.afterstate.regression import Fitting, Settings
from omnigym.agents.recipes import Recipe
from omnigym.arrays import Array, Ints
from omnigym.model.observation import decode
from omnigym.model.table import NONE, REJECT, StreamTable


class AfterstatePolicy(torch.nn.Module):
    """Serves a request from where its reward most exceeds the unit's learned marginal value."""

    def __init__(self, table: StreamTable, settings: dict[str, Any]) -> None:
        super().__init__()
        self._table, self.rules = table, Rules.of(table)
        self.values = MarginalValues(self.rules, **settings)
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
        table, net = self._table, self._weights
        stock, time, request = decode(table, observations)
        stock = np.ascontiguousarray(stock)
        left = (1 - time / table.horizon).astype(np.float32)
        values = np.empty(stock.shape, dtype=np.float32)
        options = np.empty(len(stock), dtype=np.int64)
        kernels.evaluate(self.rules, net, stock, left, net.scratch(), values)
        kernels.choose(self.rules, table.requests[request], stock, values, options)
        serves = (options != NONE) & (request != NONE) & (observations[:, len(table.stock)] > 0)
        return np.where(serves, table.action[options], REJECT)


def build_network(settings: dict[str, Any], table: StreamTable) -> AfterstatePolicy:
    return AfterstatePolicy(table, settings)


def learn(
    network: AfterstatePolicy,
    table: StreamTable,
    recipe: Recipe,
    seed: int,
    report: Callable[[int], None],
) -> None:
    """Train a copy of the network round by round, and keep its running average in ``network``."""
    size = min(recipe["round_size"], recipe["samples"])
    rounds = -(-recipe["samples"] // size)
    for_seasons, for_fitting = np.random.default_rng(seed).spawn(2)
    seasons = record(table.demand, size, for_seasons)
    latest = copy.deepcopy(network.values)
    fitting = Fitting(latest, network.rules, Settings(**recipe["fitting"]), for_fitting)
    for done in range(rounds):
        fitting.learn(next(seasons), done / rounds)
        network.move_towards(latest, 1 / (1 + recipe["averaging"] * done))
        report((done + 1) * size)
