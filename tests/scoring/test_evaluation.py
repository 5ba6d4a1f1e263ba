import itertools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import plain
from isac_baselines import (
    POLICY_NAMES,
    age_metrics,
    evaluate,
    make_policy,
    paired_difference,
    reference,
    solve,
)
from isac_gym import IDLE, Scenario, Source
from samples import SINGLE, TINY, scenarios


@settings(max_examples=30)
@given(scenarios())
def test_the_centralised_optimum_and_its_actions_match_a_plain_solver(scenario):
    expected, policy = plain.joint_optimum(scenario), make_policy("optimal", scenario)
    assert evaluate(policy, scenario).cost == pytest.approx(expected, abs=1e-8)
    played = plain.joint_cost(scenario, lambda ages: {tuple(policy.predict(ages)[0]): 1})
    assert played == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["whittle", "awip", "greedy"])
@settings(max_examples=20)
@given(scenarios())
def test_exact_evaluation_matches_a_plain_solver(name, scenario):
    policy = make_policy(name, scenario)
    expected = plain.joint_cost(scenario, lambda ages: {tuple(policy.predict(ages)[0]): 1})
    result = evaluate(policy, scenario, "exact")
    assert (result.cost, result.half_width) == pytest.approx((expected, 0), abs=1e-8)


@settings(max_examples=20)
@given(scenarios())
def test_random_schedules_and_the_repair_are_averaged_exactly(scenario):
    n = scenario.n_sources
    tables = [solve(source, scenario.gamma).action for source in scenario.sources]
    subsets = list(itertools.combinations(range(n), scenario.budget))

    def own_modes(ages):
        return [
            table[tuple(pair)]
            for table, pair in zip(tables, ages.astype(int).reshape(n, 2), strict=True)
        ]

    def choose(ages):
        modes = own_modes(ages)
        return {
            tuple(modes[i] if i in s else IDLE for i in range(n)): 1 / len(subsets) for s in subsets
        }

    expected = plain.joint_cost(scenario, choose)
    # Asking for every source leaves the choice to the repair, which is then the random policy.
    for policy in ("random", own_modes):
        assert evaluate(policy, scenario, "exact").cost == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_the_papers_small_scale_table():
    best = reference("paper-small")
    assert best == (pytest.approx(4.354537, abs=1e-6), "optimal")
    assert best.cost == pytest.approx(4.354528, abs=5e-5)
    for name, gap in {"whittle": 0, "awip": 0, "greedy": 9.37, "random": 11.22}.items():
        cost = evaluate(name, "paper-small", "exact").cost
        assert best.gap_percent(cost) == pytest.approx(gap, abs=0.01)
        assert name != "whittle" or cost == pytest.approx(4.354564, abs=1e-6)


@pytest.mark.parametrize("name", POLICY_NAMES)
@pytest.mark.parametrize("scenario", [Scenario([replace(SINGLE, max_age=None)], 0.7), TINY])
def test_simulation_agrees_with_the_exact_cost(name, scenario):
    simulated = evaluate(name, scenario, "simulate", 20_000, seed=1)
    exact = evaluate(name, scenario)
    assert simulated.half_width < 0.01 * exact.cost
    assert abs(simulated.cost - exact.cost) < 1.3 * (simulated.half_width + exact.half_width + 1e-7)
    assert exact.method == "exact" or name in ("lagrangian", "blind")


def test_the_plain_intervals_cover_99_percent():
    exact = evaluate("greedy", TINY).cost
    policy = make_policy("greedy", TINY)
    results = [evaluate(policy, TINY, "simulate", 200, seed, 30, "plain") for seed in range(400)]
    errors = np.array([(r.cost - exact) / r.half_width for r in results])
    assert errors.std() == pytest.approx(1 / 2.576, rel=0.12)


def test_the_discounted_return_of_the_environment_is_j():
    envs = gym.make_vec("isac_gym/MultiSource-v0", 20_000, scenario=TINY)
    policy, observations, total = make_policy("whittle", TINY), envs.reset(seed=0)[0], 0
    for slot in range(50):
        observations, rewards, *_ = envs.step(policy.predict(observations)[0])
        total += -(1 - 0.7) * 0.7**slot * rewards
    assert total.mean() == pytest.approx(evaluate(policy, TINY).cost, abs=4 * total.std() / 141)


def test_shared_luck_narrows_a_difference():
    first, second = (
        evaluate(name, "paper-nonindexable", episodes=500) for name in ("whittle", "awip")
    )
    difference, half_width = paired_difference(first, second)
    assert difference == first.cost - second.cost
    assert half_width < 0.8 * np.hypot(first.half_width, second.half_width)
    with pytest.raises(ValueError, match="same seed"):
        paired_difference(first, evaluate("awip", "paper-nonindexable", episodes=500, seed=1))
    with pytest.raises(ValueError, match="same scenario"):
        paired_difference(first, evaluate("greedy", "paper-indexable", episodes=500))


@pytest.mark.filterwarnings("ignore:the policy gives one integer")
def test_a_function_may_speak_any_action_mode():
    modes = (IDLE, 2, IDLE)
    expected = plain.joint_cost(TINY, lambda ages: {modes: 1})
    for action in (
        modes,
        np.eye(4)[list(modes)].ravel(),
        plain.feasible_actions(TINY).index(modes),
    ):
        assert evaluate(lambda ages, a=action: a, TINY).cost == pytest.approx(expected)


def test_a_single_sources_rule_on_several_sources_warns():
    with pytest.warns(UserWarning, match="read as a joint action"):
        evaluate(lambda ages: (1, None), TINY)


def test_a_delivery_of_nothing_new_is_no_peak():
    assert np.isnan(age_metrics(lambda ages: 1, "paper-single", episodes=2).peak_age)


def test_a_random_function_is_simulated_and_never_tabulated():
    random = np.random.default_rng(0)
    result = evaluate(lambda ages: random.integers(3), "paper-single", episodes=100)
    assert abs(result.cost - evaluate("uniform", "paper-single").cost) < 1.3 * result.half_width
    with pytest.raises(ValueError, match="different actions"):
        evaluate(lambda ages: random.integers(3), "paper-single", "exact")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("whitle", TINY), "did you mean 'whittle'"),
        ((3, TINY), "policy must be"),
        (("greedy", TINY, "fast"), "method must be one of"),
        (("greedy", TINY, "simulate", 1), "episodes"),
        (("greedy", "mixed-100", "exact"), "too large"),
        ((lambda ages: 3, "paper-single"), r"\[0, 2\]"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(*arguments)


def test_age_metrics_of_a_fixed_cycle():
    # Sensing and sending in turn gives the ages 1, then 2, 2, 3, 2, 3, ...
    scenario = Scenario([Source((1, 1, 1), (1, 3, 9), 50)], 0.5)
    metrics = age_metrics(lambda ages: int(ages[0] > ages[1]), scenario, episodes=2, slots=10)
    assert metrics.mean_age == pytest.approx((1 + 2 + 4 * (2 + 3)) / 10)
    assert metrics.peak_age == pytest.approx((2 + 4 * 3) / 5)
    assert (metrics.age_p95, metrics.operating_cost) == (3, 2)
    assert metrics.mode_share == (0.5, 0.5, 0, 0)
