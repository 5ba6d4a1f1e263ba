"""The solvers beside QuantEcon, markovianbandit and plain NumPy."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from isac_baselines import evaluate, solve, transition_model, whittle_index
from isac_baselines.joint.optimum import joint_optimum
from isac_gym import IDLE, JOINT, Scenario, load_scenario
from isac_gym.engine.actions import joint_actions
from speed.timing import Table, best_times, duration

_ACCURACY = 1e-8


def single_source() -> Table:
    """`solve`, set-up included, beside the fastest `DiscreteDP` method on a ready sparse model."""
    from quantecon.markov import DiscreteDP

    yield "problem", "`solve`", "QuantEcon", "its fastest method", "times as fast"
    for cap, gamma in ((50, 0.85), (194, 0.95)):
        source = replace(load_scenario("paper-single").sources[0], max_age=cap)
        model = transition_model(source)
        action, row = np.indices(model.costs.T.shape).reshape(2, -1)
        matrix = sparse.csr_matrix(sparse.vstack(model.transitions))
        problem = DiscreteDP(-model.costs.T.ravel(), matrix, gamma, row, action)
        methods = ("value_iteration", "policy_iteration", "modified_policy_iteration")
        peers = [partial(problem.solve, m, epsilon=_ACCURACY, max_iter=10**6) for m in methods]
        value = solve(source, gamma).value[tuple(model.states.T)]
        if max(np.abs(peer().v + value).max() for peer in peers) > _ACCURACY:
            raise ArithmeticError("the solvers disagree")
        ours, *theirs = best_times(partial(solve, source, gamma), *peers, repeats=15)
        best, method = min(zip(theirs, methods, strict=True))
        yield (
            f"A = {cap}, γ = {gamma}",
            duration(ours),
            duration(best),
            method,
            f"{best / ours:.1f}",
        )


def whittle_table() -> Table:
    """Our four-action table beside the peer's two-action one (joint or idle), on 1,275 states."""
    yield "source", "`whittle_index`", "markovianbandit", "times as fast"
    cheap, reliable = load_scenario("paper-indexable").classes()[0]
    with np.errstate():  # Its import makes NumPy raise on float errors.
        from markovianbandit import restless_bandit_from_P0P1_R0R1 as make_arm

    def peer(*model: np.ndarray) -> None:
        if not np.isfinite(make_arm(*model).whittle_indices(discount=0.5)).all():
            raise ArithmeticError("the peer gave up before the end of its table")

    for name, source in (("cheap", cheap), ("reliable", reliable)):
        model = transition_model(source, idle=True)
        matrices = [model.transitions[action].toarray() for action in (IDLE, JOINT)]
        rewards = [-model.costs[:, action] for action in (IDLE, JOINT)]
        calls = partial(whittle_index, source, 0.5), partial(peer, *matrices, *rewards)
        ours, theirs = best_times(*calls, repeats=5)
        yield f"{name}, γ = 0.5", duration(ours), duration(theirs), f"{theirs / ours:.0f}"


def _numpy_optimum(scenario: Scenario) -> float:
    """Value iteration over the product space, with an axis for each source."""
    n, gamma = scenario.n_sources, scenario.gamma
    models = [transition_model(source, idle=True) for source in scenario.sources]
    # Each row of a source's matrix has a success and a failure; idling is a sure failure.
    lost = [model.transitions[IDLE].indices for model in models]

    def expect(value: np.ndarray, axis: int, mode: int) -> np.ndarray:
        matrix, failed = models[axis].transitions[mode], value.take(lost[axis], axis)
        if mode == IDLE:
            return failed
        chance = scenario.sources[axis].success[mode]
        won = (matrix - (1 - chance) * models[axis].transitions[IDLE]).toarray().argmax(axis=1)
        return chance * value.take(won, axis) + (1 - chance) * failed

    ages: Any = sum(np.ix_(*(model.costs[:, IDLE] for model in models)))
    value = np.zeros(ages.shape)
    while True:
        best = np.full(ages.shape, np.inf)
        for modes in joint_actions(n, scenario.budget, False).tolist():
            later = value
            for axis, mode in enumerate(modes):
                later = expect(later, axis, mode)
            cost = sum(s.cost[u] for s, u in zip(scenario.sources, modes, strict=True) if u != IDLE)
            np.minimum(best, cost + gamma * later, out=best)
        change, value = ages + best - value, ages + best
        if np.ptp(change) * gamma / n < _ACCURACY:
            middle = (change.min() + change.max()) / 2
            return float((1 - gamma) * value.flat[0] + gamma * middle) / n


def centralised_optimum() -> Table:
    """The optimum of `paper-small`."""
    yield "problem", "ours", "plain NumPy", "times as fast"
    scenario = load_scenario("paper-small")

    def solve_afresh() -> float:
        joint_optimum.cache_clear()
        return evaluate("optimal", scenario).cost

    (ours,) = best_times(solve_afresh, repeats=3)
    started = time.perf_counter()
    cost = _numpy_optimum(scenario)
    theirs = time.perf_counter() - started
    if abs(cost - solve_afresh()) > _ACCURACY:
        raise ArithmeticError("the solvers disagree")
    yield "`paper-small`", duration(ours), duration(theirs), f"{theirs / ours:.0f}"
