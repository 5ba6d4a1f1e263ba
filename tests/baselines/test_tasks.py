"""The tasks that isac-suite-v1 adds tell good policies from simple ones."""

import hashlib
import json

import gymnasium as gym
import numpy as np
import pytest

from isac_baselines import GapMeter, evaluate, make_policy, reference
from isac_gym import SUITES, TASKS
from isac_gym.files.scenario_file import scenario_to_dict

ADDED = {name: task for name, task in SUITES["isac-suite-v1"].items() if name not in TASKS}


class Constant:
    def __init__(self, mode):
        self.mode = mode

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(np.shape(observation)[:-1], self.mode), None


def test_the_second_suite_extends_the_first_and_never_changes():
    assert list(SUITES["isac-suite-v1"].items())[:12] == list(SUITES["isac-suite-v0"].items())
    added = [(name, t.env_id, scenario_to_dict(t.scenario)) for name, t in ADDED.items()]
    assert hashlib.sha256(json.dumps(added).encode()).hexdigest()[:16] == "b1fcc3887cde83d8"


@pytest.mark.filterwarnings("ignore::isac_baselines.FewEventsWarning")
@pytest.mark.parametrize("name", ADDED)
def test_the_best_policy_is_near_the_bound_and_simple_ones_are_far_behind(name):
    scenario, best = ADDED[name].scenario, reference(name)
    long_run = scenario.gamma == 1
    episodes = max(8, (20 if long_run else 400) // scenario.n_sources)

    def gaps(policy):
        """Return the ends of the 99% interval."""
        found = evaluate(policy, name, episodes=episodes, slots=840 if long_run else 200)
        return [best.gap_percent(found.cost + side * found.half_width) for side in (-1, 1)]

    simple = [*map(Constant, range(3))] if scenario.is_single else ["greedy", "round_robin"]
    simple += ["myopic", "blind"] if scenario.sources[0].link else ["myopic"]
    if name == "single-unknown":  # Acting as if the link were about to be revealed never explores.
        simple.append("whittle")
    near = gaps("lagrangian")[1]
    assert 0 <= near < 2
    for policy in simple:
        assert gaps(policy)[0] > near + 5, policy


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [n for n, task in ADDED.items() if task.scenario.gamma == 1])
def test_the_time_limit_is_long_enough_for_a_meter(name):
    meter, policy = GapMeter(gym.make(ADDED[name].env_id)), make_policy("myopic", name)
    for seed in range(2):
        observation, _ = meter.reset(seed=seed)
        truncated = False
        while not truncated:
            observation, _, _, truncated, _ = meter.step(policy.predict(observation)[0])
    found, expected = meter.evaluation(), evaluate(policy, name, episodes=8)
    assert abs(found.cost - expected.cost) < found.half_width + expected.half_width
