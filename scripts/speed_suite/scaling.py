"""How time and memory grow with the job, and how long a start takes."""

import time
from functools import partial

import gymnasium as gym
import numpy as np
from speed_suite.timing import in_turn, python, seconds, spread

import omnigym


def lattice(stock: tuple[int, ...], demand: float) -> str:
    """Three stores and a warehouse that need not ship first, so that every state is solved."""
    scenario = omnigym.generate_chain(3).with_stock(stock).to_dict() | {"warehouse_first": False}
    omnigym.solve(omnigym.Scenario.load(scenario).with_stock((1, 1, 1, 1)))
    for place in (scenario["warehouse"], *scenario["stores"]):
        place["rate"] *= demand
    arrivals = omnigym.Scenario.load(scenario).expected_arrivals
    spent = seconds(partial(omnigym.solve, scenario))
    return f"{np.prod(np.add(stock, 1)):,} states, {arrivals:.0f} arrivals: {spent:.2f} s"


def hard_tier() -> str:
    """``solve`` on each hard preset that has an optimum, and ``nt``'s exact score after it."""
    lines = []
    for name in omnigym.preset_names("hard"):
        if omnigym.baselines.why_not("opt", name) is None:
            scenario = omnigym.Scenario.load(name)
            omnigym.evaluate("nt", scenario.with_stock([min(s, 1) for s in scenario.stock]))
            solved = seconds(partial(omnigym.solve, name))
            scored = seconds(partial(omnigym.evaluate, "nt", name))
            lines.append(f"{name}: solved in {solved:.2f} s, nt scored in {scored:.2f} s")
    return "\n".join(lines)


def questions(name: str, deterministic: bool = True) -> str:
    """The exact score of a briefly trained PPO, and how many rows its network is asked about."""
    from sb3_contrib import MaskablePPO

    env, asked = omnigym.agents.make_vec_env(name, 512), []
    model = MaskablePPO("MlpPolicy", env, 3e-3, 16, 1024, n_epochs=2, gamma=1.0, seed=0)
    model.learn(500_000)
    hook = model.policy.action_net.register_forward_hook
    hook(lambda _, inputs, logits: asked.append(len(logits)))
    omnigym.evaluate("nt", name)  # the optimum and the naive policies are not timed
    score = partial(omnigym.evaluate, model, name, method="exact", deterministic=deterministic)
    spent = seconds(score)
    return f"{sum(asked):,} questions in {spent:.2f} s"


def chain(stores: int) -> str:
    scenario = omnigym.generate_chain(stores)
    omnigym.evaluate("bid-price", omnigym.generate_chain(9), episodes=2)
    envs = gym.make_vec("omnigym/Season-v0", 1024, scenario=scenario)
    actions = np.random.default_rng(0).integers(stores + 1, size=(1000, 1024))
    envs.reset(seed=0)
    step = sum(seconds(partial(envs.step, batch)) for batch in actions) / actions.size
    bound = seconds(partial(omnigym.upper_bound, scenario))
    return f"step {step * 1e9:,.0f} ns, bound {bound:.1f} s, {_score('nt-dynamic', scenario)}"


def _score(policy: str, scenario: omnigym.Scenario | str) -> str:
    began = time.perf_counter()
    score = omnigym.evaluate(policy, scenario, method="simulate")
    return (
        f"{policy} scored in {time.perf_counter() - began:.1f} s to a standard error of "
        f"{score.error / score.value:.4%} ({score.episodes:,} seasons)"
    )


def chain_50(policy: str) -> str:
    """The first score of a process, so the time includes the bound and the naive policies."""
    return _score(policy, "chain-50")


def start() -> str:
    code = (
        "import time, gymnasium; began = time.perf_counter(); import omnigym; "
        "print(time.perf_counter() - began)"
    )
    added, command = in_turn(
        lambda: float(python(["-c", code]).output),
        lambda: python(["-m", "omnigym", "solve", "paper"]).seconds,
        rounds=9,
    )
    return (
        f"import omnigym adds {spread(added, '.4f')} s to gymnasium\n"
        f"omnigym solve paper takes {spread(command)} s"
    )
