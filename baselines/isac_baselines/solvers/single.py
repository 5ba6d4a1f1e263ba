"""The exact optimum of one source."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_baselines.solvers.ages import (
    age_model,
    blank_actions,
    blank_values,
    greedy_tables,
    policy_iteration,
)
from isac_baselines.solvers.limits import MAX_SOLVE_CAP, check_memory
from isac_baselines.solvers.states import state_ages
from isac_baselines.solvers.truncation import solver_cap, truncation_bound
from isac_gym import COMM, JOINT, SENSE, Source
from isac_gym.interface import check_gamma


class Thresholds(NamedTuple):
    """Theorem 1's τ1 and τ2, indexed by b: sense up to m = τ1, joint up to τ2, then comm.

    A threshold of b − 1 means that its region is empty; one at the cap, that it never ends.
    """

    tau1: NDArray[np.int64]
    tau2: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of one source. Tables are indexed by age, with NaN or -1 outside the states.

    Attributes:
        value: V[m, b], the least expected discounted cost.
        action: the optimal action[m, b]; the lowest where several tie.
        q: Q[m, b, u].
        cost: J = (1 − γ) V[1, 1].
        max_age: the cap of the tables: the source's own, or Theorem 2's.
        residual: max |min Q − V|. No value is off by more than residual / (1 − γ).
        truncation_error: the most by which the uncapped J exceeds `cost`; 0 for a capped source.
        iterations: the rounds of policy iteration.
    """

    value: NDArray[np.float64]
    action: NDArray[np.int8]
    q: NDArray[np.float64]
    cost: float
    max_age: int
    residual: float
    truncation_error: float
    iterations: int

    @cached_property
    def thresholds(self) -> Thresholds:
        """Where each row's opening run of sense ends, and where its closing run of comm begins."""
        tau1, tau2 = np.zeros((2, self.max_age + 1), dtype=np.int64)
        for b in range(1, self.max_age + 1):
            row = self.action[b:, b]
            tau1[b] = b - 1 + np.cumprod(row == SENSE).sum()
            tau2[b] = self.max_age - np.cumprod(row[::-1] == COMM).sum()
        return Thresholds(tau1, tau2)

    @property
    def ordered(self) -> bool:
        """Whether the thresholds give the whole action map, as they do under Theorem 1."""
        m, b = state_ages(self.max_age)
        tau1, tau2 = self.thresholds
        implied = np.select([m <= tau1[b], m <= tau2[b]], [SENSE, JOINT], COMM)
        return bool(np.array_equal(implied, self.action[m, b]))


def solve(source: Source, gamma: float, tolerance: float = 1e-8) -> Solution:
    """Solve the three-action problem of one source by policy iteration.

    `tolerance` matters only for a source with no cap: it bounds the error in J (Theorem 2).
    Values near the chosen cap are then those of the capped problem.
    """
    gamma = check_gamma(gamma)
    cap = solver_cap(source, gamma, tolerance, MAX_SOLVE_CAP, "solve")
    check_memory(f"solving a cap of {cap}", 42 * (cap + 1) ** 2, "lower max_age")
    arm = age_model(source, gamma, cap)
    value, q, action = blank_values(cap), blank_values(cap, 3), blank_actions(cap)
    # Sense on the diagonal, else communicate: a start that is seldom far off.
    policy = 1 - np.eye(cap + 1, dtype=np.int8)
    iterations = policy_iteration(arm, policy, value, 3)
    residual = greedy_tables(arm, value, q, action)
    error = 0.0 if source.max_age else (1 - gamma) * truncation_bound(gamma, cap, source.weight)
    cost = (1 - gamma) * float(value[1, 1])
    return Solution(value, action, q, cost, cap, residual, error, iterations)
