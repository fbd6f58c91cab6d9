"""SOAP: Adam in the eigenbases of each weight matrix's gradient covariances.

The method is that of Vyas and others (2024). Stock and time fall together in a season, which
leaves plain Adam a badly conditioned problem.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_REFRESH = 25  # updates between two changes of basis
_LARGEST_BASIS = 128  # a longer side keeps its own axes
_LARGEST_STEP = 3.0  # in learning rates; just after a change of basis the scale may be stale


class _Matrix:
    """One matrix, its moments, and a covariance and a basis for each side that is rotated."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self._mean, self._square = torch.zeros_like(parameter), torch.zeros_like(parameter)
        sides = [(side, n) for side, n in enumerate(parameter.shape) if n <= _LARGEST_BASIS]
        self._covariances = {side: torch.zeros(n, n) for side, n in sides}
        self._bases: dict[int, Tensor] = {}

    def direction(self, gradient: Tensor, refresh: bool) -> Tensor:
        mean = self._mean.lerp_(gradient, 1 - _MOMENTUM)
        for side, covariance in self._covariances.items():
            rows = gradient.T if side else gradient
            covariance.addmm_(rows, rows.T, beta=_MEMORY)
            if refresh:
                self._bases[side] = torch.linalg.eigh(covariance.double()).eigenvectors.float()
        for side, basis in self._bases.items():
            gradient = gradient @ basis if side else basis.T @ gradient
            mean = mean @ basis if side else basis.T @ mean
        scale = self._square.lerp_(gradient.square(), 1 - _MEMORY).sqrt().add_(1e-12)
        direction = (mean / scale).clamp_(-_LARGEST_STEP, _LARGEST_STEP)
        for side, basis in self._bases.items():
            direction = direction @ basis.T if side else basis @ direction
        return direction


class Soap:
    """Minimises a loss over some matrices, in place."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._matrices = [_Matrix(parameter) for parameter in parameters]
        self._updates = 0

    def step(self, loss: Tensor, learning_rate: float) -> None:
        gradients = torch.autograd.grad(loss, [each.parameter for each in self._matrices])
        refresh = self._updates % _REFRESH == 0
        self._updates += 1
        unbiased = (1 - _MEMORY**self._updates) ** 0.5 / (1 - _MOMENTUM**self._updates)
        with torch.no_grad():
            for matrix, gradient in zip(self._matrices, gradients, strict=True):
                direction = matrix.direction(gradient, refresh)
                matrix.parameter.sub_(direction, alpha=learning_rate * unbiased)
