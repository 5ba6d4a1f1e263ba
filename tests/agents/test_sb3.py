"""Stock Stable-Baselines3 on the environments."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from isac_agents import GapCallback, make_sb3_vec_env
from isac_agents.benchmark.user_policy import pack_policy
from isac_baselines import evaluate, make_policy
from samples import TINY

SINGLE, MULTI = "isac_gym:isac_gym/SingleSource-v0", "isac_gym:isac_gym/MultiSource-v0"
KINDS = [
    (SINGLE, {"scenario": "paper-single"}),
    *((MULTI, {"scenario": TINY, "action_mode": mode}) for mode in ("modes", "scores", "discrete")),
]
QUICK = {PPO: {"n_steps": 32}, A2C: {}, DQN: {"buffer_size": 500}, SAC: {"buffer_size": 500}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("env_id", "keywords"), KINDS)
def test_sb3s_checker_has_nothing_to_say(env_id, keywords):
    check_env(gym.make(env_id, **keywords))
    check_env(gym.make(env_id, render_mode="rgb_array", **keywords), skip_render_check=False)


@pytest.mark.slow
@pytest.mark.parametrize("vec_env_cls", [DummyVecEnv, SubprocVecEnv])
@pytest.mark.parametrize(
    ("kind", "algorithms"),
    list(zip(KINDS, [(PPO, A2C, DQN), (PPO, A2C), (SAC,), (DQN,)], strict=True)),
)
def test_stock_algorithms_train_and_their_zips_are_scored(kind, algorithms, vec_env_cls, tmp_path):
    env_id, keywords = kind
    starting = {"start_method": "fork"} if vec_env_cls is SubprocVecEnv and env_id == MULTI else {}
    envs = make_vec_env(
        env_id, 2, 0, env_kwargs=keywords, vec_env_cls=vec_env_cls, vec_env_kwargs=starting
    )
    for algorithm in algorithms:
        model = algorithm("MlpPolicy", envs, seed=0, **QUICK[algorithm])
        before = model.policy.parameters_to_vector()
        assert not np.array_equal(model.learn(150).policy.parameters_to_vector(), before)
        model.save(tmp_path / "model")
        loaded = pack_policy(tmp_path / "model").open()
        assert type(loaded) is algorithm
        assert evaluate(loaded, keywords["scenario"]) == evaluate(model, keywords["scenario"])
    envs.close()


@pytest.mark.parametrize(("env_id", "keywords"), KINDS)
def test_the_kernel_vec_env_equals_sb3s_own_across_a_time_limit(env_id, keywords):
    keywords = keywords | {"max_episode_steps": 4, "render_mode": "rgb_array"}
    ours = make_sb3_vec_env(num_envs=3, seed=5, **keywords)
    theirs = make_vec_env(env_id, 3, 5, env_kwargs=keywords)
    assert np.array_equal(ours.reset(), theirs.reset())
    for slot in range(1, 11):
        actions = np.array([theirs.action_space.sample() for _ in range(3)])
        (*mine, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, expected)
        for info, wanted in zip(infos, expected_infos, strict=True):
            assert info["TimeLimit.truncated"] == (slot % 4 == 0)
            if slot % 4 == 0:
                assert info.pop("episode")["r"] == pytest.approx(wanted.pop("episode")["r"])
            np.testing.assert_equal(info, wanted)
    assert np.array_equal(ours.render(), theirs.render())


@pytest.mark.filterwarnings("error")
def test_sb3s_evaluation_takes_reference_policies_and_callbacks():
    policy = make_policy("round_robin", TINY)
    monitored = DummyVecEnv([lambda: Monitor(gym.make(MULTI, scenario=TINY))] * 2)
    monitored.seed(0)
    expected = evaluate_policy(policy, monitored, 4)
    assert evaluate_policy(policy, make_sb3_vec_env(TINY, 2, 0), 4) == pytest.approx(expected)
    callback = EvalCallback(
        make_sb3_vec_env(TINY, 1, 7), eval_freq=10, n_eval_episodes=1, verbose=0
    )
    # With no learning, the model that the callback saw is the final one.
    model = A2C("MlpPolicy", make_sb3_vec_env(TINY, 2), learning_rate=0, seed=0).learn(20, callback)
    env = gym.make(MULTI, scenario=TINY)
    observation, total = env.reset(seed=7)[0], 0.0
    for _ in range(200):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
        total += reward
    assert callback.last_mean_reward == pytest.approx(total)


def test_a_meter_under_sb3s_wrappers_scores_the_loop_and_changes_nothing():
    plain, metered = (make_sb3_vec_env(TINY, 200, 3, meter=each) for each in (False, True))
    wrapped, policy = VecFrameStack(metered, 2), make_policy("greedy", TINY)
    observations = plain.reset()
    assert np.array_equal(wrapped.reset()[:, 6:], observations)
    for _ in range(200):
        actions = policy.predict(observations)[0]
        observations, rewards, *_ = plain.step(actions)
        stacked, same, *_ = wrapped.step(actions)
        np.testing.assert_equal((stacked[:, 6:], same), (observations, rewards))
    result = wrapped.meter.evaluation()
    assert (plain.meter, len(result.samples)) == (None, 200)
    assert abs(result.cost - evaluate("greedy", TINY, "exact").cost) < result.half_width < 0.1


def test_the_gap_callback_measures_and_changes_nothing():
    def trained(callback):
        model = PPO("MlpPolicy", gym.make(SINGLE), n_steps=64, seed=0)
        return model.learn(256, callback)

    callback = GapCallback("paper-single", every=100)
    watched, alone = trained(callback), trained(None)
    assert all(map(torch.equal, watched.policy.parameters(), alone.policy.parameters()))
    assert [point.steps for point in callback.curve] == [0, 100, 200, 256]
    gap = 100 * (evaluate(alone, "paper-single").cost / (0.15 * 50.65644065) - 1)
    assert callback.curve[-1].gap_percent == pytest.approx(gap, abs=1e-5)


def test_normalised_observations_are_applied_or_refused(tmp_path):
    envs = VecNormalize(make_sb3_vec_env("paper-single", 4, 0))
    model = A2C("MlpPolicy", envs, seed=0).learn(400)
    by_hand = evaluate(
        lambda ages: model.predict(envs.normalize_obs(ages), deterministic=True)[0], "paper-single"
    )
    assert evaluate(model, "paper-single") == by_hand
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="VecNormalize"):
        evaluate(pack_policy(tmp_path / "model.zip").open(), "paper-single")
