"""Scenarios and reference values that several test files use."""

import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
# From an independent solver, with a relative error under 1e-7.
REFERENCE = json.loads((ROOT / "tests/data/reference_values.json").read_text())


def one_store(warehouse=None, store=None, **settings):
    """A small one-store scenario as a dict, with some fields replaced."""
    return {
        "warehouse": {"stock": 3, "rate": 9, "margin": 10, "leftover_cost": 1} | (warehouse or {}),
        "stores": [
            {"stock": 7, "rate": 5, "margin": 10, "leftover_cost": 2, "handling_cost": 4}
            | (store or {})
        ],
        **settings,
    }


def random_scenario(seed, most_stores=3, most_stock=5):
    """A small scenario of any kind: varying rates, backup, pickup, salvage, losses."""
    rng = np.random.default_rng(seed)

    def rate(top):
        values = rng.uniform(0, top, rng.integers(2, 5)) * (rng.random() > 0.05)
        return [values[0], values[0], values.tolist(), {"linear": values.tolist()}][rng.integers(4)]

    def place(top):
        return {
            "stock": int(rng.integers(most_stock + 1)),
            "rate": rate(top * most_stock),
            "margin": rng.uniform(4, 14),
            "leftover_cost": rng.uniform(-2, 5),
        }

    stores = []
    for _ in range(rng.integers(1, most_stores + 1)):
        store = place(1.5) | {"handling_cost": rng.uniform(0, 9)}
        if rng.random() < 0.3:
            store["backup"] = {"cost": rng.uniform(0, 7), "share": rng.random()}
        if rng.random() < 0.3:
            store["pickup"] = {"rate": rate(most_stock), "margin": rng.uniform(2, 12)}
        stores.append(store)
    return {
        "horizon": rng.uniform(0.5, 2),
        "warehouse_first": bool(rng.random() < 0.6),
        "warehouse": place(3),
        "stores": stores,
    }
