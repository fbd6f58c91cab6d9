"""A learner of your own: the benchmark trains it with several seeds, beside the published results.

omnigym benchmark --learner agents/own_learner.py:train --published --scenario scarce
python agents/own_learner.py [samples]
"""

import sys

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import omnigym
from omnigym.agents import make_vec_env


def train(scenario, seed, samples=500_000):
    """Return any policy. This one takes every scenario, assortments included."""
    torch.set_num_threads(1)
    env = VecNormalize(make_vec_env(scenario, 512, pay_opening=False), gamma=1.0)
    model = MaskablePPO(
        "MlpPolicy",
        env,
        n_steps=16,
        batch_size=1024,
        n_epochs=2,
        gamma=1.0,
        gae_lambda=0.6,
        ent_coef=0.02,
        learning_rate=lambda remaining: 5e-3 * max(remaining, 0),
        seed=seed,  # seeds the seasons too
    )
    return model.learn(samples)


train.told = "Observations, masks and rewards."  # shown beside its scores

if __name__ == "__main__":
    score = omnigym.evaluate(train("scarce", 0, *map(int, sys.argv[1:])), "scarce")
    print(f"profit {score.value:.3f} of {score.optimal_value:.3f}, gap {score.gap:.3%}")
