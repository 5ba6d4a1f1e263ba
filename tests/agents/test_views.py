"""The per-source view, the policy made from it, and the memory of hidden links."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import plain
from isac_agents import SourceVecEnv, make_sb3_vec_env, train
from isac_agents.views.memory import TracedVecEnv, Traces
from isac_agents.views.source_features import applied
from isac_baselines import evaluate, reference
from isac_gym import IDLE, load_scenario
from loops import agrees, batched_costs
from samples import TINY

BURSTS = load_scenario("bursts-10")


def test_a_member_is_a_source_that_pays_its_cost_and_the_price():
    view = SourceVecEnv(TINY, copies=2, seed=4, episode_slots=9)
    whole = make_sb3_vec_env(replace(TINY, budget=3, budget_rule="at_most"), 2, seed=4)
    seen, ages, random = view.reset(), whole.reset(), np.random.default_rng(0)
    for slot in range(9):
        assert np.array_equal(seen[:, :2], ages.reshape(6, 2))
        assert np.array_equal(seen[:, 2:5], np.tile(np.eye(3), (2, 1)))
        assert all(row in view.observation_space for row in seen)
        modes, prices = random.integers(4, size=6), view.price_unit * np.sinh(seen[:, 5])
        seen, rewards, ended, infos = view.step(modes)
        ages, _, _, own = whole.step(modes.reshape(2, 3))
        costs = np.ravel([info["cost"] for info in own])
        assert -rewards == pytest.approx(costs + prices * (modes != IDLE), rel=1e-5)
        assert ended.tolist() == [slot == 8] * 6
    assert np.array_equal([i["terminal_observation"][:2] for i in infos], ages.reshape(6, 2))
    assert (seen[:, :2] == 1).all()


@pytest.mark.parametrize(
    ("rule", "served", "change"),
    [("exact", 3, 1), ("exact", 1, 0), ("exact", 0, -1), ("at_most", 0, 0)],
)
def test_the_price_follows_demand(rule, served, change):
    view = SourceVecEnv(replace(TINY, budget_rule=rule), 1, seed=1)
    first = view.reset()[:, -1]
    for _ in range(5):
        last = view.step(np.where(np.arange(3) < served, 0, IDLE))[0][:, -1]
    assert last - first == pytest.approx([change] * 3, abs=1e-6)


def test_bad_actions_and_arguments_are_named():
    view = SourceVecEnv("paper-single", 2)
    view.reset()
    with pytest.raises(ValueError, match=r"2 whole numbers in \[0, 2\]"):
        view.step(np.array([0, 3]))
    with pytest.raises(ValueError, match="hidden links alone"):
        SourceVecEnv(TINY, memory=[0.5])
    with pytest.raises(ValueError, match=r"memory\[0\]"):
        SourceVecEnv(BURSTS, memory=[2])


@pytest.mark.slow
def test_stock_ppo_on_the_view_beats_greedy_and_keeps_any_budget():
    view = SourceVecEnv("mixed-10", seed=0)
    envs = VecNormalize(view, gamma=view.gamma)
    model = PPO("MlpPolicy", envs, 3e-3, 16, 1000, 2, view.gamma, 0.7, ent_coef=0.01, seed=0)
    policy = view.policy(model.learn(400_000))
    gap = reference("mixed-10").gap_percent(evaluate(policy, "mixed-10", episodes=50).cost)
    assert gap < 9  # Greedy is 18% off.
    for rule in ("exact", "at_most"):
        other = replace(load_scenario("mixed-10").resized(40, 7), budget_rule=rule)
        actions = policy.for_scenario(other).predict(np.tile([[1, 1], [9, 1], [30, 30]], 40))[0]
        assert (actions != IDLE).any()
        assert all(plain.feasible(other, action) for action in actions)


def test_a_model_that_lost_its_step_or_is_of_another_view_is_refused(tmp_path):
    view = SourceVecEnv(TINY, 2, seed=0)
    PPO("MlpPolicy", VecNormalize(view), n_steps=8, batch_size=48).learn(48).save(tmp_path / "a")
    for env in (None, view, VecNormalize(view)):
        with pytest.raises(ValueError, match="does not hold that step"):
            view.policy(PPO.load(tmp_path / "a", env))
    DQN("MlpPolicy", view, buffer_size=60).learn(30).save(tmp_path / "b")
    assert view.policy(DQN.load(tmp_path / "b")).predict([3, 1, 2, 2, 1, 1])[0].shape == (3,)
    with pytest.raises(ValueError, match="none of the 3 classes"):
        SourceVecEnv("mixed-10").policy(DQN.load(tmp_path / "b"))
    with pytest.raises(ValueError, match="erased the record"):
        view.policy(DQN.load(tmp_path / "b", view))
    with pytest.raises(ValueError, match="did not learn on the spaces"):
        view.policy(PPO("MlpPolicy", "CartPole-v1"))
    with pytest.raises(ValueError, match="must be a PPO"):
        view.policy(print)


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_a_policy_is_a_frozen_copy_that_knows_its_classes_and_pickles(kind):
    served = replace(TINY, budget=3)  # With no price, each source takes the model's own action.
    view = SourceVecEnv(served, 20, seed=0)
    envs = VecNormalize(VecMonitor(view))
    settings = {"n_steps": 8, "batch_size": 60} if kind is PPO else {"buffer_size": 600}
    model = kind("MlpPolicy", envs, 1e-2, seed=0, **settings).learn(960)
    rows = envs.get_original_obs()
    expected = model.predict(envs.normalize_obs(rows), deterministic=True)[0].reshape(20, 3)
    ages, policy = rows[:, :2].reshape(20, 3, 2), view.policy(model)
    turned = SourceVecEnv(replace(served, sources=TINY.sources[::-1])).policy(model)
    model.policy.apply(lambda layer: getattr(layer, "reset_parameters", lambda: None)())
    assert not np.array_equal(expected, expected[:, ::-1])
    assert np.array_equal(turned.predict(ages[:, ::-1].reshape(20, 6))[0], expected[:, ::-1])
    for twin in (policy, copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert np.array_equal(twin.predict(ages.reshape(20, 6))[0], expected)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1, max_size=30))
def test_traces_are_discounted_counts(history):
    traces, state = Traces(load_scenario("single-bursts"), (0.7, 1.0)), None
    for mode, won in history:
        shown, state = traces.recall(np.array([[2, 1, mode, won and mode < 3]]), state, [False])
    expected = []
    for mode, decay in ((m, d) for m in range(3) for d in (0.7, 1.0)):
        lost, won = (
            sum(decay**age for age, each in enumerate(history[::-1]) if each == (mode, outcome))
            for outcome in (False, True)
        )
        expected += [2 * (won - lost) / (won + lost + 1), 2 * (won + lost) / (won + lost + 2) - 0.5]
    assert shown[0, 0, 4:] == pytest.approx(expected, abs=1e-5)
    cleared = traces.recall(np.array([[1, 1, 3, 0]]), state, [True])[1]
    assert (cleared[0].any(), state[0].any()) == (False, any(mode < 3 for mode, _ in history))


def test_a_flat_network_trains_on_what_predict_would_show():
    traces = Traces(BURSTS, (0.5, 1.0))
    bare, inner = (make_sb3_vec_env(BURSTS, 2, 0, max_episode_steps=4) for _ in range(2))
    traced, modes = TracedVecEnv(inner, traces), np.array([[2, 1, 0, 2] + [3] * 6] * 2)
    shown, state = traces.recall(bare.reset(), None, None)
    assert np.array_equal(traced.reset(), shown.reshape(2, -1))
    for _ in range(6):
        (raw, _, ended, own), (seen, _, _, infos) = bare.step(modes), traced.step(modes)
        if ended[0]:
            last = traces.recall(np.array([i["terminal_observation"] for i in own]), state, None)[0]
            assert np.array_equal([i["terminal_observation"] for i in infos], last.reshape(2, -1))
        shown, state = traces.recall(raw, state, ended)
        assert np.array_equal(seen, shown.reshape(2, -1))


@pytest.mark.slow
def test_memory_pays_and_is_carried_in_the_state():
    task = "single-unknown"
    agents = [train(task, "ranker", 100_000, curve=False, **k) for k in ({}, {"memory": []})]
    remembers, forgets = (evaluate(agent, task, episodes=1000, slots=180) for agent in agents)
    assert remembers.cost < 1.02 * reference(task).cost < 0.99 * forgets.cost
    assert agrees(batched_costs(agents[0], task, 1000, 180), remembers)
    with pytest.raises(ValueError, match="what predict last returned"):
        agents[0].predict([1, 1, 3, 0], (np.zeros(3),))


def test_equal_rows_are_asked_for_once():
    rows, asked = np.random.default_rng(0).integers(3, size=(40, 50, 2)).astype(np.float32), []
    found = applied(lambda part: asked.append(len(part)) or part[:, :1] - 5 * part[:, 1:], rows)
    assert (asked, found[..., 0].tolist()) == ([9], (rows[..., 0] - 5 * rows[..., 1]).tolist())
