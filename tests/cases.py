"""Scenarios and reference values that several test files use."""

import json
from pathlib import Path

import numpy as np

import omnigym

ROOT = Path(__file__).parent.parent
# From an independent solver, with a relative error under 1e-7.
REFERENCE = json.loads((ROOT / "tests/data/reference_values.json").read_text())
# The same for the hard tier: ``opt`` to 1e-7, and ``forecast`` to 2e-5.
HARD_REFERENCE = json.loads((ROOT / "tests/data/hard_reference_values.json").read_text())


def id_of(scenario):
    """The environment that plays a scenario."""
    several = isinstance(omnigym.Scenario.load(scenario), omnigym.Assortment)
    return "omnigym/Assortment-v0" if several else "omnigym/Season-v0"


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


def random_regions(rng, locations):
    """One to three regions, with one parcel cost or one for each location."""
    shares = rng.dirichlet(np.ones(rng.integers(1, 4)))
    costs = [rng.uniform(0, 5, [None, locations, locations][rng.integers(3)]) for _ in shares]
    return [
        {"name": f"region {n}", "share": float(share), "parcel_cost": np.array(cost).tolist()}
        for n, (share, cost) in enumerate(zip(shares, costs, strict=True))
    ]


def random_assortment(seed, most_products=3, most_stores=2, most_stock=2):
    """A small assortment of any kind: bundles, several units, regions, backup, pickup."""
    rng = np.random.default_rng(seed)
    stores, count, products = rng.integers(1, most_stores + 1), rng.integers(most_products), {}
    while len(products) <= count:
        product = random_scenario(rng.integers(2**32), most_stores, most_stock)
        if len(product["stores"]) == stores:
            horizon = product.pop("horizon")
            products[f"product {len(products)}"] = product
    baskets = []
    for _ in range(rng.integers(1, 4)):
        names = rng.permutation(list(products))[: rng.integers(1, len(products) + 2)].tolist()
        items = {name: int(rng.choice([1, 1, 2])) for name in names}
        bundle = {"margin": rng.uniform(5, 14) * len(items)} if rng.random() < 0.4 else {}
        baskets.append({"items": items, "rate": rng.uniform(0, 4, 2).tolist(), **bundle})
    regions = {"regions": random_regions(rng, stores + 1)} if rng.random() < 0.8 else {}
    return {"horizon": horizon, "products": products, "baskets": baskets, **regions}
