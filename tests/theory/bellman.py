"""A second solver for one store at constant rates, written from the rules and run by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp


def optimal_values(scenario, t=0.0, marketplace=(0, 0)):
    """V as ``[warehouse stock, store stock]``. ``marketplace`` is a rate and a commission."""
    online, (store,) = scenario.warehouse, scenario.stores
    w, s = np.indices((online.stock + 1, store.stock + 1))

    def drift(_, flat):
        V = flat.reshape(w.shape)
        # What a unit is worth; infinite where there is none to sell.
        far, near = np.diff(V, axis=0, prepend=-np.inf), np.diff(V, axis=1, prepend=-np.inf)

        def either(margin):
            return np.maximum(margin - far, margin - store.handling_cost - near).clip(0)

        forced = (w > 0) & scenario.warehouse_first
        total = online.rate * np.where(forced, online.margin - far, either(online.margin))
        backup = store.backup
        missed = backup.share * (store.margin - backup.cost - far).clip(0) if backup else 0
        total += store.rate * np.where(s > 0, store.margin - near, missed)
        if store.pickup:
            total += store.pickup.rate * (store.pickup.margin - near).clip(0)
        return (total + marketplace[0] * either(online.margin - marketplace[1])).ravel()

    last = -online.leftover_cost * w - store.leftover_cost * s
    path = solve_ivp(drift, (0, scenario.horizon - t), last.ravel(), rtol=1e-9, atol=1e-8)
    return path.y[:, -1].reshape(w.shape)
