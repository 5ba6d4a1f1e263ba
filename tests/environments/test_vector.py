from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from isac_gym import Scenario
from kinds import ALONE, KINDS
from samples import TINY

SINGLE, MULTI = "isac_gym/SingleSource-v0", "isac_gym/MultiSource-v0"
UNLIKE_SINGLES = [Scenario([source], 0.5) for source in TINY.sources]
UNLIKE_MULTIS = [
    TINY,
    replace(TINY, sources=TINY.sources[::-1], budget=2),
    replace(TINY, budget=2, budget_rule="at_most"),
]


def turned(scenario):
    sources = scenario.sources
    return [replace(scenario, sources=sources[i:] + sources[:i]) for i in range(3)]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        assert_same(tuple(ours[key] for key in theirs), tuple(theirs.values()))
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "scenarios", "keywords"),
    [
        (SINGLE, ["paper-single"] * 3, {}),
        (SINGLE, UNLIKE_SINGLES, {}),
        (MULTI, UNLIKE_MULTIS, {}),
        (MULTI, UNLIKE_MULTIS, {"action_mode": "scores"}),
        (MULTI, [TINY] * 3, {"action_mode": "discrete"}),
        *((SINGLE, [scenario] * 3, {}) for scenario in ALONE.values()),
        (
            SINGLE,
            [Scenario([s], 1) for s in KINDS["observed"].sources[::2]] + [ALONE["observed"]],
            {},
        ),
        *((MULTI, [scenario] * 3, {}) for scenario in KINDS.values()),
        *(
            (MULTI, turned(KINDS[kind]), {"action_mode": "scores"})
            for kind in ("hidden", "matrices")
        ),
    ],
)
def test_it_equals_separate_environments_across_episode_ends(
    env_id, scenarios, keywords, autoreset
):
    keywords = keywords | {"max_episode_steps": 5, "render_mode": "ansi"}
    ours = gym.make_vec(env_id, 3, scenario=scenarios, autoreset_mode=autoreset, **keywords)
    makers = [lambda each=each: gym.make(env_id, scenario=each, **keywords) for each in scenarios]
    theirs = SyncVectorEnv(makers, autoreset_mode=autoreset, observation_mode="different")
    assert not isinstance(ours.unwrapped, SyncVectorEnv)
    assert_same(ours.reset(seed=7), theirs.reset(seed=7))
    ours.action_space.seed(0)
    for slot in range(20):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        assert_same(step, theirs.step(actions))
        assert ours.render() == theirs.render()
        assert step[0] in ours.observation_space
        # A partial reset puts the members out of step with each other.
        mask = np.array([False, slot == 2, False]) | (
            step[3] & (autoreset is AutoresetMode.DISABLED)
        )
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (ours, theirs)))


@pytest.mark.parametrize("kind", ["observed", "hidden", "matrices"])
@pytest.mark.parametrize("alike", [True, False])
def test_a_batch_longer_than_a_kernels_run_equals_separate_environments(kind, alike):
    scenario = replace(KINDS[kind], sources=(KINDS[kind].sources * 51)[:151], budget=40)
    scenarios = [scenario] * 9 if alike else turned(scenario) * 3
    ours = gym.make_vec(MULTI, 9, scenario=scenario if alike else scenarios)
    makers = [lambda each=each: gym.make(MULTI, scenario=each) for each in scenarios]
    theirs = SyncVectorEnv(makers, observation_mode="different")
    assert_same(ours.reset(seed=7), theirs.reset(seed=7))
    ours.action_space.seed(0)
    for actions in (ours.action_space.sample() for _ in range(6)):
        assert_same(ours.step(actions), theirs.step(actions))


@pytest.mark.parametrize("autoreset", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("env_id", "scenario"), [(SINGLE, "paper-single"), (MULTI, KINDS["hidden"])]
)
def test_reset_options_last_for_each_members_episode(env_id, scenario, autoreset):
    keywords = {"scenario": scenario, "max_episode_steps": 6}
    ours = gym.make_vec(env_id, 3, autoreset_mode=autoreset, **keywords)
    theirs = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": autoreset}, **keywords)
    ours.action_space.seed(0)
    for seed, mask, options in (
        (3, [True] * 3, {"arrival": 0.9}),
        (None, [False, True, False], {"penalty": lambda m: -m}),
        (None, [True, False, False], {}),
    ):
        options["reset_mask"] = np.array(mask)
        assert_same(*(env.reset(seed=seed, options=dict(options)) for env in (ours, theirs)))
        for _ in range(2 if options.keys() > {"reset_mask"} else 15):
            actions = ours.action_space.sample()
            assert_same(ours.step(actions), theirs.step(actions))


def test_it_truncates_by_itself_after_200_slots():
    envs = gym.make_vec(SINGLE, 2)
    envs.reset(seed=0)
    assert [envs.step([0, 1])[3].all() for _ in range(200)] == [False] * 199 + [True]


def test_unseeded_members_differ():
    envs = gym.make_vec(SINGLE, 200)
    envs.reset()
    assert len(np.unique(envs.step([0] * 200)[0], axis=0)) == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_envs": 10**7}, "num_envs.*4000000"),
        ({"num_envs": 10**6, "n_sources": 1000}, "at most 100000000"),
        ({"num_envs": 2, "scenario": [TINY, "paper-small"]}, "equal numbers of sources"),
        ({"num_envs": 3, "scenario": [TINY, TINY]}, "list of num_envs"),
    ],
)
def test_limits(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(MULTI, **keywords)


def test_a_step_needs_a_reset():
    envs = gym.make_vec(SINGLE, 1, max_episode_steps=1, autoreset_mode=AutoresetMode.DISABLED)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0])
    envs.reset()
    envs.step([0])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0])
