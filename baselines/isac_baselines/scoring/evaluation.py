"""The cost J of any policy, and what to compare it with."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from isac_baselines.bound.relaxation import lower_bound
from isac_baselines.joint import optimum as joint_optimum
from isac_baselines.policies.reference import CentralPolicy, make_policy
from isac_baselines.scoring import exact
from isac_baselines.scoring.controllers import NotStationaryError, controller_for
from isac_baselines.scoring.simulation import MAX_EPISODES, horizon, simulate_costs
from isac_baselines.solvers.limits import MAX_SLOTS, check_source
from isac_gym import Scenario, load_scenario
from isac_gym.interface import ScenarioLike, check_choice, check_integer


@dataclass(frozen=True)
class Evaluation:
    """A policy's cost.

    Attributes:
        cost: J = (1 − γ) / N · E[Σ_k γ^k Σ_i cost], from all ages at 1.
        half_width: half the 99% confidence interval; 0.0 when exact.
        method: "exact" or "simulate".
        seed: the seed of the simulated luck; None when exact.
        samples: each simulated episode's cost; None when exact.
    """

    cost: float
    half_width: float
    method: str
    seed: int | None = None
    samples: NDArray[np.float64] | None = field(default=None, repr=False, compare=False)
    _scenario: Scenario | None = field(default=None, repr=False, compare=False)


class Reference(NamedTuple):
    """What gaps are measured from: J, and whether it is "optimal" or a "lower_bound"."""

    cost: float
    kind: str

    def gap_percent(self, cost: float) -> float:
        """Return by how many percent `cost` exceeds this."""
        return 100 * (cost - self.cost) / self.cost


def _half_width(samples: NDArray[np.float64]) -> float:
    count = len(samples)
    return float(stdtrit(count - 1, 0.995) * samples.std(ddof=1) / np.sqrt(count))


def evaluate(
    policy: Any,
    scenario: ScenarioLike,
    method: str = "auto",
    episodes: int = 10_000,
    seed: int = 0,
    slots: int | None = None,
) -> Evaluation:
    """Return the infinite-horizon cost J of a policy.

    Args:
        policy: a reference policy or its name; anything with Stable-Baselines3's `predict`, in any
            action mode; or a function from one observation to an action.
        method: "exact", "simulate", or "auto", which is exact where the state space is small and
            the policy allows it.
        episodes: how many to simulate.
        seed: picks the simulation's luck, which is the same for every policy.
        slots: the length of a simulated episode; by default, until γ^slots is 1e-8. The last
            slot's cost stands for all later ones.
    """
    loaded = load_scenario(scenario)
    check_choice("method", method, ("auto", "exact", "simulate"))
    episodes = check_integer("episodes", episodes, 2, MAX_EPISODES)
    seed = check_integer("seed", seed, 0)
    if slots is not None:
        slots = check_integer("slots", slots, 1, MAX_SLOTS)
    for source in loaded.classes()[0]:
        check_source(source)
    controller = controller_for(policy, loaded)
    solved = isinstance(controller, CentralPolicy)
    if method == "exact" or (method == "auto" and (solved or exact.is_routine(loaded))):
        try:
            return Evaluation(exact.exact_cost(controller, loaded), 0.0, "exact", _scenario=loaded)
        except NotStationaryError as error:
            if method == "exact":
                raise ValueError(
                    f"this policy cannot be evaluated exactly, since {error}; use method='simulate'"
                ) from None
    samples = simulate_costs(controller, loaded, episodes, slots or horizon(loaded.gamma), seed)
    return Evaluation(
        float(samples.mean()), _half_width(samples), "simulate", seed, samples, loaded
    )


def paired_difference(first: Evaluation, second: Evaluation) -> tuple[float, float]:
    """Return J(first) − J(second) and half its 99% interval, which the shared luck narrows."""
    if first._scenario != second._scenario:
        raise ValueError("paired evaluations need the same scenario")
    if first.samples is None or second.samples is None:
        return first.cost - second.cost, first.half_width + second.half_width
    if (first.seed, len(first.samples)) != (second.seed, len(second.samples)):
        raise ValueError("paired evaluations need the same seed and the same number of episodes")
    return first.cost - second.cost, _half_width(first.samples - second.samples)


def has_optimum(scenario: Scenario) -> bool:
    """Whether gaps on this scenario are measured from the exact optimum."""
    return exact.is_routine(scenario) if scenario.is_single else joint_optimum.is_routine(scenario)


@lru_cache(maxsize=32)
def _reference(scenario: Scenario) -> Reference:
    if has_optimum(scenario):
        return Reference(exact.exact_cost(make_policy("optimal", scenario), scenario), "optimal")
    return Reference(lower_bound(scenario), "lower_bound")


def reference(scenario: ScenarioLike) -> Reference:
    """Return the optimal J where it takes about a minute at most, and else the lower bound."""
    return _reference(load_scenario(scenario))
