"""The worked example of docs/extending.md, run from the page itself."""

import re

import gymnasium as gym
import numpy as np
import pytest
from cases import ROOT
from gymnasium.utils.env_checker import check_env
from theory.bellman import optimal_values

import omnigym


@pytest.fixture(scope="module")
def page():
    """The names that the page's code defines."""
    names = {"__name__": __name__}
    text = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def test_the_optimum_matches_a_solver_without_the_stream_table(page):
    expected = optimal_values(page["scenario"], marketplace=(12, 4))
    assert page["solution"].initial_values == pytest.approx(expected, abs=3e-4)


def test_the_figures_on_the_page(page):
    assert page["solution"].value == pytest.approx(225.79, abs=0.005)
    assert page["scores"]["nt"].gap == pytest.approx(0.0207, abs=5e-5)
    wide = optimal_values(page["scenario"].with_stock((32, 24)), marketplace=(12, 4))
    stock = omnigym.optimize_stock(page["scenario"]).stock
    assert stock == np.unravel_index(wide.argmax(), wide.shape) == (24, 16)


def test_the_baselines_lie_below_the_optimum_and_the_bound_above(page):
    names = omnigym.baselines.names_for(page["scenario"])
    values = {name: omnigym.evaluate(name, page["scenario"]).value for name in names}
    assert max(values, key=values.get) == "opt"
    assert values["opt"] < page["bound"]
    assert values["reject"] == pytest.approx(omnigym.evaluate("reject", "paper").value, rel=1e-5)


def test_the_environment_keeps_gymnasiums_contract(page):
    check_env(page["env"].unwrapped, skip_render_check=True)


def test_the_environment_pays_what_evaluate_predicts(page):
    count = 4000
    envs = gym.make_vec("omnigym/Season-v0", num_envs=count, scenario=page["scenario"])
    observations, _ = envs.reset(seed=0)
    profit, orders, running = np.zeros(count), np.zeros(count), np.ones(count, dtype=bool)
    while running.any():
        observations, reward, ended, _, info = envs.step(page["agent"].predict(observations)[0])
        profit += reward * running
        orders += (info["sold_marketplace"] + info["lost_marketplace"]) * (ended & running)
        running &= ~ended
    for sample, mean in [(profit, page["scores"]["nt"].value), (orders, 12)]:
        assert sample.mean() == pytest.approx(mean, abs=4 * sample.std() / count**0.5)


def test_the_new_fields_are_saved_and_checked(page, tmp_path):
    extension, scenario = page["WithMarketplace"], page["scenario"]
    scenario.save(tmp_path / "season.toml")
    assert extension.load(tmp_path / "season.toml") == scenario
    with pytest.raises(omnigym.ScenarioError, match="commission: must be 0 or more"):
        extension.load(scenario.to_dict() | {"commission": -1})
