"""The network that gives every location's marginal value at once."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from omnigym.agents.afterstate.briefing import Rules
from omnigym.agents.afterstate.kernels import Weights
from omnigym.arrays import Array, Ints

_GAIN = 1.7  # of the initial weights
_EMBEDDING_SCALE = 3.0
_KEY_SCALE = 0.02  # so that values begin near zero


class MarginalValues(nn.Module):
    """``m_i(x, t) = key(i, x_i) · context(t, Σ_j summary(j, x_j))``, in units of the money scale.

    One encoder, shared by all locations, turns a location's stock, rewards and learned embedding
    into its key and its summary. It runs once for each stock level, not for each state, so a
    state costs one small network and one dot product for each location.
    """

    _features: Tensor
    _location: Tensor

    def __init__(self, rules: Rules, width: int, rank: int, embedding: int) -> None:
        super().__init__()
        location, units = rules.levels()
        features = _features(rules, location, units)
        self.register_buffer("_features", torch.tensor(features).float(), persistent=False)
        self.register_buffer("_location", torch.tensor(location), persistent=False)
        self.embedding = nn.Parameter(torch.zeros(len(rules.stock), embedding))
        self.intake = _layer(features.shape[1] + embedding, width)
        self.encoder = _layer(width, width)
        self.code = _layer(width, rank + width)
        self.clock = _layer(2, width)
        self.hidden = _layer(width, width)
        self.context = _layer(width, rank)

    def _encode(self) -> tuple[Tensor, Tensor]:
        """The key and the summary of every level."""
        own = self.embedding.index_select(0, self._location) * _EMBEDDING_SCALE
        units = hardswish(_apply(self.intake, torch.cat([self._features, own], dim=1)))
        code = _apply(self.code, hardswish(_apply(self.encoder, units)))
        key, summary = code.split([self.context.shape[1], self.hidden.shape[1]], dim=1)
        return key * _KEY_SCALE, summary / len(self.embedding) ** 0.5

    def forward(self, levels: Tensor, left: Tensor) -> Tensor:
        """``(batch, locations)`` marginal values, from stock levels and the fraction left."""
        key, summary = self._encode()
        held = torch.zeros(len(levels), len(key)).scatter_(1, levels, 1.0)
        clock = torch.stack([left, left.sqrt()], dim=1) * 4 - 2
        units = hardswish(_apply(self.clock, clock).addmm_(held, summary))
        context = _apply(self.context, hardswish(_apply(self.hidden, units)))
        return (context @ key.T).gather(1, levels)

    @torch.no_grad()
    def export(self) -> Weights:
        """A copy of the same function, for the kernels."""
        parts = (*self._encode(), self.clock, self.hidden, self.context)
        return Weights(*(part.detach().numpy().copy() for part in parts))


def _layer(inputs: int, outputs: int) -> nn.Parameter:
    """Weights with the bias as their last row, so that the optimiser rotates both together."""
    return nn.Parameter(torch.randn(inputs + 1, outputs) * _GAIN / (inputs + 1) ** 0.5)


def _apply(layer: Tensor, inputs: Tensor) -> Tensor:
    weights, bias = layer.split([len(layer) - 1, 1])
    return torch.addmm(bias, inputs, weights)


def _features(rules: Rules, location: Ints, units: Ints) -> Array:
    """What the encoder knows of each level, all of order one."""
    full = np.maximum(rules.stock, 1)
    typical = np.log1p(full).mean()
    money = np.column_stack([rules.best_rewards(), rules.leftover_cost])
    return np.column_stack(
        [
            4 * units / full[location] - 2,
            np.log1p(units) - typical + 0.5,
            2.0 * (units == 0),
            2.0 * (location == 0),
            np.log1p(full)[location] - typical,
            4 * (money - money.mean(axis=0))[location],
        ]
    )
