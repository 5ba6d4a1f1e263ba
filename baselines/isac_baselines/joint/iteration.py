"""Value iteration on all cores, stopped by a bound on the error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isac_gym.compiled import core_count, in_threads, inline, shares

_TOLERANCE = 1e-11
# What rounding may add to a value's change, as a share of that value.
_ROUNDING = 1e-14
# With no discount, changes are compared once in this many rounds, and a leap stands for this many.
_STRIDE, _LEAP = 32, 1e7


class UnsettledError(ArithmeticError):
    """At γ = 1, a chain mixes too slowly for value iteration."""


class Problem(NamedTuple):
    """A Bellman operator, and where runs start.

    `backup(value, updated, start, stop)` backs up units [start, stop) of `value` into `updated`,
    and returns the least and greatest change, as `widen` keeps them.
    """

    backup: Callable[[np.ndarray, np.ndarray, int, int], tuple[float, float]]
    states: int
    units: int
    starts: np.ndarray
    chances: np.ndarray

    def sweep(self, value: np.ndarray, updated: np.ndarray) -> tuple[float, float]:
        """Back up every state."""
        parts = shares(self.units, 4 * core_count() if self.states > 20_000 else 1)
        changes = in_threads(lambda part: self.backup(value, updated, *part), parts)
        return min(low for low, _ in changes), max(high for _, high in changes)

    def at_start(self, value: np.ndarray) -> float:
        """Return the mean of `value` at the start."""
        return float(value[self.starts] @ self.chances)


@inline
def widen(low: float, high: float, before: float, after: float) -> tuple[float, float]:
    """Return the range of changes with one more. Rounding in a huge value is no change."""
    change, noise = after - before, _ROUNDING * abs(after)
    return min(low, change + noise), max(high, change - noise)


def _hold_back(updated: np.ndarray, value: np.ndarray, odds: float) -> None:
    """Mix in some of the last value, which makes a periodic chain mix as well."""
    updated *= odds
    updated += value
    updated /= odds + 1


def discounted(problem: Problem, gamma: float) -> tuple[np.ndarray, float]:
    """Return the fixed point, up to a constant, and (1 − γ) times its true value at the start.

    With d = TV − V, the fixed point lies between TV + γ/(1 − γ) min d and the same with max d.
    That interval closes as fast as the chain mixes, which is often far faster than γ^k.
    """
    value, updated, span = np.zeros(problem.states), np.empty(problem.states), np.inf
    while True:
        low, high = problem.sweep(value, updated)
        cost = (1 - gamma) * problem.at_start(updated) + gamma * (low + high) / 2
        # In exact arithmetic the span shrinks every round; once it stops, only rounding is left.
        if high - low <= _TOLERANCE * abs(cost) or not high - low < span:
            return updated, cost
        span = high - low
        if gamma > 0.9:
            _hold_back(updated, value, 9)
        updated -= problem.at_start(updated)
        value, updated = updated, value


def long_run(problem: Problem, rounds: int, leaps: bool) -> tuple[np.ndarray, float]:
    """Return values whose greedy policy has the least long-run mean, and that mean at the start.

    The changes d = TV − V tend to each state's mean, which lies between min d and max d. With
    several closed classes those two never meet, and d stands still. It also does so while a large
    cost that is paid once hides a better class. So with `leaps`, V then leaps ahead by many times
    d, and d is accepted when it comes back the same.
    """
    value, updated = np.zeros(problem.states), np.empty(problem.states)
    earlier = before_leap = np.full(1, np.inf)
    for done in range(1, rounds + 1):
        low, high = problem.sweep(value, updated)
        if high - low <= _TOLERANCE * abs(low + high) / 2:
            return updated, (low + high) / 2
        if done % _STRIDE == 0:
            change = updated - value
            scale = float(np.abs(change[problem.starts]) @ problem.chances)
            noise = _TOLERANCE * scale + _ROUNDING * (np.abs(updated) + np.abs(updated).min())
            noise += _ROUNDING * float(np.median(np.abs(updated)))
            if (np.abs(change - earlier) <= noise).all():
                if not leaps:
                    break
                if (np.abs(change - before_leap) <= 100 * noise).all():
                    return updated, problem.at_start(before_leap)
                before_leap = change
                value += _LEAP * (change - problem.at_start(change))
                updated = value + change
            earlier = change
        _hold_back(updated, value, 2.5)
        updated -= problem.at_start(updated)
        value, updated = updated, value
    raise UnsettledError
