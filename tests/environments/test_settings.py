"""Whatever is given to an environment takes effect or is refused, and its spec makes it again."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from isac_baselines import GapMeter
from isac_gym import Link, load_scenario
from isac_gym.vector import SingleSourceVectorEnv
from kinds import ALONE, FADING, KINDS, THREE
from samples import TINY

SINGLE, MULTI = "isac_gym/SingleSource-v0", "isac_gym/MultiSource-v0"
HIDDEN = replace(FADING, observed=False)


def batch(name, **keywords):
    return gym.make_vec(name, 2, **keywords)


each_maker = pytest.mark.parametrize("make", [gym.make, batch])


def episode(env, seed=None, options=None, steps=25):
    """Return the observations and rewards."""
    env.action_space.seed(0)
    first = env.reset(seed=seed, options=options)[0]
    return [first, *(env.step(env.action_space.sample())[:2] for _ in range(steps))]


@each_maker
@pytest.mark.parametrize("env_id", [SINGLE, MULTI])
def test_a_setting_that_would_do_nothing_says_so(make, env_id):
    env = make(env_id).unwrapped
    fixed = {"scenario": TINY} | ({"action_mode": "scores"} if env_id == MULTI else {})
    if make is batch:
        fixed |= {"scenarios": (TINY,) * 2, "num_envs": 5, "autoreset_mode": AutoresetMode.DISABLED}
    for name, value in fixed.items():
        with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
            setattr(env, name, value)
    for name in ("gamma", "budget", "arrival", "on_infeasible", "max_episode_steps"):
        assert not hasattr(env, name)
        with pytest.warns(UserWarning, match=f"{name} changes nothing"):
            setattr(env, name, 1)
    assert data_equivalence(episode(env, 0), episode(make(env_id), 0), exact=True)


def test_the_render_mode_and_the_generator_can_be_set():
    env = gym.make(SINGLE, success=(0.5, 0.5, 0.5)).unwrapped
    env.reset(seed=0, options={"ages": [7, 3]})
    env.render_mode = "ansi"
    assert "monitor  7" in env.render()
    runs = []
    for seed in (1, 1, 2):
        env.np_random = np.random.default_rng(seed)
        runs.append(episode(env))
    assert data_equivalence(runs[0], runs[1], exact=True)
    assert not data_equivalence(runs[0], runs[2])


@each_maker
@pytest.mark.parametrize("env_id", [SINGLE, MULTI, "isac_gym/Mixed10-v0"])
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_looks_for(make, env_id):
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'"):
        make(env_id, from_pixels=False)


@each_maker
@pytest.mark.parametrize(
    "keywords",
    [
        *({"scenario": scenario} for scenario in (TINY, *KINDS.values())),
        {"scenario": TINY, "link": THREE, "arrival": np.float32(0.5), "penalty": lambda m: m**2},
        {"link": Link((1, 0), np.eye(2), False, {1: 1.0}), "penalty": range(50), "gamma": 1},
        {"scenario": TINY, "success": np.array([0.5, 0.25, 1]), "max_episode_steps": 9},
    ],
)
def test_a_spec_makes_the_same_environment(make, keywords):
    env = make(MULTI, **keywords)
    expected = episode(env, 0, steps=8)
    for spec in (EnvSpec.from_json(env.spec.to_json()), pickle.loads(pickle.dumps(env.spec))):
        again = gym.make_vec(spec) if make is batch else gym.make(spec)
        name = "scenarios" if make is batch else "scenario"
        assert getattr(again.unwrapped, name) == getattr(env.unwrapped, name)
        assert data_equivalence(episode(again, 0, steps=8), expected, exact=True)


@each_maker
@pytest.mark.parametrize(
    ("env_id", "made", "options"),
    [
        (SINGLE, {}, {"arrival": 0.5}),
        (SINGLE, {}, {"success": (0.2, 0.3, 0.4), "cost": (1, 2, 3), "weight": 2}),
        (SINGLE, {"arrival": 0.5}, {"arrival": 0}),
        (SINGLE, {"link": THREE}, {"link": FADING}),
        (MULTI, {}, {"penalty": lambda m: m**2}),
        (MULTI, {"link": HIDDEN}, {"link": replace(THREE, observed=False)}),
    ],
)
def test_a_reset_option_is_its_keyword_for_one_episode(make, env_id, made, options):
    env, usual = make(env_id, **made), make(env_id, **made)
    changed = episode(env, 4, options)
    assert data_equivalence(changed, episode(make(env_id, **made | options), 4), exact=True)
    assert not data_equivalence(changed, episode(usual, 4))
    # With no seed the stream goes on, into such an episode and out of it.
    assert data_equivalence(episode(env), episode(usual), exact=True)
    episode(env, None, options), episode(usual)
    assert data_equivalence(episode(env), episode(usual), exact=True)


@each_maker
@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("paper-single", {"link": FADING}, "link cannot change what is observed"),
        (ALONE["observed"], {"link": HIDDEN}, "link cannot change what is observed"),
        (ALONE["observed"], {"link": THREE}, "3 states.*room for 2"),
        (ALONE["observed"], {"arrival": 2}, r"arrival.*\[0, 1\]"),
        (ALONE["observed"], {"arrival": 1, "ages": [2, 1, 2]}, r"link state in \[0, 1\]"),
        (ALONE["observed"], {"arival": 1}, "did you mean 'arrival'"),
        (ALONE["hidden"], {"ages": [2, 1, 3, 1]}, "0 after idling"),
        (ALONE["matrices"], {"arrival": 1}, "this scenario has arms"),
        (ALONE["matrices"], {"ages": [4]}, "a state of each arm"),
    ],
)
def test_a_bad_reset_option_is_named_and_changes_nothing(make, scenario, options, message):
    env, twin = (make(SINGLE, scenario=scenario) for _ in range(2))
    episode(env, 0), episode(twin, 0)
    with pytest.raises(ValueError, match=message):
        env.reset(seed=1, options=options)
    assert data_equivalence(episode(env), episode(twin), exact=True)


@pytest.mark.parametrize("options", [{"weight": 50}, {"penalty": None}])
def test_a_meter_leaves_out_an_episode_with_other_sources(options):
    meter = GapMeter(gym.make(SINGLE, max_age=5, penalty=lambda m: m**2), "plain")
    for seed in range(3):
        episode(meter, seed, steps=200)
    before = meter.evaluation().cost
    episode(meter, 3, options, 200)
    with pytest.warns(UserWarning, match="left out"):
        assert meter.evaluation().cost == before


@each_maker
@pytest.mark.parametrize("kind", KINDS)
def test_any_observation_serves_as_a_start(make, kind):
    env = make(MULTI, scenario=KINDS[kind])
    for observation, _ in episode(env, 0, steps=10)[1:]:
        assert np.array_equal(env.reset(options={"ages": observation})[0], observation)


@each_maker
def test_the_long_run_warns_once_of_the_usual_time_limit(make, recwarn):
    for keywords, warnings in (
        ({}, 0),
        ({"gamma": 1, "max_episode_steps": 250}, 0),
        ({"gamma": 1}, 1),
    ):
        env = make(SINGLE, **keywords)
        for _ in range(3):
            episode(env, steps=keywords.get("max_episode_steps", 200))
        assert sum("max_episode_steps=5000" in str(each.message) for each in recwarn) == warnings


def test_the_long_run_has_long_episodes():
    envs = SingleSourceVectorEnv(gamma=1)
    envs.reset(seed=0)
    assert [envs.step([0])[3].item() for _ in range(5000)].index(True) == 4999
    for spec in gym.registry.values():
        if spec.namespace == "isac_gym" and "scenario" in spec.kwargs:
            average = load_scenario(spec.kwargs["scenario"]).gamma == 1
            assert spec.max_episode_steps == (5000 if average else 200), spec.id
