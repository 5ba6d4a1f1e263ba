"""Define a scenario, save it for the command line, and step its environment."""

import gymnasium as gym

from isac_baselines import evaluate, make_policy, reference
from isac_gym import Scenario, Source, save_scenario

drone = Source(success=(0.9, 0.7, 0.6), cost=(1, 2, 2.5), max_age=12, weight=3.0)
meter = Source(success=(0.8, 0.95, 0.7), cost=(0.5, 1, 2), max_age=12)
scenario = Scenario([drone, meter, meter], gamma=0.9, budget=1, budget_rule="at_most")
save_scenario(scenario, "site.toml")  # Now `isac-gym solve site.toml` works too.

env = gym.make("isac_gym/MultiSource-v0", scenario="site.toml", render_mode="ansi")
policy = make_policy("whittle", scenario)
observation, _ = env.reset(seed=0)
for _ in range(12):
    observation, *_ = env.step(policy.predict(observation)[0])
print(env.render())
print(f"Whittle: gap {reference(scenario).gap_percent(evaluate(policy, scenario).cost):.2f}%")
