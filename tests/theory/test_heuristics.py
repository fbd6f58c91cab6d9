"""The paper's statements on ST and NT; see docs/statements.md."""

import numpy as np
import pytest
from theory.formulas import Case, draw, gauss, p

import omnigym
from omnigym.baselines.single_threshold import single_thresholds
from omnigym.model.table import stream_table

TOP = 14
seeds = pytest.mark.parametrize("seed", range(12))


@seeds
def test_the_slope_is_equation_8s_difference(seed):
    case = draw(seed)
    slope = np.nan_to_num(case.st_slope(TOP, case.T / 3))
    assert slope == pytest.approx(np.diff(case.H_ST(TOP, case.T / 3), axis=0)[:, 1:], abs=1e-9)


@seeds
def test_equation_8_is_the_value_of_st(seed):
    case = draw(seed)
    stock = 1 + round(case.l1 * case.T)
    score = omnigym.evaluate("st", case.scenario(0, stock), tolerance=1e-7)
    assert score.value == pytest.approx(case.H_ST(stock)[:, stock].max(), rel=1e-6)


@pytest.mark.parametrize("k", [2, 6])
def test_equation_8_from_the_stockout_on_is_the_value_of_st(k):
    case, S0, S1 = Case(l0=8, l1=4, k=k), 2, 4
    theta, weights = gauss(*np.linspace(0, 1, 5))
    u = np.arange(S1)
    gain = [
        (case.H_ST(S1, t).max(axis=0)[S1 - u] - case.G1(S1 - u, t)) @ p(u, case.l1 * t)
        for t in theta
    ]
    expected = case.G0(S0) + case.G1(S1) + gain * (case.l0 * p(S0 - 1, case.l0 * theta)) @ weights
    score = omnigym.evaluate("st", case.scenario(S0, S1), tolerance=1e-7)
    assert score.value == pytest.approx(expected, rel=1e-6)


@seeds
def test_the_table_of_thresholds_maximises_equation_8(seed):
    case = draw(seed)
    stock, until, level = single_thresholds(stream_table(case.scenario(0, TOP)), 1, case.r)
    for theta in np.random.default_rng(seed).uniform(0, case.T, 4):
        chosen = [level[(stock == i) & (until > theta)][0] for i in range(TOP + 1)]
        # The table places a change of threshold to within 0.3% of the season.
        nearby = (theta + np.array([-0.003, 0.003]) * case.T).clip(0, case.T)
        profits = np.array([case.H_ST(TOP, t) for t in nearby])
        loss = profits.max(axis=1) - profits[:, chosen, np.arange(TOP + 1)]
        assert loss.min(axis=0).max() <= 1e-9


def test_lemma_2_1_holds_while_shipping_beats_a_leftover():
    cases = (draw(seed, orders_pay=seed % 2) for seed in range(300))
    for case in (case for case in cases if case.r + case.h1 > 0):
        assert np.nanmax(np.diff(case.st_slope(25, 0.0), axis=0)) <= 1e-9


def test_lemma_2_1_fails_when_it_does_not():
    H = Case(l0=1, l1=1, k=15).H_ST(4)[:, 4]
    assert H[:3] == pytest.approx([2.74, 3.19, 3.94], abs=0.005)


def test_lemma_2_2_fails():
    slopes = [np.diff(Case().H_ST(1, theta)[:, 1]).item() for theta in (0.9, 0.99)]
    assert slopes == pytest.approx([-2.13, -0.86], abs=0.005)


def test_lemma_2_3_fails():
    assert np.diff(Case().H_ST(3, 0.9), axis=0)[0, 2:] == pytest.approx([-1.84, -1.14], abs=0.005)


def test_proposition_5_and_the_threshold_falls_with_stock_and_time():
    for case in (draw(seed, orders_pay=seed % 2) for seed in range(150)):
        rises = np.array([case.st_slope(25, t) >= 0 for t in np.linspace(0, case.T, 7)[:-1]])
        assert not (rises[:, 1:] & ~rises[:, :-1]).any()  # one peak, so its last rise is the top
        threshold = rises.sum(axis=1)
        assert (np.diff(threshold, axis=0) <= 0).all()
        ships = threshold[:, :-1] < np.arange(1, 25)
        assert (np.diff(threshold, axis=1)[ships] <= 0).all()


def test_the_threshold_rises_with_stock_while_all_of_it_is_protected():
    assert Case(k=5).H_ST(4).round(9).argmax(axis=0).tolist() == [0, 1, 2, 3, 4]


@seeds
def test_proposition_6_is_the_nt_agent(seed):
    case = draw(seed)
    steps, scenario = case.nt_times(TOP), case.scenario(0, TOP)
    assert (np.diff([case.T, *steps, 0]) < 0).all()
    anywhere = np.random.default_rng(seed).uniform(0, case.T, 20)
    stock, t = np.meshgrid(np.arange(1, TOP + 1), [*anywhere, *(steps - 1e-5), *(steps + 1e-5)])
    observations = np.column_stack([0 * t.ravel(), stock.ravel() / TOP, 1 - t.ravel() / case.T])
    actions, _ = omnigym.baselines.make("nt", scenario).predict(observations)
    assert (actions == (stock > (t[..., None] < steps).sum(axis=-1)).ravel()).all()
    score = omnigym.evaluate("nt", scenario, tolerance=1e-7)
    assert score.value == pytest.approx(case.staircase(steps, TOP, 0.0)[-1], rel=1e-6, abs=1e-6)


def nt_worth(case, t, *, printed):
    """ΔH^NT for units 1, 2, ...: by the printed recursion, or of NT's true expected profit."""
    return np.diff(case.staircase(case.nt_times(TOP), TOP, t, newsvendor_below=printed))


def test_lemma_3_fails_for_the_printed_recursion():
    early, late = (nt_worth(Case(k=5), t, printed=True) for t in (0.7, 0.72))
    assert early[2:4] == pytest.approx([5.34, 5.92], abs=0.005)  # not concave
    assert late[2] == pytest.approx(5.81, abs=0.005)  # not submodular
    assert ((early >= 5).sum(), (Case(k=5).nt_times(TOP) > 0.7).sum()) == (4, 3)  # part 2


def test_lemma_3_fails_for_the_true_profit_of_nt():
    case = Case(l0=30, k=5)
    worth = {t: nt_worth(case, t, printed=False) for t in (0.7, 0.8, 0.82)}
    assert worth[0.7][3:5] == pytest.approx([5.40, 5.46], abs=0.005)  # not concave
    assert (worth[0.8][2], worth[0.82][2]) == pytest.approx((5.43, 5.58), abs=0.005)
    assert ((worth[0.8] >= 5).sum(), (case.nt_times(TOP) > 0.8).sum()) == (5, 2)  # part 2


def test_lemma_3_holds_for_the_newsvendors_profit():
    for case in map(draw, range(60)):
        times = np.linspace(0, case.T, 9)
        worth = np.diff(case.G1(np.arange(TOP + 1), times[:, None]))
        assert np.diff(worth, axis=0).max() <= 1e-9
        assert np.diff(worth, axis=1).max() <= 1e-9
        threshold = (times[:, None] < case.nt_times(TOP)).sum(axis=1)
        assert ((worth >= case.r).sum(axis=1) == threshold).all()
