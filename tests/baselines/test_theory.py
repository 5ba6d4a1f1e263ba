"""The paper's theorems and lemmas on random parameters.

They speak of uncapped ages, so the cap is put far above the states that are checked.
"""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from isac_baselines import (
    approximate_index,
    approximation_bound,
    conditions,
    curvature_bound,
    solve,
    truncation_bound,
    truncation_level,
    whittle_index,
)
from isac_gym import COMM, JOINT, SENSE, Source
from samples import RELIABLE, SINGLE, gammas, grid, prices, sources

TOP, SLACK = 20, 1e-8


@st.composite
def solved(draw):
    """A source that meets the paper's assumptions, with V and Q up to an age of TOP."""
    joint, sense, comm = sorted(draw(st.tuples(*[grid(0.05, 0.95, 0.01)] * 3)))
    gamma = draw(grid(0.1, 0.9, 0.05))
    cost = sorted(draw(st.tuples(prices, prices, prices)))
    source = Source((sense, comm, joint), cost, TOP + truncation_level(gamma, 1e-12))
    assume(conditions(source, gamma).theorem_1)
    best = solve(source, gamma)
    return source, gamma, best.value[: TOP + 1, : TOP + 1], best.q[: TOP + 1, : TOP + 1], best


def at_least(values, bound):
    return np.nanmin(values - bound) >= -SLACK


@given(solved())
def test_theorem_1_two_thresholds(case):
    *_, q, best = case
    tau1, tau2 = (tau[: TOP + 1] for tau in best.thresholds)
    assert (np.diff(np.minimum(tau1[1:], TOP)) >= 0).all()
    assert (tau1 <= tau2).all()
    for b in range(1, TOP + 1):
        row = q[b:, b]
        # Among tied actions, the theorem's policy takes the last in its order.
        rank = (row[:, [SENSE, JOINT, COMM]] <= row.min(axis=1)[:, None] + SLACK) * [1, 2, 3]
        assert (np.diff(rank.max(axis=1)) >= 0).all()
        assert row[0, SENSE] <= row[0].min() + SLACK


@given(solved())
def test_the_lemmas_on_v(case):
    source, gamma, value, _, _ = case
    along_m, along_b = np.diff(value, axis=0), np.diff(value, axis=1)
    diagonal = value[1:, 1:] - value[:-1, :-1]
    assert at_least(along_m, 1 / (1 - gamma + gamma * source.success[COMM]))
    assert at_least(-np.diff(along_m, axis=0), 0)
    for increment in (along_m, along_b, diagonal):
        assert at_least(increment, 0)
        assert at_least(1 / (1 - gamma), increment)


@given(solved())
def test_the_lemmas_on_diagonal_and_vertical_increments(case):
    source, gamma, value, _, _ = case
    b = np.arange(1, TOP - 1)
    horizontal, diagonal = value[b + 2, 1] - value[b + 1, 1], np.diff(np.diag(value))
    most = (1 - (1 - gamma) * horizontal) / (1 - gamma + gamma * source.success[SENSE])
    assert at_least(most, diagonal[b] - horizontal)
    assert at_least(diagonal[b + 1], value[:, b + 2] - value[:, b + 1])


@given(solved())
def test_the_lemmas_on_differences_between_actions(case):
    q = case[3]
    for first, second in ((SENSE, COMM), (SENSE, JOINT), (JOINT, COMM)):
        difference = q[..., first] - q[..., second]
        assert at_least(np.diff(difference, axis=0), 0)
        assert first != SENSE or at_least(-np.diff(difference, axis=1), 0)


@given(sources(most_cap=25), grid(0.1, 0.9, 0.05))
def test_theorem_2_bounds_the_truncation(source, gamma):
    uncapped = solve(replace(source, max_age=None), gamma, 1e-12).value[1, 1]
    loss = uncapped - solve(source, gamma).value[1, 1]
    assert -SLACK <= loss <= truncation_bound(gamma, source.max_age, source.weight) + SLACK


def test_theorem_2_is_tight_where_nothing_succeeds():
    capped = solve(Source((0, 0, 0), (0, 0, 0), 7), 0.8).value[1, 1]
    assert 1 / 0.2**2 - capped == pytest.approx(truncation_bound(0.8, 7))


@given(sources(most_cap=20), grid(0.05, 1, 0.05))
def test_theorem_3_gives_indexability(source, share):
    gamma = min(share / (1 + max(source.success)), 0.99) * (1 - 1e-12)
    assert conditions(source, gamma).theorem_3
    assert whittle_index(source, gamma).indexable


@given(sources(3, 20), gammas)
@example(replace(RELIABLE, max_age=25), 0.9)  # Not indexable.
def test_theorem_4_and_its_remark_bound_awips_error(source, gamma):
    exact, approximate = whittle_index(source, gamma), approximate_index(source, gamma)
    bound = approximation_bound(source, gamma, approximate.guess - exact.index)
    assert at_least(bound, np.abs(approximate.index - exact.index))
    assert at_least(curvature_bound(source, gamma, exact), bound)


def test_the_conditions():
    # For this source the assumption holds up to γ = 0.8725, and Theorem 3 up to 0.5128.
    assert astuple(conditions(SINGLE, 0.512)) == (True, True, True, True)
    assert astuple(conditions(SINGLE, 0.513)) == astuple(conditions(SINGLE, 0.872))
    assert astuple(conditions(SINGLE, 0.872)) == (True, True, True, False)
    assert astuple(conditions(SINGLE, 0.873)) == (True, True, False, False)
    assert astuple(conditions(Source((0.9, 0.5, 0.5), (2, 1, 3)), 0.1))[:2] == (False, False)
