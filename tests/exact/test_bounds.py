import numpy as np
import pytest
from cases import (
    HARD_REFERENCE,
    REFERENCE,
    one_store,
    random_assortment,
    random_regions,
    random_scenario,
)
from scipy import stats
from scipy.optimize import linprog

import omnigym
from omnigym.exact.bounds import lagrangian, relaxation_kernel, shortfall
from omnigym.exact.bounds.fluid import FluidProblem
from omnigym.exact.bounds.hindsight import best_in_hindsight
from omnigym.exact.bounds.level_cells import cut_levels, draw_levels
from omnigym.exact.bounds.prices import Prices
from omnigym.exact.bounds.relaxation import Relaxation
from omnigym.exact.bounds.season_prices import SeasonPrices
from omnigym.exact.bounds.signal import Signal
from omnigym.model.plans import list_plans
from omnigym.model.table import stream_table

METHODS = ("lagrangian", "fluid", "hindsight")


def check_bounds(scenario, methods, tolerance=1e-9):
    optimum = omnigym.solve(scenario, tolerance=tolerance).value
    for method in methods:
        bound = omnigym.upper_bound(scenario, method=method)
        assert bound >= optimum - 1e-7 - tolerance * abs(optimum), method


@pytest.mark.parametrize("seed", range(40))
def test_no_bound_is_below_the_optimum(seed):
    scenario = random_scenario(seed)
    if seed % 3 == 2:
        scenario["regions"] = random_regions(
            np.random.default_rng(seed), len(scenario["stores"]) + 1
        )
    check_bounds(scenario, METHODS[: 3 if seed < 3 else 2])


@pytest.mark.parametrize("seed", range(16))
def test_no_bound_is_below_an_assortment_s_optimum(seed, monkeypatch):
    monkeypatch.setattr(lagrangian, "_MOST_SEASONS", 150)
    check_bounds(random_assortment(seed), METHODS)


@pytest.mark.parametrize("seed", range(5))
def test_no_bound_is_below_the_optimum_that_learns(seed, monkeypatch):
    monkeypatch.setattr(lagrangian, "_MOST_SEASONS", 100)
    levels = [{"shared": 0.8}, {"stores": 0.05}, {"online": 0.5, "stores": 0.3}][seed % 3]
    scenario = random_scenario(seed, 2, 3) if seed < 4 else random_assortment(seed, 2, 1)
    check_bounds(scenario | {"uncertainty": levels}, METHODS, 1e-6)


@pytest.mark.parametrize("preset", ["outfit", "wardrobe", "fad", "new-line"])
def test_the_bound_is_close_on_the_hard_presets(preset):
    assert 1 < omnigym.upper_bound(preset) / HARD_REFERENCE[preset]["opt"] < 1.02


def test_the_average_over_a_level_is_not_understated_where_the_value_is_convex():
    """Walk-ins lose money until the stock is gone, and nothing is decided."""
    store = {"stock": 4, "rate": 5, "margin": -3, "leftover_cost": 0}
    scenario = one_store({"stock": 0, "rate": 0}, store, uncertainty={"shared": 0.7})
    shape = 1 / 0.7**2
    value = -3 * stats.nbinom.sf(np.arange(4), shape, shape / (shape + 5)).sum()
    assert value <= omnigym.upper_bound(scenario) < 0.95 * value


def test_cells_of_the_levels_keep_the_mean_and_hold_their_draws():
    levels, rng = stream_table("new-line").levels, np.random.default_rng(0)
    chances, means = cut_levels(levels, 4)
    assert (chances.sum(), *(chances @ means)) == pytest.approx((1, 1, 1))
    for cell in (1, 14):
        assert draw_levels(levels, 4, cell, 4000, rng).mean(0) == pytest.approx(
            means[cell], rel=0.02
        )


def random_prices(relaxation, rng):
    level, tilt, claim, transfer = (rng.uniform(-3, 9, p.shape) for p in relaxation.fluid_prices())
    contested = relaxation.couplings.contested
    return Prices(level * contested, tilt * contested, claim, transfer)


@pytest.mark.parametrize("draw", [random_scenario, random_assortment])
@pytest.mark.parametrize("seed", range(12))
def test_any_prices_give_a_bound(draw, seed):
    relaxation = Relaxation(stream_table(draw(seed)))
    prices = random_prices(relaxation, np.random.default_rng(seed))
    assert relaxation.bound(prices, Signal.counted) >= omnigym.solve(draw(seed)).value


@pytest.mark.parametrize("seed", range(8))
def test_bad_prices_less_their_mean_shortfall_still_give_a_bound(seed):
    """Their shortfalls are large, so that overstating them would show."""
    rng, relaxation = np.random.default_rng(seed), Relaxation(stream_table(random_assortment(seed)))
    priced = SeasonPrices(relaxation, random_prices(relaxation, rng), Signal.counted, 80)
    sample = priced.sample(150, rng, lambda done: None)
    optimum = omnigym.solve(random_assortment(seed)).value
    assert priced.bound - sample.mean() >= optimum - 3 * stats.sem(sample) - 1e-5


def test_the_lower_limit_fails_no_more_often_than_it_says(monkeypatch):
    monkeypatch.setattr(shortfall, "RISK", 0.1)
    samples = np.random.default_rng(0).gamma(0.3, 1 / 0.3, (300, 100))
    limits = np.array([shortfall.lower_limit(sample) for sample in samples])
    assert (limits > 1).mean() < 0.1
    assert np.median(limits) > 0.5
    assert shortfall.lower_limit(np.zeros(50)) == 0


def test_an_ignored_signal_changes_nothing():
    relaxation = Relaxation(stream_table("two-way"))
    prices = relaxation.fluid_prices()
    expected = relaxation.bound(prices, Signal.none)
    assert relaxation.bound(prices, Signal.counted) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scenario", ["two-way", "wardrobe", random_assortment(5)], ids=range(3))
def test_the_search_s_gradient_is_exact(scenario):
    relaxation, rng = Relaxation(stream_table(scenario)), np.random.default_rng(0)
    ties, shapes = relaxation.couplings, [part.shape for part in relaxation.fluid_prices()]
    prices, direction = ([rng.uniform(1, 4, shape) for shape in shapes] for _ in range(2))
    problems = list(relaxation._subproblems(relaxation._coarse, Signal.coarse, 0.02, 30, 0.5))

    def at(step):
        moved = Prices(*(p + step * d for p, d in zip(prices, direction, strict=True)))
        terms = ties.terms(moved)
        slopes = relaxation_kernel.Terms(*map(np.zeros_like, terms))
        value = sum(relaxation_kernel.value_and_gradient(*own, terms, slopes) for own in problems)
        return value, ties.slopes(moved, slopes)

    slope = sum((g * d).sum() for g, d in zip(at(0)[1], direction, strict=True))
    assert slope == pytest.approx((at(1e-7)[0] - at(-1e-7)[0]) / 2e-7, rel=1e-4)


def test_the_bound_is_tight_where_nothing_is_contested():
    assert omnigym.upper_bound("scarce") == pytest.approx(REFERENCE["scarce"]["opt"], rel=2e-5)


def test_fluid_and_hindsight_by_hand():
    assert omnigym.upper_bound("scarce", method="fluid") == pytest.approx(12 * 10 + 8 * 5)
    # The warehouse has to ship first, although the store's leftovers cost more than handling.
    table = stream_table(one_store(store={"leftover_cost": 8}))
    assert best_in_hindsight(table, [4, 2]) == pytest.approx(30 + 6 + 20 - 4 * 8)


@pytest.mark.parametrize("seed", range(10))
def test_generated_plans_reach_the_value_of_all_plans(seed):
    table, rng = stream_table(random_assortment(seed, 4, 3, 6)), np.random.default_rng(seed)
    plans, problem = list_plans(table), FluidProblem(table)
    matrix = np.vstack([np.eye(len(table.rows))[plans.stream_of].T, plans.takes.T])
    gain = plans.reward + plans.takes @ table.leftover_cost
    for _ in range(3):
        demand, stock = rng.uniform(0, 3, len(table.rows)), rng.integers(table.stock + 1)
        best = -linprog(-gain, matrix, np.append(demand, stock)).fun - table.leftover_cost @ stock
        assert problem.solve(demand, stock) == pytest.approx(best, abs=1e-6)


def test_progress_rises_to_one():
    seen = []
    omnigym.upper_bound(one_store(uncertainty={"shared": 0.2}), progress=seen.append)
    assert len(seen) > 10
    assert (np.diff(seen) > -1e-12).all()
    assert seen[-1] == 1


def test_chain_50_has_a_certified_gap_under_the_target():
    score = omnigym.evaluate("bid-price", "chain-50")
    assert (score.method, score.is_bound) == ("simulate", True)
    assert "upper bound" in score.note
    assert score.error < 1e-4 * score.value
    assert 0 < score.gap < 0.0045
    assert score.optimal_value < omnigym.upper_bound("chain-50", method="fluid")
