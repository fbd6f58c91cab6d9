import numpy as np
import pytest
import torch
from cases import ROOT, one_store, random_scenario

import omnigym
from omnigym import agents
from omnigym.agents.afterstate import kernels, learner
from omnigym.agents.afterstate.recording import SEASON_END, record
from omnigym.model.table import stream_table


def weights(agent):
    return torch.cat([tensor.ravel() for tensor in agent._network.state_dict().values()])


def marginal_values(agent, stock, left):
    policy, values = agent._network, np.empty(stock.shape, dtype=np.float32)
    net = policy._weights
    kernels.evaluate(policy.rules, net, stock, left.astype(np.float32), net.scratch(), values)
    return values


@pytest.mark.parametrize("scenario", ["scarce", "two-way"])
def test_a_short_run_needs_no_solver_and_nears_the_optimum(scenario, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("omnigym.exact.optimum.sweep.Sweep.__init__", None)
        agent = agents.train("afterstate", scenario, seed=100, samples=1_500_000)
    assert omnigym.evaluate(agent, scenario).skill > 0.95


def test_the_rates_reach_it_through_its_arrivals_alone(monkeypatch):
    def train(rate, seed=0):
        return agents.train("afterstate", one_store({"rate": rate}), seed=seed, samples=8192)

    assert torch.equal(weights(train(9)), weights(train(9)))
    assert not torch.equal(weights(train(9)), weights(train(9, seed=1)))
    assert not torch.equal(weights(train(9)), weights(train(20)))
    demand = stream_table(one_store()).demand
    monkeypatch.setattr(learner, "record", lambda _, *rest: record(demand, *rest))
    assert torch.equal(weights(train(9)), weights(train(20)))


@pytest.mark.parametrize("scenario", [*map(random_scenario, range(3)), one_store({"stock": 900})])
def test_the_kernel_is_the_torch_network(scenario):
    agent = agents.train("afterstate", scenario, samples=4096)
    rules, random = agent._network.rules, np.random.default_rng(0)
    stock, left = random.integers(rules.stock + 1, size=(50, len(rules.stock))), random.random(50)
    levels = torch.from_numpy(rules.level[rules.first_amount + stock]).long()
    expected = agent._network.values(levels, torch.from_numpy(left).float()).detach().numpy()
    assert marginal_values(agent, stock, left) == pytest.approx(expected, abs=1e-5)


def test_recorded_seasons_follow_the_rates():
    scenario = one_store({"rate": {"linear": [0, 8]}}, {"rate": [6, 2]})
    events = next(record(stream_table(scenario).demand, 200_000, np.random.default_rng(0)))
    seasons = (events.stream == SEASON_END).sum()
    assert (np.diff(events.left)[events.stream[:-1] != SEASON_END] <= 0).all()
    for stream, halves in enumerate([(1, 3), (3, 1)]):
        late = events.left[events.stream == stream] < 0.5
        assert np.bincount(late) / seasons == pytest.approx(halves, abs=4 * (3 / seasons) ** 0.5)


@pytest.mark.parametrize(
    "scenario",
    [
        one_store({"stock": 0, "rate": 0}, {"stock": 0, "rate": 0}),
        one_store({"margin": 0, "leftover_cost": 0}, {"margin": 0, "leftover_cost": 0}),
        omnigym.generate_chain(12),
    ],
)
def test_it_trains_anywhere_and_stays_legal(scenario):
    agent = agents.train("afterstate", scenario, samples=4096)
    assert weights(agent).isfinite().all()
    env = agents.make_vec_env(scenario, 32, seed=0)
    observations = env.reset()
    for _ in range(50):
        actions, _ = agent.predict(observations)
        assert env.action_masks()[np.arange(32), actions].all()
        observations = env.step(actions)[0]


def test_version_1_opens_whole():
    agent = agents.load(ROOT / "tests/data/formats/checkpoint-v1-afterstate.zip")
    assert (agent.name, agent.seed, agent.finished) == ("afterstate", 100, True)
    gap = omnigym.evaluate(agent, "two-way").gap
    assert gap == pytest.approx(agent.history[-1]["gap"], abs=1e-4)
