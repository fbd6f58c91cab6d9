"""A trained network as a policy, with the record of its training."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omnigym.agents.checkpoint_format import TRAINING, write
from omnigym.agents.isolation import one_thread
from omnigym.agents.recipes import Recipe
from omnigym.arrays import Array, Ints
from omnigym.files import PathLike
from omnigym.model.agent import Agent
from omnigym.model.observation import decode, observation_size
from omnigym.model.table import StreamTable


@dataclass(eq=False)
class TrainedAgent(Agent):
    """What ``train`` and ``load`` return. ``predict`` always takes the best legal action.

    Attributes:
        name: The agent, one of ``NAMES``.
        seed: The seed of its training.
        recipe: The settings that it was trained with, and what it was ``told``.
        samples: The decisions that it was trained on. ``afterstate`` counts every arrival.
        seconds: The processor time of training alone, without the logging of gaps.
        history: A dict of ``samples``, ``seconds`` and ``gap`` for each logged point.
        finished: False if training was interrupted.
        path: The file that it was last saved to, or ``None``.
    """

    _table: StreamTable = field(repr=False)
    _network: Any = field(repr=False)
    name: str
    seed: int
    recipe: Recipe = field(repr=False)
    samples: int = 0
    seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list, repr=False)
    finished: bool = False
    path: Path | None = field(default=None, repr=False)

    def act(self, observations: Array) -> Ints:
        """Choose for a batch.

        Args:
            observations: ``(batch, entries)``, as the environment gives them.

        Returns:
            ``(batch,)`` actions, or ``(batch, products)`` in an assortment.
        """
        size = observation_size(self._table)
        batch = np.asarray(observations)
        if batch.shape[1:] != (size,) or (batch.size and not 0 <= batch.min() <= batch.max() <= 1):
            decode(self._table, batch)  # raises, unless the stock-out's entries were appended
            batch = np.atleast_2d(batch)[:, :size]
        if not len(batch):
            return np.empty((0, *self._table.action_shape), dtype=np.int64)
        with torch.no_grad(), one_thread():
            return self._network.act(np.require(batch, np.float32, ["C", "W"]))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint: one zip file of weights and JSON, which ``load`` reads.

        Args:
            path: The file. Missing folders are made.
            overwrite: Replace a file that is there, which is otherwise an error.
        """
        training = {key: getattr(self, key) for key in TRAINING}
        write(path, self._table, training, self._network, overwrite=overwrite)
        self.path = Path(path)
