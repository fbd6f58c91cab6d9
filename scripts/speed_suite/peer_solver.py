"""The Bellman equation in vectorised NumPy under SciPy's ``solve_ivp``.

It reads a scenario's plain data and shares no code with omnigym, so the tests use it as a second
method, and the speed benchmark as a peer.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp


def _pieces(rate: Any) -> int:
    return len(rate["linear"]) - 1 if isinstance(rate, dict) else np.size(rate)


def _rate(rate: Any, fraction: float, middle: float) -> float:
    """The rate a ``fraction`` into the season, on the piece that holds ``middle``."""
    if isinstance(rate, dict):
        return np.interp(fraction, np.linspace(0, 1, len(rate["linear"])), rate["linear"])
    return rate[int(middle * len(rate))] if isinstance(rate, list) else rate


def optimal_values(scenario: dict[str, Any], tolerance: float, method: str = "RK45") -> np.ndarray:
    """V(stock, 0) on the whole lattice."""
    warehouse, stores = scenario["warehouse"], scenario["stores"]
    places, horizon = [warehouse, *stores], scenario.get("horizon", 1.0)
    shape = [place["stock"] + 1 for place in places]
    stocked = [(slice(None),) * axis + (slice(1, None),) for axis in range(len(shape))]
    less = [(slice(None),) * axis + (slice(None, -1),) for axis in range(len(shape))]
    first = scenario.get("warehouse_first", True)
    routed = np.s_[:1] if first else np.s_[:]  # the layers in which stores get online orders

    def slope(time: float, flat: np.ndarray, middle: float) -> np.ndarray:
        values, out, fraction = flat.reshape(shape), np.zeros(shape), time / horizon
        worth = [values[has] - values[fewer] for has, fewer in zip(stocked, less, strict=True)]
        online = _rate(warehouse["rate"], fraction, middle)
        best = np.zeros_like(values[routed])
        if first:
            out[1:] = online * (warehouse["margin"] - worth[0])
        else:
            best[1:] = np.maximum(warehouse["margin"] - worth[0], 0)
        for n, store in enumerate(stores, 1):
            walk_ins = _rate(store["rate"], fraction, middle)
            out[stocked[n]] += walk_ins * (store["margin"] - worth[n])
            surplus = warehouse["margin"] - store["handling_cost"] - worth[n][routed]
            np.maximum(best[stocked[n]], surplus, out=best[stocked[n]])
            if pickup := store.get("pickup"):
                surplus = np.maximum(pickup["margin"] - worth[n], 0)
                out[stocked[n]] += _rate(pickup["rate"], fraction, middle) * surplus
            if backup := store.get("backup"):
                empty = (slice(None),) * n + (0,)
                surplus = np.maximum(store["margin"] - backup["cost"] - worth[0][empty], 0)
                out[1:][empty] += walk_ins * backup["share"] * surplus
        out[routed] += online * best
        return -out.ravel()

    costs = [place["leftover_cost"] for place in places]
    flat = -np.tensordot(costs, np.indices(shape), 1).ravel().astype(float)
    rates = [part["rate"] for place in places for part in (place, place.get("pickup")) if part]
    cuts = sorted({k / n for n in map(_pieces, rates) for k in range(n + 1)}, reverse=True)
    for late, early in pairwise(cuts):
        span, middle = (late * horizon, early * horizon), (late + early) / 2
        settings = {"rtol": tolerance, "atol": tolerance, "t_eval": span[1:], "args": (middle,)}
        flat = solve_ivp(slope, span, flat, method, **settings).y[:, -1]
    return flat.reshape(shape)
