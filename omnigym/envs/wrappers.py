"""Wrappers that show the ST policy what it has to remember."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from omnigym.arrays import Array
from omnigym.model.observation import observation_size, with_stockout
from omnigym.model.table import StreamTable, stream_table


def _space(table: StreamTable) -> gymnasium.spaces.Box:
    size = observation_size(table) + 1 + len(table.stock)
    return gymnasium.spaces.Box(0, 1, (size,), np.float32)


def _extend(table: StreamTable, observation: Array, info: dict[str, Any]) -> Array:
    return with_stockout(table, observation, info["stockout_time"], info["stockout_stock"])


class StockoutObservation(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Appends what the observation's first ``N+2`` entries were when the warehouse ran out.

    They are all 0 until then. With them, ``st`` fixes its threshold at that instant (θ).
    """

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._table = stream_table(env.get_wrapper_attr("scenario"))
        self.observation_space = _space(self._table)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return _extend(self._table, observation, info), info

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return _extend(self._table, observation, info), reward, terminated, truncated, info


class VectorStockoutObservation(VectorWrapper):
    """``StockoutObservation`` for the native vector environment."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._table = stream_table(env.unwrapped.scenario)
        self.single_observation_space = _space(self._table)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return _extend(self._table, observations, info), info

    def step(self, actions: Any) -> tuple[Array, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for slot in np.flatnonzero(info.get("_final_obs", ())):
            final = {key: values[slot] for key, values in info["final_info"].items()}
            info["final_obs"][slot] = _extend(self._table, info["final_obs"][slot], final)
        return _extend(self._table, observations, info), rewards, terminated, truncated, info
