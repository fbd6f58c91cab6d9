"""The network that gives every stock point's marginal value at once."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from omnigym.agents.afterstate.briefing import Briefing
from omnigym.agents.afterstate.inference import BELIEF_GAIN, Weights
from omnigym.arrays import Array, Ints

_GAIN = 1.7  # of the initial weights
_EMBEDDING_SCALE = 3.0
_KEY_SCALE = 0.02  # so that values begin near zero


class MarginalValues(nn.Module):
    """``m_i(x, t) = key(i, x_i) · context(t, Σ_j summary(j, x_j))``, in units of the money scale.

    One encoder, shared by all stock points, turns a point's stock, rewards and learned embedding
    into its key and its summary. It runs once for each slot, not for each state, so a state costs
    one small network and one dot product for each point. Beliefs enter beside the time.
    """

    _features: Tensor
    _point: Tensor

    def __init__(self, briefing: Briefing, width: int, rank: int, embedding: int) -> None:
        super().__init__()
        self._grid = briefing.grid
        point, units = briefing.grid.contents()
        features = _features(briefing, point, units)
        self.register_buffer("_features", torch.tensor(features).float(), persistent=False)
        self.register_buffer("_point", torch.tensor(point), persistent=False)
        self.embedding = nn.Parameter(torch.zeros(len(briefing.stock), embedding))
        self.intake = _layer(features.shape[1] + embedding, width)
        self.encoder = _layer(width, width)
        self.code = _layer(width, rank + width)
        self.clock = _layer(2 + briefing.num_beliefs, width)
        self.hidden = _layer(width, width)
        self.context = _layer(width, rank)

    def _encode(self) -> tuple[Tensor, Tensor]:
        """The key and the summary of every slot."""
        own = self.embedding.index_select(0, self._point) * _EMBEDDING_SCALE
        units = hardswish(_apply(self.intake, torch.cat([self._features, own], dim=1)))
        code = _apply(self.code, hardswish(_apply(self.encoder, units)))
        key, summary = code.split([self.context.shape[1], self.hidden.shape[1]], dim=1)
        return key * _KEY_SCALE, summary / len(self.embedding) ** 0.5

    def forward(self, slots: Tensor, moments: Tensor) -> Tensor:
        """``(batch, points)`` marginal values, from each point's slot and the moment."""
        key, summary = self._encode()
        held = torch.zeros(len(slots), len(key)).scatter_(1, slots, 1.0)
        left, beliefs = moments[:, :1], BELIEF_GAIN * (moments[:, 1:] - 0.5)
        clock = torch.cat([4 * left - 2, 4 * left.sqrt() - 2, beliefs], dim=1)
        units = hardswish(_apply(self.clock, clock).addmm_(held, summary))
        context = _apply(self.context, hardswish(_apply(self.hidden, units)))
        return (context @ key.T).gather(1, slots)

    @torch.no_grad()
    def export(self) -> Weights:
        """A copy of the same function, for the kernels."""
        parts = (*self._encode(), self.clock, self.hidden, self.context)
        units = np.empty((3, self.hidden.shape[1]), dtype=np.float32)
        return Weights._make([self._grid, *(part.detach().numpy().copy() for part in parts), units])


def _layer(inputs: int, outputs: int) -> nn.Parameter:
    """Weights with the bias as their last row, so that the optimiser rotates both together."""
    return nn.Parameter(torch.randn(inputs + 1, outputs) * _GAIN / (inputs + 1) ** 0.5)


def _apply(layer: Tensor, inputs: Tensor) -> Tensor:
    weights, bias = layer.split([len(layer) - 1, 1])
    return torch.addmm(bias, inputs, weights)


def _features(briefing: Briefing, point: Ints, units: Ints) -> Array:
    """What the encoder knows of each slot, all of order one."""
    full = np.maximum(briefing.stock, 1)
    typical = np.log1p(full).mean()
    money = np.column_stack([briefing.best_rewards(), briefing.leftover_cost])
    return np.column_stack(
        [
            4 * units / full[point] - 2,
            np.log1p(units) - typical + 0.5,
            2.0 * (units == 0),
            2.0 * (point % briefing.num_locations == 0),
            np.log1p(full)[point] - typical,
            4 * (money - money.mean(axis=0))[point],
        ]
    )
