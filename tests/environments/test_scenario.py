import dataclasses
import hashlib
import json
import math

import gymnasium as gym
import pytest

from isac_gym import TASKS, Scenario, Source, load_scenario
from isac_gym.files.scenario_file import scenario_to_dict
from samples import CHEAP, RELIABLE, SINGLE


def test_records_are_frozen_and_hashable():
    source = Source([0.75, 0.95, 0.65], [5, 5.5, 6], 50)
    assert len({Scenario([source], 0.85), load_scenario("paper-single")}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        source.weight = 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"success": (0.5, 1.5, 0.5)}, r"success\[1\].*\[0, 1\].*1.5"),
        ({"success": (0.5, math.nan, 0.5)}, r"success\[1\]"),
        ({"success": (0.5, 0.5)}, "success must be 3 numbers"),
        ({"success": "abc"}, "success must be 3 numbers"),
        ({"cost": (1, -1, 1)}, r"cost\[1\].*>= 0"),
        ({"cost": (1, 1, math.inf)}, r"cost\[2\].*finite"),
        ({"max_age": 0}, r"max_age.*\[1, "),
        ({"max_age": True}, "max_age"),
        ({"weight": 0}, "weight.*> 0"),
    ],
)
def test_a_bad_source_names_the_parameter_and_range(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(SINGLE, **change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 1.01}, r"gamma.*\(0, 1\)"),
        ({"budget": 5}, r"budget.*\[1, 4\]"),
        ({"budget_rule": "atmost"}, "did you mean 'at_most'"),
        ({"sources": []}, "sources"),
        ({"sources": iter(lambda: SINGLE, None)}, "1000000"),
    ],
)
def test_a_bad_scenario_names_the_parameter_and_range(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(load_scenario("paper-small"), **change)


def test_the_papers_presets():
    assert load_scenario("paper-indexable") == Scenario([CHEAP, RELIABLE] * 5, 0.5, 5)
    assert load_scenario("paper-nonindexable") == Scenario([CHEAP, RELIABLE] * 5, 0.9, 2)
    resized = gym.make("isac_gym/MultiSource-v0", n_sources=100, budget=20).unwrapped.scenario
    assert resized == Scenario([CHEAP, RELIABLE] * 50, 0.9, 20)


def test_released_tasks_never_change():
    released = [(t.env_id, scenario_to_dict(t.scenario)) for t in list(TASKS.values())[:12]]
    assert hashlib.sha256(json.dumps(released).encode()).hexdigest()[:16] == "0f25abf1d38cb0a1"
