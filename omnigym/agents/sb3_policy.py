"""Asking a Stable-Baselines3 or sb3-contrib model, or its policy, for a batch of answers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from omnigym.arrays import Array, Floats


def as_vec_env(env: gymnasium.Env) -> VecEnv:
    """What Stable-Baselines3's wrappers can wrap."""
    return DummyVecEnv([lambda: env])


def answering(model: Any, deterministic: bool, seed: int) -> Callable[..., Any]:
    """A function of the policy protocol. It gives probabilities wherever the model has them."""
    network = getattr(model, "policy", model)
    if deterministic:
        return model.predict
    if hasattr(model, "exploration_rate"):
        return functools.partial(_epsilon_greedy, model)
    if hasattr(network, "lstm_actor") or not hasattr(network, "get_distribution"):
        return _seeded(model.predict, seed)
    if isinstance(network.action_space, gymnasium.spaces.Box):
        return _seeded(model.predict, seed)
    if "action_masks" in inspect.signature(network.get_distribution).parameters:
        return lambda observations, action_masks: _softmax(network, observations, action_masks)
    return lambda observations: _softmax(network, observations)


def _epsilon_greedy(model: Any, observations: Array) -> Floats:
    """DQN's and QR-DQN's behaviour at the exploration rate that training ended with."""
    actions, rate = int(model.action_space.n), model.exploration_rate
    greedy = model.predict(observations, deterministic=True)[0]
    return np.eye(actions)[greedy] * (1 - rate) + rate / actions


def _softmax(network: Any, observations: Array, *masks: Array) -> torch.Tensor:
    network.set_training_mode(False)
    with torch.no_grad():
        found = network.get_distribution(network.obs_to_tensor(observations)[0], *masks)
        parts = getattr(found, "distributions", None) or found.distribution
        return torch.stack([p.probs for p in parts], 1) if isinstance(parts, list) else parts.probs


def _seeded(predict: Callable[..., Any], seed: int) -> Callable[..., Any]:
    """``predict`` draws from torch's global generator, which is lent to it and given back."""
    seeds = np.random.default_rng([seed, 2])

    @functools.wraps(predict)
    def draw(*arguments: Any, **named: Any) -> Any:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(seeds.integers(2**63)))
            return predict(*arguments, **named)

    return draw
