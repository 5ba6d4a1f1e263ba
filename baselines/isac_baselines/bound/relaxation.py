"""The Lagrangian relaxation with one price for each slot, and the lower bound that it gives.

Charging a price μ_k for serving in slot k, and refunding M μ_k, leaves the cost of a feasible
policy unchanged ("exact") or no higher ("at_most", μ >= 0). Dropping the budget then splits the
problem by source, so any prices give a true bound; optimising them only tightens it. The last
price holds for all later slots, where each source's stationary problem is solved exactly.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from isac_baselines.solvers.ages import AgeModel, age_model, policy_iteration
from isac_baselines.solvers.limits import check_memory
from isac_baselines.solvers.states import row_of, state_count, successors
from isac_baselines.solvers.truncation import cap_of, capped
from isac_gym import IDLE, Scenario, load_scenario
from isac_gym.compiled import in_threads, inline, kernel, lean_kernel
from isac_gym.interface import ScenarioLike, slot_cost

# A lower cap only lowers costs, so the bound stays true under this one.
_MAX_CAP = 200
_LEAST_SLOTS, _MOST_SLOTS, _TAIL_WEIGHT = 20, 150, 1e-3
# Each stage rounds the kink between serving and idling over this width, in mean weights, and
# takes this many steps. Without rounding, the search stalls where many sources share a state.
_STAGES = ((2.0, 25), (0.4, 35), (0.08, 35), (0.01, 35))


@kernel
def _tail(arm: AgeModel, price: float, policy: np.ndarray) -> np.ndarray:
    """Return each row's optimal value at a constant price, and its discounted activity."""
    served = np.array([1.0, 1.0, 1.0, 0.0])
    tables = np.zeros((2, arm.cap + 1, arm.cap + 1))
    priced = AgeModel(arm.success, arm.cost + price * served, arm.weight, arm.gamma, arm.cap)
    policy_iteration(priced, policy, tables[0], 4)
    policy_iteration(AgeModel(arm.success, served, 0.0, arm.gamma, arm.cap), policy, tables[1], 0)
    flat = np.empty((2, arm.cap * (arm.cap + 1) // 2))
    for m in range(1, arm.cap + 1):
        for b in range(1, m + 1):
            flat[0, row_of(m, b)], flat[1, row_of(m, b)] = tables[0, m, b], tables[1, m, b]
    return flat


@inline
def _best_gain(
    arm: AgeModel, following: np.ndarray, value: np.ndarray, row: int
) -> tuple[float, int]:
    """Return what the best mode gains over idling, before the price, and that mode."""
    lost = value[np.uint32(following[row, IDLE])]
    gain, mode = -np.inf, 0
    for action in range(3):
        won = value[np.uint32(following[row, action])]
        candidate = arm.gamma * arm.success[action] * (lost - won) - arm.cost[action]
        mode = action if candidate > gain else mode
        gain = candidate if candidate > gain else gain
    return gain, mode


@inline
def _served_share(profit: float, width: float) -> float:
    return min(max(0.5 + profit / (2 * width), 0.0), 1.0) if width > 0 else 1.0 * (profit > 0)


@lean_kernel
def _plan(
    arm: AgeModel,
    following: np.ndarray,
    prices: np.ndarray,
    width: float,
    value: np.ndarray,
    earlier: np.ndarray,
    reachable_only: bool,
    gain: np.ndarray,
    mode: np.ndarray,
) -> float:
    """Work back from the tail's values, fill gain and mode [slot, row], and return V(1, 1).

    `value` and `earlier` come as two copies of those values, and are overwritten.
    """
    for slot in range(len(prices) - 1, -1, -1):
        for m in range(1, (min(arm.cap, slot + 1) if reachable_only else arm.cap) + 1):
            for row in range(row_of(m, 1), row_of(m + 1, 1)):
                best, mode[slot, row] = _best_gain(arm, following, value, row)
                gain[slot, row], profit = best, best - prices[slot]
                share = _served_share(profit, width)
                idle = slot_cost(m, arm.weight, 0.0) + arm.gamma * value[following[row, IDLE]]
                earlier[row] = idle - share * profit - width * share * (1 - share)
        value, earlier = earlier, value
    return float(value[0])


@kernel
def _relax(
    arm: AgeModel, following: np.ndarray, prices: np.ndarray, width: float, policy: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return one source's relaxed value, and its mean activity under each price."""
    slots, size = len(prices), len(following)
    tail = _tail(arm, prices[-1], policy)
    gain, mode = np.empty((slots - 1, size)), np.empty((slots - 1, size), np.int8)
    value = _plan(arm, following, prices[:-1], width, tail[0].copy(), tail[0], True, gain, mode)
    activity, mass, later = np.zeros(slots), np.zeros(size), np.zeros(size)
    mass[0] = 1.0
    for slot in range(slots - 1):
        for row in range(min(size, row_of(slot + 2, 1))):
            if mass[row] > 1e-13:
                served = mass[row] * _served_share(gain[slot, row] - prices[slot], width)
                won = served * arm.success[mode[slot, row]]
                activity[slot] += served
                later[following[row, mode[slot, row]]] += won
                later[following[row, IDLE]] += mass[row] - won
            mass[row] = 0.0
        mass, later = later, mass
    activity[-1] = (1 - arm.gamma) * (mass * tail[1]).sum()
    return value, activity


class _Dual:
    """The bound as a function of the prices, with its gradient."""

    def __init__(self, scenario: Scenario) -> None:
        gamma = self.gamma = scenario.gamma
        classes, labels = scenario.classes()
        sources = [capped(source, gamma, 1e-6, _MAX_CAP) for source in classes]
        self.arms = [age_model(source, gamma, cap_of(source)) for source in sources]
        self.following = {cap: successors(cap) for cap in {arm.cap for arm in self.arms}}
        self.fractions = np.bincount(labels) / scenario.n_sources
        self.served = scenario.budget / scenario.n_sources
        slots = math.ceil(math.log(_TAIL_WEIGHT) / math.log(gamma))
        slots = min(max(slots, _LEAST_SLOTS), _MOST_SLOTS)
        # Each price's weight in J; the last stands for all remaining slots.
        self.weights = np.append((1 - gamma) * gamma ** np.arange(slots), gamma**slots)
        self.tail_policies = [np.zeros((arm.cap + 1,) * 2, np.int8) for arm in self.arms]

    def __call__(self, prices: np.ndarray, width: float) -> tuple[float, np.ndarray]:
        def relax(i: int) -> tuple[float, np.ndarray]:
            arm = self.arms[i]
            return _relax(arm, self.following[arm.cap], prices, width, self.tail_policies[i])

        classes = range(len(self.arms))
        # Starting threads costs more than a few sources do.
        results = in_threads(relax, classes) if len(classes) > 8 else list(map(relax, classes))
        values, activities = (np.array(part) for part in zip(*results, strict=True))
        refund = self.served * (self.weights * prices).sum()
        bound = (1 - self.gamma) * (self.fractions * values).sum() - refund
        activity = (self.fractions[:, None] * activities).sum(axis=0)
        return float(bound), self.weights * (activity - self.served)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The best prices found, the bound that they prove, and each class's arm."""

    bound: float
    prices: NDArray[np.float64]
    arms: list[AgeModel]

    def tables(self) -> tuple[NDArray[np.float32], NDArray[np.int8]]:
        """Return gain and mode [slot, row], with the classes' rows end to end.

        The gain is that of serving over idling when later slots are charged at the prices.
        """
        starts = np.cumsum([0, *(state_count(arm.cap) for arm in self.arms)])
        shape = (len(self.prices), int(starts[-1]))
        check_memory("the lagrangian policy", 5.0 * math.prod(shape), "lower max_age")
        gains, modes = np.empty(shape, np.float32), np.empty(shape, np.int8)

        def fill(i: int) -> None:
            arm, own = self.arms[i], (len(self.prices), starts[i + 1] - starts[i])
            tail = _tail(arm, self.prices[-1], np.zeros((arm.cap + 1,) * 2, np.int8))[0]
            gain, mode = np.empty(own), np.empty(own, np.int8)
            _plan(arm, successors(arm.cap), self.prices, 0.0, tail.copy(), tail, False, gain, mode)
            # One unit for all classes keeps their order, and any weight within float32.
            gains[:, starts[i] : starts[i + 1]] = gain / unit
            modes[:, starts[i] : starts[i + 1]] = mode

        unit = max(arm.weight + arm.cost.max() for arm in self.arms)
        in_threads(fill, range(len(self.arms)))
        return gains, modes


@lru_cache(maxsize=32)
def relax(scenario: Scenario) -> Relaxation:
    """Search for the prices that give the highest bound."""
    dual = _Dual(scenario)
    at_most = scenario.budget_rule == "at_most"
    unit = float(dual.fractions @ [arm.weight for arm in dual.arms])
    cheapest = float(dual.fractions @ [arm.cost[:IDLE].min() for arm in dual.arms])
    # In these coordinates the bound is about equally curved in every slot.
    stretch = unit / np.sqrt(np.maximum(dual.weights, 1e-12))

    def objective(point: np.ndarray, width: float) -> tuple[float, np.ndarray]:
        bound, gradient = dual(point * stretch, width * unit)
        return -bound / unit, -gradient * stretch / unit

    point = (0.0 if at_most else -cheapest) / stretch
    best, prices = -math.inf, point * stretch
    for width, steps in _STAGES:
        point = minimize(
            objective,
            point,
            args=(width,),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0.0 if at_most else -np.inf, np.inf),
            options={"maxfun": steps * _effort(dual), "maxcor": 30, "ftol": 1e-13, "gtol": 1e-9},
        ).x
        candidate = np.maximum(point * stretch, 0.0 if at_most else -np.inf)
        bound = dual(candidate, 0.0)[0]
        if bound > best:
            best, prices = bound, candidate
    # Leave room for rounding, so that a tight bound cannot end up above the optimum.
    margin = (1e-10 + 1e-12 / (1 - scenario.gamma)) * (abs(best) + dual.weights @ np.abs(prices))
    return Relaxation(best - float(margin), prices, dual.arms)


def _effort(dual: _Dual) -> int:
    """Few classes make the bound cheap to compute but sharply kinked, so they get more steps."""
    return 5 if len(dual.arms) <= 20 else 1


def lower_bound(scenario: ScenarioLike) -> float:
    """Return a J that no policy can go below, for any number and mix of sources."""
    return relax(load_scenario(scenario)).bound
