"""Value iteration on both cores, stopped by a bound on the error and never by a count."""

from collections.abc import Callable

import numpy as np

from isac_baselines.solvers.limits import check_discount
from isac_gym.compiled import core_count, in_threads, shares

# Backs up units [start, stop) of `value` into `updated`; returns the least and greatest change.
Backup = Callable[[np.ndarray, np.ndarray, int, int], tuple[float, float]]

_TOLERANCE = 1e-11


def iterate(backup: Backup, states: int, units: int, gamma: float) -> tuple[np.ndarray, float]:
    """Return the fixed point, up to a constant, and (1 − γ) times its true value in state 0.

    With d = TV − V, the fixed point lies between TV + γ/(1 − γ) min d and the same with max d.
    That interval closes as fast as the chain mixes, which is often far faster than γ^k.
    """
    check_discount(gamma, iterated=True)
    value, updated = np.zeros(states), np.empty(states)
    parts = shares(units, 4 * core_count() if states > 20_000 else 1)
    span = np.inf
    while True:
        changes = in_threads(lambda part: backup(value, updated, *part), parts)  # noqa: B023
        low, high = min(low for low, _ in changes), max(high for _, high in changes)
        cost = (1 - gamma) * float(updated[0]) + gamma * (low + high) / 2
        # In exact arithmetic the span shrinks every round; once it stops, only rounding is left.
        if high - low <= _TOLERANCE * abs(cost) or not high - low < span:
            return updated, cost
        span = high - low
        if gamma > 0.9:  # Holding back a little makes a periodic chain mix as well.
            updated *= 9
            updated += value
            updated /= 10
        updated -= updated[0]
        value, updated = updated, value
