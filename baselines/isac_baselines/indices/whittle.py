"""Whittle's index, and the paper's approximation of it (AWIP)."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_baselines.indices.age_sweep import sweep
from isac_baselines.indices.bisection import bisect, gains_by_iteration
from isac_baselines.solvers.ages import AgeModel, age_model, blank_actions, blank_values
from isac_baselines.solvers.limits import MAX_BISECTION_CAP, MAX_SWEEP_CAP, check_discount
from isac_baselines.solvers.states import state_ages
from isac_baselines.solvers.truncation import solver_cap
from isac_gym import IDLE, Source
from isac_gym.interface import check_choice, check_number

Table = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Theorem 2 protects only the first state's value; an index table should reach old states too.
_LEAST_CHOSEN_CAP = 50


class Violation(NamedTuple):
    """A state that shows that a source is not indexable.

    As the subsidy rises through `subsidies`, `state` (m, b) turns idle, served, idle and so on.
    """

    state: tuple[int, int]
    subsidies: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class WhittleTable:
    """Whittle's index of one source. Tables are indexed by age, with NaN or -1 outside the states.

    Attributes:
        index: index[m, b], the smallest subsidy at which idling is optimal.
        mode: mode[m, b], the best active action at that subsidy.
        max_age: the cap of the tables.
        indexable: whether the idle set only grows with the subsidy; None after a bisection, which
            cannot tell.
        violations: every state that is served again after it turned idle.
    """

    index: Table
    mode: NDArray[np.int8]
    max_age: int
    indexable: bool | None
    violations: tuple[Violation, ...]


@dataclass(frozen=True, eq=False)
class ApproximateTable:
    """AWIP's index of one source, with `index`, `mode` and `max_age` as in `WhittleTable`.

    Attributes:
        guess: the interpolation Ŵ[m, b] from which one update gives the index.
        anchor: anchor[m, b] is true where the index is exact.
    """

    index: Table
    mode: NDArray[np.int8]
    max_age: int
    guess: Table
    anchor: Mask


def _prepare(source: Source, gamma: float, method: str, tolerance: float) -> AgeModel:
    gamma = check_discount(gamma, iterated=method == "bisection")
    check_choice("method", method, ("sweep", "bisection"))
    limit = MAX_SWEEP_CAP if method == "sweep" else MAX_BISECTION_CAP
    cap = solver_cap(source, gamma, tolerance, limit, f"an index table by {method}")
    return age_model(source, gamma, source.max_age or max(cap, _LEAST_CHOSEN_CAP))


def _states(where: Mask) -> NDArray[np.int64]:
    return np.ascontiguousarray(np.argwhere(where))


def _all_states(cap: int) -> Mask:
    valid = np.zeros((cap + 1, cap + 1), dtype=np.bool_)
    valid[state_ages(cap)] = True
    return valid


def _gains_at(
    arm: AgeModel, subsidy: Table, where: Mask, method: str
) -> tuple[Table, NDArray[np.int8]]:
    """Return each chosen state's gain over idling, and its best mode, at a subsidy of its own."""
    order = np.argsort(-subsidy[where], kind="stable")
    gain, mode = blank_values(arm.cap), blank_actions(arm.cap)
    solver = sweep if method == "sweep" else gains_by_iteration
    solver(arm, subsidy[where][order], _states(where)[order], gain, mode)
    return gain, mode


def _swept(arm: AgeModel) -> WhittleTable:
    index, mode = blank_values(arm.cap), blank_actions(arm.cap)
    switches = sweep(arm, np.empty(0), np.empty((0, 2), np.int64), index, mode)[::-1]
    subsidy, (m, b, now) = switches[:, 0], switches[:, 1:].astype(np.int64).T
    places = m * (arm.cap + 1) + b
    _, lowest, counts = np.unique(places, return_index=True, return_counts=True)
    if len(lowest) != len(state_ages(arm.cap)[0]) or (now[lowest] == IDLE).any():
        raise ArithmeticError("the sweep left a state idle: gamma is too close to 1")
    index[m[lowest], b[lowest]], mode[m[lowest], b[lowest]] = subsidy[lowest], now[lowest]
    # Tied switches may flip a state and flip it back, which is no stretch of subsidies.
    width = 1e-10 * (arm.weight * arm.cap + arm.cost.max()) / (1 - arm.gamma)
    violations = []
    for first in lowest[counts > 1]:
        lasting: list[float] = []
        for value in subsidy[places == places[first]].tolist():
            if lasting and value - lasting[-1] <= width:
                lasting.pop()
            else:
                lasting.append(value)
        if len(lasting) > 1:
            violations.append(Violation((int(m[first]), int(b[first])), tuple(lasting)))
    return WhittleTable(index, mode, arm.cap, not violations, tuple(violations))


def whittle_index(
    source: Source, gamma: float, method: str = "sweep", tolerance: float = 1e-3
) -> WhittleTable:
    """Return the Whittle index of every state, with a verdict on indexability.

    "sweep" is exact. "bisection" is the paper's Algorithm 1; where a state switches more than
    once it may land on any of the switches. A source with no cap gets Theorem 2's for `tolerance`,
    and at least 50.
    """
    arm = _prepare(source, gamma, method, tolerance)
    if method == "sweep":
        return _swept(arm)
    index, valid = blank_values(arm.cap), _all_states(arm.cap)
    bisect(arm, _states(valid), index)
    return WhittleTable(index, _gains_at(arm, index, valid, method)[1], arm.cap, None, ())


def approximate_index(
    source: Source,
    gamma: float,
    method: str = "sweep",
    tolerance: float = 1e-3,
    refine: float | None = None,
) -> ApproximateTable:
    """Return AWIP's index (Algorithm 3): exact on the edges, interpolated and updated once inside.

    `method` and `tolerance` are as in `whittle_index`. With `refine`, a stretch of a row between
    two anchors gets a new one at its middle for as long as its curvature H allows an interpolation
    error, H · length² / 8, above `refine`. H is read off the approximate indices.
    """
    arm = _prepare(source, gamma, method, tolerance)
    if refine is not None:
        refine = check_number("refine", refine, 0, strict=True)
    valid = _all_states(arm.cap)
    exact = _swept(arm).index if method == "sweep" else blank_values(arm.cap)
    anchor = np.zeros_like(valid)
    fresh = valid & np.eye(arm.cap + 1, dtype=np.bool_)
    fresh[arm.cap, 1:] = True
    while fresh.any():
        if method == "bisection":
            bisect(arm, _states(fresh), exact)
        anchor |= fresh
        guess = _interpolate(exact, anchor)
        index = np.where(anchor, exact, _gains_at(arm, guess, valid & ~anchor, method)[0])
        if refine is None:
            break
        fresh = _curved_midpoints(index, anchor, refine)
    return ApproximateTable(index, _gains_at(arm, index, valid, method)[1], arm.cap, guess, anchor)


def _interpolate(exact: Table, anchor: Mask) -> Table:
    cap = len(exact) - 1
    guess = blank_values(cap)
    for b in range(1, cap + 1):
        known = np.flatnonzero(anchor[:, b])
        guess[b:, b] = np.interp(np.arange(b, cap + 1), known, exact[known, b])
    return guess


def _curved_midpoints(index: Table, anchor: Mask, most: float) -> Mask:
    fresh = np.zeros_like(anchor)
    for b in range(1, len(index)):
        for low, high in itertools.pairwise(np.flatnonzero(anchor[:, b])):
            curvature = np.abs(np.diff(index[low : high + 1, b], 2)).max(initial=0.0)
            fresh[(low + high) // 2, b] |= curvature * (high - low) ** 2 / 8 > most
    return fresh
