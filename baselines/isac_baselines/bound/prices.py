"""The search for the prices that prove the highest bound."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from isac_baselines.bound.classes import PricedClass
from isac_gym import Scenario
from isac_gym.compiled import in_threads
from isac_gym.interface import Table

_LEAST_SLOTS, _MOST_SLOTS, _TAIL_WEIGHT = 20, 150, 1e-3
# Each stage rounds the kink between serving and idling over this width, in units of price, and
# takes this many steps. Without rounding, the search stalls where many sources share a state.
_STAGES = ((2.0, 25), (0.4, 35), (0.08, 35), (0.01, 35))
# Moves that one step of the search may back up, before it gets fewer steps or fewer slots.
_LIGHT_WORK, _MOST_WORK = 2e7, 3e8
_MOST_CUTS = 200


def priced_slots(scenario: Scenario, most_moves: int) -> int:
    """Return how many slots get a price of their own, before the one price of the tail."""
    if scenario.gamma == 1 or scenario.budget == scenario.n_sources:
        return 0
    slots = math.ceil(math.log(_TAIL_WEIGHT) / math.log(scenario.gamma))
    return max(min(slots, _MOST_SLOTS, int(_MOST_WORK / most_moves)), _LEAST_SLOTS)


def price_weights(gamma: float, prices: int) -> NDArray[np.float64]:
    """Return each price's weight in J; the last stands for all remaining slots."""
    return np.append((1 - gamma) * gamma ** np.arange(prices - 1), gamma ** (prices - 1))


class Dual:
    """The bound as a function of the prices, with its gradient."""

    def __init__(self, scenario: Scenario, tables: Sequence[Table], slots: int) -> None:
        self.classes = [PricedClass(table, scenario.gamma, slots) for table in tables]
        self.fractions = np.bincount(scenario.classes()[1]) / scenario.n_sources
        self.served = scenario.budget / scenario.n_sources
        self.least = 0.0 if scenario.budget_rule == "at_most" else -np.inf
        self.weights = price_weights(scenario.gamma, slots + 1)
        self.work = (slots + 1) * sum(len(table.targets) for table in tables)
        self.unit = float(self.fractions @ [each.unit for each in self.classes]) or 1.0

    def __call__(self, prices: np.ndarray, width: float = 0.0) -> tuple[float, np.ndarray]:
        if self.served == 1:  # The budget never binds, so each source takes its own optimum.
            optima = in_threads(lambda each: each.optimise(0.0, self.least == 0), self.classes)
            costs = [c.cost(o.value, o.gain) for c, o in zip(self.classes, optima, strict=True)]
            return float(self.fractions @ costs), np.zeros(1)
        # Starting threads costs more than a few small sources do.
        spread = in_threads if self.work > 3e6 else map
        results = list(spread(lambda each: each(prices, width), self.classes))
        costs, activities = (self.fractions @ np.array(part) for part in zip(*results, strict=True))
        refund = self.served * (self.weights @ prices)
        return float(costs - refund), self.weights * (activities - self.served)

    def best_prices(self, guess: float | None = None) -> NDArray[np.float64]:
        """Search for the prices. `guess` is near the one price of the long run."""
        if self.served == 1:
            return np.zeros(1)
        cheapest = float(self.fractions @ [each.cheapest for each in self.classes])
        start = 0.0 if self.least == 0 else -cheapest
        if len(self.weights) > 1:
            return self._climb(start)
        step = self.unit if guess is None else self.unit / 20
        return np.array([self._cut(start if guess is None else guess, step)])

    def _climb(self, start: float) -> NDArray[np.float64]:
        # In these coordinates the bound is about equally curved in every slot.
        stretch = self.unit / np.sqrt(np.maximum(self.weights, 1e-12))

        def objective(point: np.ndarray, width: float) -> tuple[float, np.ndarray]:
            bound, gradient = self(point * stretch, width * self.unit)
            return -bound / self.unit, -gradient * stretch / self.unit

        # Few classes make the bound cheap to compute but sharply kinked, so they get more steps.
        effort = 5 if len(self.classes) <= 20 and self.work <= _LIGHT_WORK else 1
        point = start / stretch
        best, prices = -math.inf, point * stretch
        for width, steps in _STAGES:
            point = minimize(
                objective,
                point,
                args=(width,),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(self.least, np.inf),
                options={"maxfun": steps * effort, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-9},
            ).x
            candidate = np.maximum(point * stretch, self.least)
            if (bound := self(candidate)[0]) > best:
                best, prices = bound, candidate
        # Prices far larger than J lose more to rounding than they can prove.
        free = np.zeros_like(prices)
        return free if self(free)[0] > self.less_rounding(best, prices) else prices

    def less_rounding(self, bound: float, prices: np.ndarray) -> float:
        """Return a value of the bound, lowered by all that rounding can have added to it."""
        gamma = self.classes[0].gamma
        rounding = 1e-10 + 1e-12 / (1 - gamma if gamma < 1 else 0.01)
        return bound - float(rounding * (abs(bound) + self.weights @ np.abs(prices)))

    def _cut(self, price: float, step: float) -> float:
        """Find the top of the concave, piecewise linear bound where its tangents meet."""
        sides: dict[bool, tuple[float, float, float]] = {}
        best, ceiling = (-math.inf, price), math.inf
        for _ in range(_MOST_CUTS):
            bound, (slope,) = self(np.array([price]))
            best = max(best, (bound, price))
            at_top = abs(slope) < 1e-12 or (slope < 0 and price == self.least)
            if at_top or ceiling - best[0] <= 1e-11 * (abs(bound) + self.unit):
                break
            sides[bool(slope > 0)] = price, bound, slope
            if len(sides) == 1:
                price, step = max(price + math.copysign(step, slope), self.least), 3 * step
                continue
            (low, at_low, rise), (high, at_high, fall) = sides[True], sides[False]
            price = low + (at_high - at_low - fall * (high - low)) / (rise - fall)
            price, ceiling = min(max(price, low), high), at_low + rise * (price - low)
        return best[1]
