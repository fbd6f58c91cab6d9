"""omnigym and a peer, doing the same work in turn."""

import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from speed_suite.peer_solver import optimal_values
from speed_suite.timing import forget, in_turn, seconds, spread, versus

import omnigym

ID = "omnigym/Season-v0"
SIZE = 4096


def single_env() -> str:
    actions = np.random.default_rng(0).integers(2, size=20_000).tolist()

    def clock(env: gym.Env) -> Callable[[], float]:
        def play() -> None:
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

        env.reset(seed=0)
        return lambda: seconds(play) / len(actions)

    return versus(*in_turn(clock(gym.make(ID)), clock(gym.make("CartPole-v1")), rounds=21), "µs")


def batch_clock(name: str, size: int = SIZE, **settings: Any) -> Callable[[], float]:
    """A clock for one slot's step in a native vector environment, under random actions."""
    envs = gym.make_vec(name, size, "vector_entry_point", **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(2**21 // size)]

    def play() -> None:
        for batch in actions:
            envs.step(batch)

    return lambda: seconds(play) / 2**21


def vector_env(size: int = SIZE, info: str = "full") -> str:
    clocks = batch_clock(ID, size, info=info), batch_clock("CartPole-v1", size)
    return versus(*in_turn(*clocks, rounds=41), "ns")


def assortment_env() -> str:
    """``scarce`` beside ``outfit``, and beside itself played by the loops for any assortment."""
    product = omnigym.Scenario.load("scarce").to_dict()
    alone = {"horizon": product.pop("horizon"), "products": {"only": product}}
    clocks = (batch_clock("omnigym/Assortment-v0", scenario=each) for each in ("outfit", alone))
    plain, outfit, general = in_turn(batch_clock(ID), *clocks, rounds=21)
    return (
        f"scarce beside outfit: {versus(plain, outfit, 'ns')}\n"
        f"scarce beside itself as an assortment: {versus(plain, general, 'ns')}"
    )


def gymnax() -> str:
    scripts = Path(__file__).resolve().parents[1]
    subprocess.run([scripts / "libraries/setup"], check=True)
    command = [scripts.parent / ".venv-libraries/bin/python", "-m", "libraries.gymnax_peer"]
    return subprocess.check_output(command, cwd=scripts, text=True)


def _best_peer(data: dict[str, Any], truth: float) -> Callable[[], np.ndarray]:
    """The quickest of SciPy's explicit methods, at the loosest tolerance that meets 1e-6.

    The next two finer tolerances must meet it too, which rules out an error that cancels by luck.
    """
    candidates = []
    for method in ("RK23", "RK45", "DOP853"):
        met: list[Callable[[], np.ndarray]] = []
        for tolerance in np.logspace(-3, -11, 17):
            peer = partial(optimal_values, data, tolerance, method)
            met = [*met, peer] if abs(peer().flat[-1] / truth - 1) <= 1e-6 else []
            if len(met) == 3:
                candidates.append(met[0])
                break
    return min(candidates, key=lambda peer: min(seconds(peer) for _ in range(3)))


def solver(name: str, rounds: int) -> str:
    scenario = omnigym.Scenario.load(name)
    truth = optimal_values(scenario.to_dict(), 1e-11).flat[-1]
    peer: Any = _best_peer(scenario.to_dict(), truth)
    solve = partial(omnigym.solve, scenario)

    def afresh() -> float:
        forget()
        return seconds(solve)

    def whole() -> float:
        forget()
        return seconds(lambda: solve().initial_values)

    first, again, other, lattice = in_turn(
        afresh, partial(seconds, solve), partial(seconds, peer), whole, rounds=rounds
    )
    errors = [abs(value / truth - 1) for value in (solve().value, peer().flat[-1])]
    return (
        f"{versus(again, other, 'ms')}\n"
        f"with the scenario's tables built anew: {versus(first, other, 'ms')}\n"
        f"and with V(x, 0) on the whole lattice too: {versus(lattice, other, 'ms')}\n"
        f"relative errors {errors[0]:.0e} and {errors[1]:.0e}; "
        f"the peer is {peer.args[2]} at {peer.args[1]:.0e}"
    )


def _ppo(env: Any) -> Any:
    """Stable-Baselines3's PPO with its default network, on batches that suit a vector env."""
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, n_steps=32, batch_size=2048, n_epochs=2, gamma=1.0, seed=0)


def exact_score() -> str:
    agent = omnigym.agents.train("ppo", "scarce")
    envs = gym.make_vec(ID, 4096)

    def exactly() -> float:
        forget()
        return seconds(partial(omnigym.evaluate, agent, "scarce", method="exact"))

    def by_mean_profit() -> float:
        observations, profits, began = envs.reset(seed=0)[0], [], time.perf_counter()
        for _ in range(400):
            observations, _, ended, _, info = envs.step(agent.predict(observations)[0])
            profits.append(info["profit"][ended])
        sample, spent = np.concatenate(profits), time.perf_counter() - began
        return spent / len(sample) * (sample.std() / (1e-5 * sample.mean())) ** 2

    return versus(*in_turn(exactly, by_mean_profit, rounds=9), "s")


def training() -> str:
    from stable_baselines3.common.env_util import make_vec_env

    def clock(env: Any, samples: int) -> Callable[[], Any]:
        model, spent = _ppo(env), [0.0]

        def timed(method: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                began = time.perf_counter()
                result = method(*arguments)
                spent[0] += time.perf_counter() - began
                return result

            return call

        def learn() -> tuple[float, float]:
            spent[0] = 0.0
            total = seconds(partial(model.learn, samples, reset_num_timesteps=False))
            return total / samples, spent[0] / total

        env.step = timed(env.step)
        return learn

    native, dummy = omnigym.agents.make_vec_env("scarce", 1024), make_vec_env(ID, 1024)
    times, shares = in_turn(clock(native, 2**17), clock(dummy, 2**17), rounds=5)
    return (
        f"the environment takes {spread(shares[0], '.1%')} of the time, "
        f"against {spread(shares[1], '.1%')}\n{versus(*times, 'µs')} for each sample"
    )
