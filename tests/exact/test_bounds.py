import numpy as np
import pytest
from cases import REFERENCE, one_store, random_scenario

import omnigym
from omnigym.exact.bounds import relaxation_kernel
from omnigym.exact.bounds.hindsight import best_in_hindsight
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.bounds.signal import Signal
from omnigym.model.table import stream_table


@pytest.mark.parametrize("seed", range(40))
def test_no_bound_is_below_the_optimum(seed):
    scenario = random_scenario(seed)
    optimum = omnigym.solve(scenario, tolerance=1e-9).value
    methods = ("lagrangian", "fluid", "hindsight")[: 3 if seed < 3 else 2]
    for method in methods:
        assert omnigym.upper_bound(scenario, method=method) >= optimum - 1e-7, method


@pytest.mark.parametrize("seed", range(12))
def test_any_prices_give_a_bound(seed):
    table = stream_table(random_scenario(seed))
    relaxation = Relaxation(table)
    prices = np.random.default_rng(seed).uniform(-3, 9, relaxation.fluid_prices().shape)
    prices *= (
        np.bincount(table.stream_of[table.stock[table.location] > 0], minlength=len(table.rows)) > 1
    )
    bound = relaxation.bound(prices, Signal.counted(table.demand.total))
    assert bound >= omnigym.solve(table.scenario).value


def test_an_ignored_signal_changes_nothing():
    relaxation = Relaxation(stream_table("two-way"))
    prices = relaxation.fluid_prices()
    expected = relaxation.bound(prices, Signal.none())
    assert relaxation.bound(prices, Signal.counted(40)) == pytest.approx(expected, rel=1e-5)


def test_the_search_s_gradient_is_exact():
    relaxation = Relaxation(stream_table("two-way"))
    grid, rng = relaxation._coarse, np.random.default_rng(0)
    prices, direction = rng.uniform(0, 4, (2, 2, len(grid.times), 5))
    for problem in relaxation._problems(grid, Signal.coarse(40), 0.02, 30, 0.5):
        gradient = np.zeros_like(prices)
        relaxation_kernel.value_and_gradient(*problem, prices, gradient)
        up, down = (
            relaxation_kernel.value_and_gradient(*problem, prices + h * direction, gradient.copy())
            for h in (1e-7, -1e-7)
        )
        assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-7, rel=1e-4)


def test_the_bound_is_tight_where_nothing_is_contested():
    assert omnigym.upper_bound("scarce") == pytest.approx(REFERENCE["scarce"]["opt"], rel=2e-5)


def test_fluid_and_hindsight_by_hand():
    assert omnigym.upper_bound("scarce", method="fluid") == pytest.approx(12 * 10 + 8 * 5)
    # The warehouse has to ship first, although the store's leftovers cost more than handling.
    table = stream_table(one_store(store={"leftover_cost": 8}))
    assert best_in_hindsight(table, [4, 2]) == pytest.approx(30 + 6 + 20 - 4 * 8)


def test_chain_50_has_a_certified_gap_under_the_target():
    score = omnigym.evaluate("bid-price", "chain-50")
    assert (score.method, score.is_bound) == ("simulate", True)
    assert "upper bound" in score.note
    assert score.error < 1e-4 * score.value
    assert 0 < score.gap < 0.0045
    assert score.optimal_value < omnigym.upper_bound("chain-50", method="fluid")
