"""Stable-Baselines3's PPO on one store, scored exactly.

python agents/plain_ppo.py [samples]
"""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import omnigym
from omnigym.agents import GapCallback, make_vec_env

SCENARIO = "scarce"
samples = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.set_num_threads(1)

env = VecNormalize(make_vec_env(SCENARIO, 512, pay_opening=False), gamma=1.0)
model = PPO(
    "MlpPolicy",
    env,
    n_steps=32,
    batch_size=2048,
    n_epochs=2,
    gamma=1.0,  # the aim is the season's profit, undiscounted
    gae_lambda=0.6,
    ent_coef=0.02,
    learning_rate=lambda remaining: 5e-3 * max(remaining, 0),
    seed=0,
)
gaps = GapCallback(SCENARIO, every=250_000)
model.learn(samples, callback=gaps)
for point in gaps.history:
    print(f"{point['samples']:>10,} samples: gap {point['gap']:.3%}")

score = omnigym.evaluate(model, SCENARIO)  # finds the model's VecNormalize by itself
print(f"profit {score.value:.3f} of {score.optimal_value:.3f}, gap {score.gap:.3%}")
