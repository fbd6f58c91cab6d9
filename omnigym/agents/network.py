"""The network that PPO and DQN train: a score for each action."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from omnigym.arrays import Array, Ints
from omnigym.model.observation import decode, observation_size
from omnigym.model.table import StreamTable

_ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
_ROWS = 2048  # in one pass, so that the layers stay in the cache


class Centre(nn.Module):
    """From [0, 1] to [-2, 2]."""

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return 4 * observations - 2


def perceptron(sizes: Sequence[int], activation: str) -> nn.Sequential:
    """Layers from an observation to the last of ``sizes``, which starts out near zero."""
    layers: list[nn.Module] = [Centre()]
    for number, (inputs, outputs) in enumerate(pairwise(sizes), 2):
        layer, last = nn.Linear(inputs, outputs), number == len(sizes)
        nn.init.orthogonal_(layer.weight, 0.01 if last else 2**0.5)
        nn.init.zeros_(layer.bias)
        layers += [layer] if last else [layer, _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers)


class ActionScores(nn.Module):
    """PPO's logits, or DQN's action values. It acts on the best legal one of each product."""

    def __init__(self, settings: dict[str, Any], table: StreamTable) -> None:
        super().__init__()
        self._table = table
        scores = table.num_products * table.num_actions
        sizes = [observation_size(table), *settings["hidden"], scores]
        self.layers = perceptron(sizes, settings["activation"])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.layers(observations)

    def act(self, observations: Array) -> Ints:
        """The actions for a batch of observations."""
        scores = torch.cat([self(rows) for rows in torch.from_numpy(observations).split(_ROWS)])
        stock, _, request = decode(self._table, observations)
        legal = self._table.legal(stock, request)
        return np.where(legal, scores.numpy().reshape(legal.shape), -np.inf).argmax(axis=-1)
