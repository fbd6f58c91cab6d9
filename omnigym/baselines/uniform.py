"""The ``random`` baseline."""

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.model.agent import Agent
from omnigym.model.observation import decode
from omnigym.model.table import StreamTable


def sample(probabilities: Floats, generator: np.random.Generator) -> Ints:
    """One action from each row of ``probabilities``."""
    cumulative = probabilities.cumsum(axis=1)
    draws = generator.random((len(cumulative), 1)) * cumulative[:, -1:]
    return (cumulative > draws).argmax(axis=1)


class RandomAgent(Agent):
    """Each legal action, rejection included, is as likely as any other."""

    def __init__(self, table: StreamTable, seed: int | None) -> None:
        super().__init__(table)
        self._generator = np.random.default_rng(seed)

    def action_probabilities(self, observations: Array) -> Floats:
        """``(batch, actions)``. ``evaluate`` scores any policy that has this method by it."""
        stock, _, request = decode(self._table, observations)
        legal = self._table.legal(stock, request)
        return legal / legal.sum(axis=1, keepdims=True)

    def act(self, observations: Array) -> Ints:
        return sample(self.action_probabilities(observations), self._generator)
