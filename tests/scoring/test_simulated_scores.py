import numpy as np
import pytest
from cases import one_store
from scipy import stats

import omnigym
from omnigym import evaluate
from omnigym.baselines import make
from omnigym.model.table import stream_table
from omnigym.scoring.player import Player
from omnigym.scoring.score import interval
from omnigym.scoring.simulation import simulate


class Quota:
    """Accepts a season's first three orders, counting them out of sight."""

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        if episode_start.all():
            self.seen = np.zeros(len(observations))
        self.seen = np.where(episode_start, 0, self.seen) + 1
        return self.seen <= 3, None


def coin(chance):
    rng = np.random.default_rng(0)
    return lambda batch: rng.random(len(batch)) < chance


def test_hidden_memory_is_simulated():
    scenario = one_store({"stock": 0}, {"rate": 0})  # without walk-ins, the stock tells the count
    score = evaluate(Quota(), scenario, episodes=4000)
    assert (score.method, score.episodes) == ("simulate", 4000)
    assert evaluate(lambda batch: batch[:, 1] > 4.5 / 7, scenario).value == pytest.approx(
        score.value, abs=4 * score.error
    )


@pytest.mark.parametrize(
    "policy", [Quota(), coin(0.5), coin(0.999), make("st", "scarce").predict], ids=range(4)
)
def test_memory_and_hidden_randomness_are_never_exact(policy):
    score = evaluate(policy, "scarce", episodes=100)
    assert score.method == "simulate"
    assert score.note.startswith("Simulated, because")
    with pytest.raises(omnigym.OmnigymError, match="no exact value"):
        evaluate(policy, "scarce", method="exact")
    with pytest.raises(omnigym.OmnigymError, match="only an exact score"):
        score.regret()


def test_the_optimum_has_no_variance():
    score = evaluate("opt", "two-way", method="simulate", episodes=300)
    assert score.value == pytest.approx(score.optimal_value, abs=1e-8)
    assert score.error < 1e-5


@pytest.mark.parametrize(
    ("name", "preset", "by_regret"),
    [("nt", "scarce", True), ("nt-dynamic", "two-stores", False), ("accept", "two-way", False)],
)
def test_intervals_cover_as_often_as_they_claim(name, preset, by_regret):
    exact, table = evaluate(name, preset).value, stream_table(preset)
    player, solution = Player(name, table), omnigym.solve(preset) if by_regret else None
    covered = 0
    for seed in range(300):
        low, high = interval(*simulate(player, solution, 400, seed).estimate(), 400)
        covered += low <= exact <= high
    assert stats.binomtest(covered, 300, 0.95).pvalue > 0.002


def test_a_large_lattice_is_simulated_without_its_optimal_values(monkeypatch):
    scenario = omnigym.generate_chain(4).with_stock((9, 10, 10, 10, 10))
    monkeypatch.delattr("omnigym.exact.optimum.trajectory.Trajectory.at")
    score = evaluate("nt-dynamic", scenario, method="simulate", episodes=4000)
    exact = evaluate("nt-dynamic", scenario, method="exact", tolerance=1e-4)
    assert score.value == pytest.approx(exact.value, abs=4 * score.error)
    assert not score.is_bound


def test_controls_cut_the_error():
    sample = simulate(Player("nt-dynamic", stream_table("chain-50")), None, 1000, 0)
    assert sample.estimate()[1] < stats.sem(sample.outcomes) / 2


def test_compare_pairs_the_seasons():
    exact = omnigym.compare("nt", "st", "scarce")
    assert (exact.method, exact.difference) == (
        "exact",
        pytest.approx(147.838754 - 145.873488, 1e-4),
    )
    settings = {"method": "simulate", "episodes": 4000}
    paired = omnigym.compare("nt", "st", "scarce", **settings)
    assert paired.difference == pytest.approx(exact.difference, abs=4 * paired.error)
    assert paired.error < evaluate("st", "scarce", **settings).error
    assert omnigym.compare("nt", "nt", "chain-50", episodes=50).interval == (0, 0)


def test_exact_is_refused_on_a_chain():
    with pytest.raises(omnigym.TooLargeError):
        evaluate("nt", "chain-50", method="exact")


def test_five_hundred_stores_are_scored():
    score = evaluate("nt-dynamic", omnigym.generate_chain(500), episodes=20)
    assert score.is_bound
    assert score.naive_value < score.value < score.optimal_value < 1.1 * score.value
