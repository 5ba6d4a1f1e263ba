"""Train Stable-Baselines3's PPO as it comes, and watch its true gap to the optimum."""

import gymnasium as gym
from stable_baselines3 import PPO

from isac_agents import GapCallback

env = gym.make("isac_gym:isac_gym/SingleSource-v0")
model = PPO("MlpPolicy", env, gamma=0.85, seed=0)  # The scenario's own γ.
gap = GapCallback("paper-single", every=10_000)  # It only measures.
model.learn(50_000, callback=gap)
for point in gap.curve:
    print(f"{point.steps:>6} steps: gap {point.gap_percent:.3f}%")
