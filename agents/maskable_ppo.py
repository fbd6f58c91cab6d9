"""sb3-contrib's MaskablePPO routes orders between two stores, and never to an empty one.

python agents/maskable_ppo.py [samples]
"""

import sys

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import omnigym
from omnigym.agents import make_vec_env

SCENARIO = "two-stores"
samples = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.set_num_threads(1)

# The shaped reward has the same optimal policy as the profit, and far less noise.
env = VecNormalize(make_vec_env(SCENARIO, 512, reward="shaped"), gamma=1.0)
model = MaskablePPO(
    "MlpPolicy",
    env,
    n_steps=32,
    batch_size=2048,
    n_epochs=2,
    gamma=1.0,
    gae_lambda=0.8,
    ent_coef=0.02,
    learning_rate=lambda remaining: 5e-3 * max(remaining, 0),
    seed=0,
)
model.learn(samples)

for name, policy in {"nt-dynamic": "nt-dynamic", "MaskablePPO": model}.items():
    score = omnigym.evaluate(policy, SCENARIO)  # passes the masks to predict()
    print(f"{name}: profit {score.value:.3f} of {score.optimal_value:.3f}, gap {score.gap:.3%}")
