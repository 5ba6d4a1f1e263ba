from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from quantecon.markov import DiscreteDP
from scipy import sparse

import plain
from isac_baselines import solve, transition_model, truncation_level
from isac_gym import Source
from samples import SINGLE, gammas, sources


def test_the_papers_source_matches_sparse_policy_iteration():
    best = solve(SINGLE, 0.85)
    values = {
        (1, 1): 50.65644065,
        (2, 1): 52.45511687,
        (5, 2): 57.38931149,
        (9, 9): 67.58973573,
        (25, 1): 76.49311601,
        (30, 12): 101.33815188,
        (50, 1): 102.55642001,
    }
    assert {state: best.value[state] for state in values} == pytest.approx(values, abs=1e-7)
    tau1, tau2 = best.thresholds
    for b, senses, joints in ((1, 1, 0), (5, 3, 2), (10, 4, 8), (15, 5, 15)):
        assert best.action[b:, b].tolist() == ([0] * senses + [2] * joints + [1] * 50)[: 51 - b]
        assert (tau1[b], tau2[b]) == (b - 1 + senses, b - 1 + senses + joints)


@given(sources(), gammas)
@example(Source((0, 0, 0), (0, 0, 0), 6), 0.9)
@example(Source((1, 1, 1), (0, 0, 0), 6), 0.999)
@example(Source((0.5, 0.5, 0.5), (3, 2, 1), 1), 0.999)
def test_any_source_matches_the_plain_solver(source, gamma):
    best, q = solve(source, gamma), plain.single_q(source, gamma)
    states = tuple(np.transpose(plain.states(source)))
    assert best.q[states] == pytest.approx(q, abs=1e-7)
    assert best.value[states] == pytest.approx(q.min(axis=1), abs=1e-7)
    assert np.array_equal(best.action[states], (q <= q.min(axis=1)[:, None] + 1e-11).argmax(axis=1))
    assert best.residual < 1e-9


@pytest.mark.parametrize("gamma", [0.5, 0.9])
def test_uncapped_closed_forms(gamma):
    # With no success the age is k + 1 in slot k; with a free, sure joint action it is 1, 2, 2, ...
    hopeless = solve(Source((0, 0, 0), (3, 1, 2)), gamma, tolerance=1e-6)
    assert 0 <= 1 / (1 - gamma) + 1 - hopeless.cost <= hopeless.truncation_error * 1.001 < 1.1e-6
    assert solve(Source((1, 1, 1), (9, 9, 0)), gamma).cost == pytest.approx(1 + gamma, abs=1e-8)


def test_all_35_published_truncation_levels():
    published = {
        1: [1, 4, 12, 22, 59],
        0.5: [2, 6, 16, 29, 72],
        0.1: [5, 10, 26, 44, 104],
        0.05: [6, 12, 31, 51, 117],
        0.01: [8, 17, 41, 66, 149],
        0.005: [9, 19, 45, 73, 162],
        0.001: [11, 23, 55, 88, 194],
    }
    for tolerance, levels in published.items():
        assert [truncation_level(g, tolerance) for g in (0.5, 0.7, 0.85, 0.9, 0.95)] == levels


def test_a_huge_cap_is_refused_before_any_work():
    with pytest.raises(ValueError, match="up to 4000"):
        solve(replace(SINGLE, max_age=10**6), 0.9)
    with pytest.raises(ValueError, match="set max_age or a tolerance"):
        solve(replace(SINGLE, max_age=None), 0.9999)


@given(sources())
def test_the_exported_model_is_the_table(source):
    model, (transitions, costs) = transition_model(source, idle=True), plain.matrices(source)
    assert np.allclose([matrix.toarray() for matrix in model.transitions], transitions)
    assert np.allclose(model.costs, costs)
    assert list(map(tuple, model.states)) == plain.states(source)
    assert model.rows[tuple(model.states.T)].tolist() == list(range(len(costs)))


def test_quantecon_solves_the_exported_model_alike():
    model = transition_model(SINGLE)
    action, row = np.indices(model.costs.T.shape).reshape(2, -1)
    problem = DiscreteDP(
        -model.costs.T.ravel(), sparse.vstack(model.transitions), 0.85, row, action
    )
    theirs = problem.solve("policy_iteration", max_iter=10_000)
    assert solve(SINGLE, 0.85).value[tuple(model.states.T)] == pytest.approx(-theirs.v, abs=1e-8)
