"""Any floats at all give an answer that makes sense, or a plain refusal."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from isac_baselines import approximate_index, evaluate, lower_bound, solve, whittle_index
from isac_gym import Scenario, Source
from samples import SINGLE, TINY

chances, costs = st.floats(0, 1), st.floats(0, 20) | st.floats(0, allow_infinity=False)
weights = costs.filter(lambda weight: weight > 0)
sources = st.builds(
    Source, st.tuples(*[chances] * 3), st.tuples(*[costs] * 3), st.integers(1, 4), weights
)
gammas = st.floats(0, 1, exclude_min=True, exclude_max=True)


@settings(max_examples=300)
@given(sources, gammas)
def test_one_source(source, gamma):
    with contextlib.suppress(ValueError):
        best = solve(source, gamma)
        least = source.weight + min(source.cost)
        assert (
            least * (1 - 1e-6) <= best.cost <= (source.weight * 4 + min(source.cost)) * (1 + 1e-6)
        )
        for index in (whittle_index, approximate_index):
            for method in ("sweep", "bisection")[: 1 + (gamma < 0.99)]:
                assert np.array_equal(
                    np.isfinite(index(source, gamma, method).index), best.action >= 0
                )


@settings(max_examples=100)
@given(sources, sources, gammas, st.sampled_from(["exact", "at_most"]))
def test_two_sources(first, second, gamma, rule):
    scenario = Scenario([first, second], gamma, 1, rule)
    with contextlib.suppress(ValueError):
        best = evaluate("optimal", scenario).cost
        assert lower_bound(scenario) <= best <= evaluate("whittle", scenario).cost * (1 + 1e-6)


def test_a_gamma_too_close_to_one_is_refused():
    with pytest.raises(ValueError, match=r"at most 0\.999999 "):
        solve(SINGLE, 1 - 1e-12)
    with pytest.raises(ValueError, match=r"at most 0\.9999 "):
        evaluate("optimal", Scenario(TINY.sources, 0.99999))
