"""The paper's formulas by quadrature, in its own symbols. Nothing here calls omnigym."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, pdtrc, xlogy

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def p(j, mean):
    """Pr(D = j) for Poisson D."""
    return np.exp(xlogy(j, mean) - mean - gammaln(np.add(j, 1)))


def P(j, mean):
    """Pr(D >= j) for Poisson D."""
    return np.where(np.greater(j, 0), pdtrc(np.maximum(j, 1) - 1, mean), 1.0)


def gauss(*cuts):
    """Gauss-Legendre nodes and weights, with a panel between each two cuts."""
    start, half = np.array(cuts[:-1])[:, None], np.diff(cuts)[:, None] / 2
    return (start + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()


def newsvendor(stock, mean, margin, leftover_cost):
    """Equations (3) and (5), term by term."""
    short = np.asarray(stock)[..., None] - np.arange(np.max(stock) + 1)
    left = short.clip(0) * p(np.arange(short.shape[-1]), np.asarray(mean)[..., None])
    return margin * np.asarray(stock) - (margin + leftover_cost) * left.sum(axis=-1)


def fractile(mean, margin, leftover_cost):
    """Equations (2) and (4)."""
    return int((P(np.arange(1, 400), mean) >= leftover_cost / (leftover_cost + margin)).sum())


@dataclass(frozen=True)
class Case:
    """One store and a warehouse. The defaults are the base of every counterexample."""

    l0: float = 10
    l1: float = 10
    p0: float = 10
    p1: float = 10
    h0: float = 1
    h1: float = 1
    k: float = 1
    T: float = 1

    def __post_init__(self):
        assert self.p1 > self.r and self.omega >= 0, "outside the paper's assumptions"  # noqa: PT018
        assert 0 < self.h0 <= self.p0 and 0 < self.h1 <= self.p1  # noqa: PT018

    but = replace

    @property
    def r(self):
        """What an order earns if the store ships it."""
        return self.p0 - self.k

    @property
    def l01(self):
        return self.l0 + self.l1

    @property
    def omega(self):
        return (self.l1 * self.p1 + self.l0 * self.r) / self.l01

    def scenario(self, S0, S1):
        store = {"stock": S1, "rate": self.l1, "margin": self.p1, "leftover_cost": self.h1}
        online = {"stock": S0, "rate": self.l0, "margin": self.p0, "leftover_cost": self.h0}
        stores = [store | {"handling_cost": self.k}]
        return {"horizon": self.T, "warehouse": online, "stores": stores}

    @cached_property
    def S_NP(self):
        online = fractile(self.l0 * self.T, self.p0, self.h0)
        return online, fractile(self.l1 * self.T, self.p1, self.h1)

    @cached_property
    def S_P(self):
        return fractile(self.l01 * self.T, self.omega, self.h1)

    @property
    def profit_NP(self):
        return self.G0(self.S_NP[0]) + self.G1(self.S_NP[1])

    @property
    def profit_P(self):
        return newsvendor(self.S_P, self.l01 * self.T, self.omega, self.h1)

    @property
    def pooling_gain(self):
        return self.profit_P - self.profit_NP

    def G0(self, i):
        return newsvendor(i, self.l0 * self.T, self.p0, self.h0)

    def G1(self, i, t=0.0):
        return newsvendor(i, self.l1 * (self.T - t), self.p1, self.h1)

    def step(self, j, t, end, above, below=None):
        """Equation (7): values at ``t`` under threshold ``j``, from those at ``end``.

        ``below`` stands in for the values at ``end`` once the stock has fallen to ``j``. At a stock
        of ``j`` or less only the inner sum is left.
        """
        below = above if below is None else below

        def walk_ins_only(i, start):
            n, mean = np.arange(i)[:, None], self.l1 * (end - np.atleast_1d(start))
            some = ((self.p1 * n + below[i - n]) * p(n, mean)).sum(axis=0)
            return some + self.p1 * i * P(i, mean)

        values = np.array([walk_ins_only(i, t)[0] for i in range(min(j + 1, len(above)))])
        if j + 1 >= len(above):
            return values
        xi, weights = gauss(t, end)
        m = np.arange(len(above) - j - 1)
        chance = p(m, self.l01 * (end - t))
        never_hit = np.cumsum(self.omega * m * chance) + np.convolve(above[j + 1 :], chance)[m]
        density = self.l01 * p(m[:, None], self.l01 * (xi - t))
        hit = ((self.omega * (m[:, None] + 1) + walk_ins_only(j, xi)) * density) @ weights
        return np.concatenate([values, never_hit + hit])

    def staircase(self, times, top, t, *, newsvendor_below=False):
        """Values of stock 0..top at ``t`` when the threshold falls to j at ``times[j]``."""
        stock = np.arange(top + 1)
        values, end = -self.h1 * stock, self.T
        for j, start in enumerate([*times[times > t], t]):
            below = self.G1(stock, end) if newsvendor_below else None
            values, end = self.step(j, start, end, values, below), start
        return values

    def optimal_times(self, top):
        """Theorem 1's t_0, t_1, ... from equations (7) and (A12)."""
        values, times = -self.h1 * np.arange(top + 1), [self.T]
        for j in range(top):

            def advantage(t, j=j, values=values):
                return np.diff(self.step(j, t, times[-1], values[: j + 2]))[j] - self.r

            if advantage(0.0) <= 0:
                break
            start = brentq(advantage, 0.0, times[-1], xtol=1e-12)
            values = self.step(j, start, times[-1], values)
            times.append(start)
        return np.array(times[1:])

    def nt_times(self, top):
        """Proposition 6's t'_0, t'_1, ..."""

        def excess(t, j):
            return P(j, self.l1 * (self.T - t)) - (self.r + self.h1) / (self.p1 + self.h1)

        protected = [j for j in range(1, top + 1) if excess(0.0, j) > 0]
        return np.array([brentq(excess, 0.0, self.T, (j,), xtol=1e-12) for j in protected])

    def H_ST(self, top, theta=0.0):
        """Equation (8) as ``[τ, i]``, both from 0 to ``top``. It is G1 where τ >= i."""
        last = -self.h1 * np.arange(top + 1)
        return np.array([self.step(tau, theta, self.T, last) for tau in range(top + 1)])

    def st_slope(self, top, theta):
        """H(τ | i, θ) - H(τ - 1 | i, θ) as ``[τ - 1, i - 1]``, without cancellation.

        The two thresholds part when an order meets a stock of exactly τ. One then ships it, and
        both serve only walk-ins from there on.
        """
        s, weights = gauss(theta, self.T)
        tau = np.arange(1, top + 1)
        worth = (self.p1 + self.h1) * P(tau[:, None], self.l1 * (self.T - s)) - self.h1
        by_sales = ((worth - self.r) * weights) @ p(tau - 1, self.l01 * (s - theta)[:, None])
        sales = tau - tau[:, None]
        return np.where(sales >= 0, self.l0 * by_sales[tau[:, None] - 1, sales], np.nan)


def draw(seed, *, orders_pay=True, busiest=15):
    """A case within the paper's assumptions. With ``orders_pay`` also k < p0."""
    rng = np.random.default_rng(seed)
    while True:
        l0, l1 = np.exp(rng.uniform(np.log(0.3), np.log(busiest), 2))
        p0, p1 = rng.uniform(2, 15, 2)
        h0, h1 = np.array([p0, p1]) * np.exp(rng.uniform(np.log(0.02), 0, 2))
        k = p0 * rng.uniform(0, 1 if orders_pay else 2)
        if p1 > p0 - k and l1 * p1 + l0 * (p0 - k) > 0:
            return Case(l0, l1, p0, p1, h0, h1, k, rng.uniform(0.5, 2))
