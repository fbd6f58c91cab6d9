"""The observation's layout, in both directions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import OmnigymError
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import NONE, ONLINE, StreamTable, stream_table


def observation_size(table: StreamTable) -> int:
    """Stock by location, the time left, and a one-hot where several streams ask the policy."""
    requests = len(table.requests)
    return len(table.stock) + 1 + (requests if requests > 1 else 0)


def encode(table: StreamTable, stock: Ints, time: Floats, request: Ints) -> Array:
    """The observations of a batch of decisions."""
    clock = len(table.stock)
    observations = np.zeros((len(stock), observation_size(table)), dtype=np.float32)
    observations[:, :clock] = stock / np.maximum(table.stock, 1)
    observations[:, clock] = 1 - time / table.horizon
    if len(table.requests) > 1:
        observations[np.arange(len(stock)), clock + 1 + request] = 1
    return observations


def decode(table: StreamTable, observations: ArrayLike) -> tuple[Ints, Floats, Ints]:
    """The stock, time and request (``NONE`` if none is pending) of a batch of observations."""
    batch = np.atleast_2d(np.asarray(observations))
    size, clock = observation_size(table), len(table.stock)
    if batch.ndim != 2 or batch.shape[1] not in (size, size + clock + 1):
        raise OmnigymError(
            f"observation: this scenario's have {size} entries; got shape {np.shape(observations)}."
            " Use the scenario that the environment was made with."
        )
    batch = batch[:, :size]  # without what ``with_stockout`` appends
    if batch.size and not (batch.min() >= 0 and batch.max() <= 1):
        raise OmnigymError("observation: entries must lie in [0, 1]. Pass it on unnormalised.")
    stock = np.rint(batch[:, :clock] * table.stock.astype(float)).astype(np.int64)
    time = (1 - batch[:, clock].astype(float)) * table.horizon
    if size == clock + 1:
        return stock, time, np.full(len(batch), ONLINE)
    one_hot = batch[:, clock + 1 :]
    return stock, time, np.where(one_hot.any(axis=1), one_hot.argmax(axis=1), NONE)


def with_stockout(table: StreamTable, observations: Array, time: Any, stock: Ints) -> Array:
    """Append the stock and time left at the warehouse's stock-out; zeros where ``time`` is -1."""
    left = np.where(np.less(time, 0), 0, np.maximum(1 - np.divide(time, table.horizon), 1e-30))
    parts = [observations, stock / np.maximum(table.stock, 1), left[..., None]]
    return np.concatenate(parts, axis=-1, dtype=np.float32)


def decode_stockout(table: StreamTable, observations: Array) -> tuple[Ints, Floats]:
    """The stock and the time that ``with_stockout`` appended; the time is -1 where not shown."""
    size, places = observation_size(table), len(table.stock)
    if observations.shape[-1] != size + places + 1:
        count = len(observations)
        return np.zeros((count, places), dtype=np.int64), np.full(count, -1.0)
    then = observations[:, size:].astype(float)
    time = np.where(then[:, -1] > 0, (1 - then[:, -1]) * table.horizon, -1.0)
    stock = np.rint(then[:, :-1].clip(0, 1) * table.stock).astype(np.int64)
    return stock, time


@dataclass(frozen=True)
class ObservationFields:
    """An observation in the scenario's units. For a batch, each field gains a first axis."""

    stock: Ints  # units at the warehouse, then at each store
    time: Any  # since the season's start
    time_left: Any
    request: Any  # "online", "backup:2", "pickup:1", or "" if the one-hot is empty
    action_mask: Array


def read_observation(observation: ArrayLike, scenario: ScenarioLike) -> ObservationFields:
    """Turn one observation, or a batch of them, into named fields."""
    table = stream_table(scenario)
    stock, time, request = decode(table, observation)
    names = np.array([*(table.streams[stream].name for stream in table.requests), ""])[request]
    left = table.horizon - time
    mask = table.legal(stock, np.where(left > 0, request, NONE))
    if np.ndim(observation) == 1:
        return ObservationFields(stock[0], float(time[0]), float(left[0]), str(names[0]), mask[0])
    return ObservationFields(stock, time, left, names, mask)
