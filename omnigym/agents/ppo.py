"""PPO from Stable-Baselines3, as ``MaskablePPO`` wherever an action can be illegal."""

from collections.abc import Callable
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from omnigym.agents.network import ActionScores, perceptron
from omnigym.agents.recipes import Recipe
from omnigym.agents.sb3_parts import linear, run, training_env
from omnigym.model.observation import observation_size
from omnigym.model.table import StreamTable

build_network = ActionScores

_PASSED_ON = (
    "n_steps",
    "batch_size",
    "n_epochs",
    "gae_lambda",
    "clip_range",
    "vf_coef",
    "max_grad_norm",
)


def make_model(network: ActionScores, table: StreamTable, recipe: Recipe, seed: int) -> Any:
    masked = table.num_actions > 2
    model = (MaskablePPO if masked else PPO)(
        "MlpPolicy",
        training_env(table, recipe),
        gamma=1.0,
        learning_rate=linear(recipe["learning_rate"]),
        policy_kwargs={"net_arch": []},
        seed=seed,
        device="cpu",
        **{key: recipe[key] for key in _PASSED_ON},
    )
    policy = model.policy
    sizes = [observation_size(table), *recipe["critic"], 1]
    policy.action_net = network
    policy.value_net = perceptron(sizes, recipe["network"]["activation"])
    policy.optimizer = torch.optim.Adam(policy.parameters(), eps=1e-8, fused=True)
    return model


def learn(
    network: ActionScores,
    table: StreamTable,
    recipe: Recipe,
    seed: int,
    report: Callable[[int], None],
) -> None:
    """Train ``network`` as the actor."""
    model, entropy = make_model(network, table, recipe, seed), linear(recipe["ent_coef"])

    def between_updates(samples: int) -> None:
        model.ent_coef = entropy(1 - samples / recipe["samples"])
        report(samples)

    run(model, recipe["samples"], between_updates)
