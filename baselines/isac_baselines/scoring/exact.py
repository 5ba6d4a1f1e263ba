"""The exact J of a policy, by the cheapest route that its structure allows."""

import math

import numpy as np

from isac_baselines.joint import evaluation as joint_evaluation
from isac_baselines.policies.reference import (
    TOLERANCE,
    CentralPolicy,
    LagrangianPolicy,
    Policy,
    RandomPolicy,
    RankingPolicy,
    RoundRobinPolicy,
    UniformPolicy,
)
from isac_baselines.scoring.controllers import Controller, ForeignPolicy, NotStationaryError
from isac_baselines.scoring.simulation import horizon, slot_weights
from isac_baselines.solvers.ages import AgeModel, age_model, blank_values, policy_iteration
from isac_baselines.solvers.limits import MAX_SOLVE_CAP, check_memory
from isac_baselines.solvers.states import state_ages, successors
from isac_baselines.solvers.truncation import cap_of, capped, solver_cap
from isac_gym import IDLE, SENSE, Scenario, Source
from isac_gym.compiled import in_threads, kernel
from isac_gym.interface import slot_cost

_CHUNK = 2**16


class _OrderMattersError(Exception):
    """Equal sources cannot be merged after all."""


def is_routine(scenario: Scenario) -> bool:
    """Whether the state space is small enough for `method="auto"` to be exact."""
    if scenario.is_single:
        return cap_of(capped(scenario.sources[0], scenario.gamma, TOLERANCE)) <= MAX_SOLVE_CAP
    return joint_evaluation.is_routine(scenario)


def _arm(source: Source, gamma: float) -> AgeModel:
    finite = capped(source, gamma, TOLERANCE)
    cap = solver_cap(finite, gamma, TOLERANCE, MAX_SOLVE_CAP, "exact evaluation")
    check_memory(f"exact evaluation at a cap of {cap}", 50 * cap**2, "use method='simulate'")
    return age_model(source, gamma, cap)


def requested_modes(controller: Controller, ages: np.ndarray, slot: int = 0) -> np.ndarray:
    """Return the modes that a deterministic controller asks for at these ages."""
    if isinstance(controller, ForeignPolicy):
        return controller.requested(ages)
    members = ages.shape[1]
    return controller._modes(ages, np.full(members, slot), np.zeros(members, np.uint64))


def single_actions(controller: Controller, cap: int, slot: int = 0) -> np.ndarray:
    """Return a single-source controller's action for each row; the repair of idling is sensing."""
    ages = np.array(state_ages(cap), dtype=np.int32)[..., None]
    chunks = (ages[:, start : start + _CHUNK].copy() for start in range(0, ages.shape[1], _CHUNK))
    modes = np.concatenate([requested_modes(controller, chunk, slot) for chunk in chunks])[:, 0]
    return np.where(modes == IDLE, SENSE, modes).astype(np.int8)


def _single_cost(controller: Controller, scenario: Scenario) -> float:
    arm = _arm(scenario.sources[0], scenario.gamma)
    policy, value = np.zeros((arm.cap + 1, arm.cap + 1), np.int8), blank_values(arm.cap)
    policy[state_ages(arm.cap)] = single_actions(controller, arm.cap)
    policy_iteration(arm, policy, value, 0)
    return (1 - arm.gamma) * float(value[1, 1])


@kernel
def _propagate(
    arm: AgeModel,
    following: np.ndarray,
    monitor_age: np.ndarray,
    mode_chance: np.ndarray,
    served: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Return the J of a source served in slot k with chance `served[k]`, whatever its state.

    `mode_chance[layer, row, mode]` gives the mode; the last layer holds for all later slots.
    """
    size = len(following)
    mass, later, total = np.zeros(size), np.zeros(size), 0.0
    mass[0] = 1.0
    for slot in range(len(weights)):
        layer = min(slot, len(mode_chance) - 1)
        for row in range(min(size, (slot + 1) * (slot + 2) // 2)):
            lost, mass[row] = mass[row], 0.0
            if lost < 1e-30:
                continue
            here, spent = lost, 0.0
            for mode in range(3):
                chance = served[slot] * mode_chance[layer, row, mode]
                spent += chance * arm.cost[mode]
                won = here * chance * arm.success[mode]
                later[following[row, mode]] += won
                lost -= won
            later[following[row, IDLE]] += lost
            total += weights[slot] * here * slot_cost(monitor_age[row], arm.weight, spent)
        mass, later = later, mass
    return total


def _independent_cost(policy: Policy, scenario: Scenario) -> float:
    """Return J where the schedule ignores the state, so that each source moves on its own."""
    n, budget = scenario.n_sources, scenario.budget
    weights = slot_weights(scenario.gamma, horizon(scenario.gamma, 1e-13))
    turns = isinstance(policy, RoundRobinPolicy)
    labels = scenario.classes()[1]
    # Equal sources have equal costs, unless they take turns.
    _, positions, counts = np.unique(
        range(n) if turns else labels, return_index=True, return_counts=True
    )

    def cost(position: int) -> float:
        arm = _arm(scenario.sources[position], scenario.gamma)
        m, b = state_ages(arm.cap)
        if isinstance(policy, LagrangianPolicy):
            layers = range(len(policy.tables.mode))
            mode_chance = np.eye(3)[np.array([single_actions(policy, arm.cap, k) for k in layers])]
        elif isinstance(policy, RankingPolicy):
            cap = policy.tables.caps[position]
            own_m, own_b = np.minimum(m, cap), np.minimum(b, cap)
            rows = policy.tables.offset[position] + own_m * (own_m - 1) // 2 + own_b - 1
            mode_chance = np.eye(3)[policy.tables.mode[:, rows]]
        else:
            mode_chance = np.full((1, len(m), 3), 1 / 3)
        served = np.full(len(weights), budget / n)
        if turns:
            served = 1.0 * ((position - np.arange(len(weights)) * budget) % n < budget)
        return _propagate(arm, successors(arm.cap), m, mode_chance, served, weights)

    return math.fsum(counts * np.array(in_threads(cost, positions.tolist()))) / n


def _ranking_cost(policy: RankingPolicy, scenario: Scenario) -> float:
    """Merge equal sources if the policy treats them alike in every state that it reaches."""

    def alike(ages: np.ndarray) -> np.ndarray:
        modes = requested_modes(policy, ages)
        if policy.order_matters(ages, modes):
            raise _OrderMattersError
        return modes

    try:
        return joint_evaluation.joint_cost(scenario, alike, symmetric=True)
    except _OrderMattersError:
        return joint_evaluation.joint_cost(scenario, lambda ages: requested_modes(policy, ages))


def exact_cost(controller: Controller, scenario: Scenario) -> float:
    """Return the exact J, or raise `NotStationaryError` or `TooLargeError`."""
    if isinstance(controller, CentralPolicy):
        return controller.optimum.cost
    if isinstance(controller, LagrangianPolicy):
        if not scenario.is_single:
            raise NotStationaryError("its prices change from slot to slot")
        return _independent_cost(controller, scenario)
    if scenario.is_single and not isinstance(controller, UniformPolicy):
        return _single_cost(controller, scenario)
    if isinstance(controller, RandomPolicy | RoundRobinPolicy | UniformPolicy):
        return _independent_cost(controller, scenario)
    if isinstance(controller, RankingPolicy):
        return _ranking_cost(controller, scenario)
    return joint_evaluation.joint_cost(scenario, lambda ages: requested_modes(controller, ages))
