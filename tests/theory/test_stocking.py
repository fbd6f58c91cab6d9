"""The paper's statements on stock and structure without rationing; see docs/statements.md."""

import numpy as np
import pytest
from scipy.optimize import brentq
from theory.formulas import Case, P, draw, newsvendor, p

import omnigym
from omnigym.exact import newsvendor as closed_forms

SEEDS = range(300)


def poisson_points():
    rng = np.random.default_rng(0)
    return np.arange(1, 80)[:, None], np.exp(rng.uniform(np.log(1e-3), np.log(60), 500))


def handling_costs(case, count=12):
    """From the lowest k that the paper allows to the one that makes ω zero."""
    return np.linspace(max(case.p0 - case.p1, 0), case.p0 + case.p1 * case.l1 / case.l0, count)


def along_k(case):
    costs = handling_costs(case)
    return [case.but(k=k) for k in costs.clip(costs[0] + 1e-9, costs[-1] - 1e-9)]


def test_lemma_a1_fails_at_zero():
    assert p(0, 0.5) == pytest.approx(0.607, abs=1e-3)


def test_lemma_a1_holds_from_one_on():
    assert p(*poisson_points()).max() <= 1 / np.e


def test_lemma_a2():
    n, mean = poisson_points()
    below = p(n - 1, mean).cumsum(axis=0)  # 1 - P(n, λ), without cancellation
    assert (P(n, mean) * below <= mean * p(n - 1, mean) * (1 + 1e-12)).all()


@pytest.mark.parametrize("seed", range(8))
def test_proposition_1(seed):
    case = draw(seed, orders_pay=seed % 2)
    separate = omnigym.evaluate("reject", case.scenario(*case.S_NP), tolerance=1e-7)
    pooled = omnigym.evaluate("accept", case.scenario(0, case.S_P), tolerance=1e-7)
    assert separate.value == pytest.approx(case.profit_NP, rel=1e-6, abs=1e-6)
    assert pooled.value == pytest.approx(case.profit_P, rel=1e-6, abs=1e-6)


def test_proposition_1_gives_the_best_stock():
    stock = np.arange(120)
    for case in map(draw, SEEDS):
        for best, rate, margin, cost in [
            (case.S_NP[0], case.l0, case.p0, case.h0),
            (case.S_NP[1], case.l1, case.p1, case.h1),
            (case.S_P, case.l01, case.omega, case.h1),
        ]:
            profits = closed_forms.expected_profit(stock, rate * case.T, margin, cost)
            assert profits.argmax() == best
            assert profits.max() == pytest.approx(newsvendor(best, rate * case.T, margin, cost))


def test_proposition_2_1_holds_while_orders_pay():
    assert all(case.S_NP[1] <= case.S_P for case in map(draw, SEEDS))


def test_proposition_2_1_fails_when_they_do_not():
    case = Case(k=19.9)
    assert (case.S_P, case.S_NP[1]) == (13, 14)


def test_proposition_2_2_has_the_direction_backwards():
    cases = [Case(k=k) for k in (1, 2, 5)]
    assert [sum(case.S_NP) - case.S_P for case in cases] == [2, 2, 3]


def test_proposition_2_2_holds_the_other_way_round():
    for case in map(draw, SEEDS[:80]):
        saved = [sum(other.S_NP) - other.S_P for other in along_k(case)]
        assert (np.diff(saved) >= 0).all()
        assert saved[-1] >= 0  # so the second sentence's threshold exists


@pytest.mark.parametrize(("rate", "each", "pooled"), [(0.5, 0, 1), (10.5, 10, 21)])
def test_corollary_1_fails_by_rounding(rate, each, pooled):
    case = Case(l0=rate, l1=rate, h0=10, h1=10, k=0.2)
    assert ((each, each), pooled) == (case.S_NP, case.S_P)


def test_corollary_1_holds_to_within_a_unit():
    excess = set()
    for case in map(draw, SEEDS):
        margin = min(case.p0, case.p1)
        tightest = case.but(p0=margin, h0=case.h1 * margin / case.p1, k=1e-6)
        excess |= {other.S_P - sum(other.S_NP) for other in (tightest, tightest.but(k=margin / 4))}
    assert max(excess) == 1


def test_proposition_3():
    pooling_wins = set()
    for case in map(draw, SEEDS[:80]):
        gain = np.array([other.pooling_gain for other in along_k(case)])
        assert (np.diff(gain) <= 1e-12).all()  # part 1
        assert gain[-1] <= 0  # with part 1, part 2
        pooling_wins.add(gain[0] > 0)
    assert pooling_wins == {True, False}


def cross_differences(case, rates, costs):
    gain = [[case.but(l0=rate, k=k).pooling_gain for k in costs] for rate in rates]
    return np.diff(np.diff(gain, axis=0), axis=1)


def test_proposition_4_holds_while_orders_pay():
    for case in map(draw, SEEDS[:50]):
        costs = np.linspace(handling_costs(case)[0] + 1e-9, case.p0, 5)
        assert cross_differences(case, case.l0 * np.array([0.5, 1, 1.05, 2]), costs).max() <= 1e-9


def test_proposition_4_fails_when_they_do_not():
    assert cross_differences(Case(l1=1), (1.5, 2), (14, 15)) == pytest.approx(0.247, abs=1e-3)


def test_the_break_even_handling_cost_can_rise_with_online_demand():
    def break_even(rate):
        return brentq(lambda k: Case(l0=rate, l1=1, k=k).pooling_gain, 0.01, 5)

    assert (break_even(2.2), break_even(2.3)) == pytest.approx((0.723, 0.733), abs=5e-4)
