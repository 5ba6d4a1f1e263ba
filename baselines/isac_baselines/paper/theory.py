"""The conditions and error bounds of the paper's theorems. Theorem 2's are in `truncation`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isac_baselines.indices.whittle import WhittleTable
from isac_baselines.solvers.ages import blank_values
from isac_baselines.solvers.limits import check_source
from isac_gym import Source
from isac_gym.interface import check_gamma


@dataclass(frozen=True)
class Conditions:
    """Which of the paper's conditions a source meets. Each is sufficient, and none is necessary.

    Attributes:
        success_ordered: λ2 <= λ0 <= λ1.
        cost_ordered: c0 <= c1 <= c2.
        gamma_assumption: γ <= λ2 / (λ0 λ1 + λ2 (1 − λ1)).
        indexability_condition: γ <= 1 / (1 + max λ). The paper writes λ1, its largest.
    """

    success_ordered: bool
    cost_ordered: bool
    gamma_assumption: bool
    indexability_condition: bool

    @property
    def theorem_1(self) -> bool:
        """Whether the optimal policy of the uncapped source is known to have two thresholds."""
        return self.success_ordered and self.cost_ordered and self.gamma_assumption

    @property
    def theorem_3(self) -> bool:
        """Whether the source is known to be indexable without computing its indices."""
        return self.indexability_condition


def conditions(source: Source, gamma: float) -> Conditions:
    """Return which of the paper's conditions hold."""
    gamma = check_gamma(gamma)
    sense, comm, joint = check_source(source).success
    return Conditions(
        success_ordered=joint <= sense <= comm,
        cost_ordered=source.cost[0] <= source.cost[1] <= source.cost[2],
        gamma_assumption=gamma * (sense * comm + joint * (1 - comm)) <= joint,
        indexability_condition=gamma * (1 + max(source.success)) <= 1,
    )


def approximation_bound(
    source: Source, gamma: float, guess_error: ArrayLike
) -> NDArray[np.float64]:
    """Return Theorem 4's bound on AWIP's error, 2 γ max λ / (1 − γ) · |Ŵ − W|, if indexable."""
    gamma = check_gamma(gamma)
    factor = 2 * gamma * max(check_source(source).success) / (1 - gamma)
    return factor * np.abs(np.asarray(guess_error, dtype=np.float64))


def row_curvature(table: WhittleTable) -> NDArray[np.float64]:
    """Return H[b], the largest second difference of the index along each row."""
    rows = (table.index[b:, b] for b in range(1, table.max_age + 1))
    return np.array([np.nan, *(np.abs(np.diff(row, 2)).max(initial=0.0) for row in rows)])


def curvature_bound(source: Source, gamma: float, table: WhittleTable) -> NDArray[np.float64]:
    """Return the bound on AWIP's error at [m, b] from the remark after Theorem 4.

    It is γ max λ / (1 − γ) · H[b] · (m − b) · (A − m), with H from the source's Whittle `table`.
    """
    cap, curvature = table.max_age, row_curvature(table)
    guess_error = blank_values(cap)
    for b in range(1, cap + 1):
        m = np.arange(b, cap + 1)
        guess_error[m, b] = curvature[b] / 2 * (m - b) * (cap - m)
    return approximation_bound(source, gamma, guess_error)
