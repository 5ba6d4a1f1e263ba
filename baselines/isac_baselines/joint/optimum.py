"""The centralised optimum of several sources, by value iteration over their joint states."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from isac_baselines.joint.iteration import iterate
from isac_baselines.joint.space import (
    JointSpace,
    count_states,
    finite_sources,
    group_rows,
    groups_of,
    make_space,
    mode_cost,
    next_group_number,
    next_number,
    outcomes,
)
from isac_baselines.solvers.limits import MAX_ITERATED_GAMMA, check_memory
from isac_baselines.solvers.states import row_of, state_ages
from isac_gym import Scenario
from isac_gym.compiled import count_joint_actions, joint_actions, kernel
from isac_gym.interface import MAX_JOINT_ACTIONS, TooLargeError

_BLOCK = 128
# Pairs of a joint action and an outcome; and those times the states, for one round.
_MAX_TERMS, _MAX_ROUND_WORK = 2e6, 1e12
# Up to this much work in all, which is about a minute, gaps are measured from the optimum.
_ROUTINE_WORK = 5e11
_ADVICE = "use fewer sources or a lower max_age, or compare with lower_bound()"


class Choices(NamedTuple):
    """Joint actions. Action a leads to `patterns[pattern[k]]` for k in `start[a]:start[a+1]`."""

    modes: np.ndarray
    cost: np.ndarray
    start: np.ndarray
    pattern: np.ndarray
    chance: np.ndarray
    patterns: np.ndarray  # Every vector of achieved modes


@dataclass(frozen=True, eq=False)
class JointOptimum:
    """The optimal J, and the values, up to a constant, from which the optimal actions follow."""

    cost: float
    gamma: float
    space: JointSpace
    choices: Choices
    value: np.ndarray

    def modes(self, ages: np.ndarray) -> np.ndarray:
        """Return the optimal modes for a batch of ages, shaped (2, members, N)."""
        best = _best_actions(self.space, self.choices, self.value, self.gamma, ages, self.cost)
        return self.choices.modes[best]


def _sizes(scenario: Scenario) -> tuple[float, float, float]:
    """Return the numbers of joint states, of patterns of achieved modes, and of terms."""
    n, budget = scenario.n_sources, scenario.budget
    actions = count_joint_actions(n, budget, scenario.budget_rule == "at_most")
    states = count_states(finite_sources(scenario), symmetric=True)
    return states, count_joint_actions(n, budget, True), actions * 2.0 ** min(budget, 64)


def _memory(scenario: Scenario) -> float:
    """Return the bytes for two value tables and each group's table of next numbers."""
    sources, (states, patterns, _) = finite_sources(scenario), _sizes(scenario)
    if states == math.inf:
        return states
    tables = 0.0
    for group in groups_of(sources, symmetric=True):
        own = count_joint_actions(len(group), min(len(group), scenario.budget), True)
        tables += count_states([sources[i] for i in group], True) * (8 * own + 16)
    return 16 * states + tables + 8 * _BLOCK * patterns


def is_routine(scenario: Scenario) -> bool:
    """Whether the optimum is cheap enough to be the reference. The machine plays no part."""
    states, patterns, terms = _sizes(scenario)
    rounds = min(-25 / math.log(scenario.gamma), 2000)
    small = patterns <= min(MAX_JOINT_ACTIONS, 1e8 / scenario.n_sources) and terms <= _MAX_TERMS
    small = small and scenario.gamma <= MAX_ITERATED_GAMMA
    return small and states * max(terms, 50) * rounds <= _ROUTINE_WORK and _memory(scenario) < 2e9


def _check_size(scenario: Scenario) -> None:
    states, patterns, terms = _sizes(scenario)
    count = f"{states:.3g}" if states < math.inf else "over 1e86"
    what = f"the centralised optimum over {count} joint states"
    check_memory(what, _memory(scenario), _ADVICE)
    few = patterns <= min(MAX_JOINT_ACTIONS, 1e8 / scenario.n_sources) and terms <= _MAX_TERMS
    if not few or states * terms > _MAX_ROUND_WORK or states >= 2**31:
        raise TooLargeError(
            f"{what} is too large: it has {terms:.3g} joint actions and outcomes for each state; "
            + _ADVICE
        )


def _choices(scenario: Scenario) -> Choices:
    n, budget = scenario.n_sources, scenario.budget
    modes = joint_actions(n, budget, scenario.budget_rule == "at_most").copy()
    patterns = joint_actions(n, budget, True).copy()
    place = {pattern.tobytes(): i for i, pattern in enumerate(patterns)}
    results = [list(outcomes(scenario.sources, action)) for action in modes.tolist()]
    return Choices(
        modes=modes,
        cost=np.array([float(mode_cost(scenario.sources, action)) for action in modes.tolist()]),
        start=np.cumsum([0, *map(len, results)]),
        pattern=np.array([place[achieved] for result in results for achieved, _ in result]),
        chance=np.array([chance for result in results for _, chance in result]),
        patterns=patterns,
    )


@kernel
def _group_tables(
    space: JointSpace, group: int, patterns: np.ndarray, age_cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a group's next number for each pattern and number, and each number's cost of age."""
    size, n = space.sizes[group], len(space.order)
    following, cost = np.empty((len(patterns), size), np.uint32), np.zeros(size)
    rows, scratch = np.zeros(n, np.int64), np.empty(n, np.int64)
    for number in range(size):
        group_rows(space, group, number, rows)
        for place in range(space.start[group], space.start[group + 1]):
            cost[number] += age_cost[rows[space.order[place]]]
        for i in range(len(patterns)):
            following[i, number] = next_group_number(space, group, rows, patterns[i], scratch)
    return following, cost


@kernel
def _backup(
    choices: Choices,
    gamma: float,
    sizes: np.ndarray,
    following: np.ndarray,
    table_start: np.ndarray,
    age_cost: np.ndarray,
    value: np.ndarray,
    updated: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Back up blocks of states that differ only in the last group's number.

    Each pattern's next values are gathered once for a block; every action is then a few
    vectorised passes over them. `table_start[g, p]` locates group g's next numbers for pattern p.
    """
    last, patterns = len(sizes) - 1, len(choices.patterns)
    width = sizes[last]
    blocks = (width + _BLOCK - 1) // _BLOCK
    gathered, base = np.empty((patterns, _BLOCK)), np.empty(patterns, np.int64)
    best, total = np.empty(_BLOCK), np.empty(_BLOCK)
    cost_start = np.cumsum(sizes) - sizes
    low, high = np.inf, -np.inf
    for unit in range(start, stop):
        outer, first = unit // blocks, unit % blocks * _BLOCK
        count = min(_BLOCK, width - first)
        base[:] = 0
        rest, stride, outer_cost = outer, width, 0.0
        for group in range(last - 1, -1, -1):
            number = rest % sizes[group]
            outer_cost += age_cost[cost_start[group] + number]
            for p in range(patterns):
                base[p] += stride * np.int64(following[table_start[group, p] + number])
            rest, stride = rest // sizes[group], stride * sizes[group]
        for p in range(patterns):
            table, origin = np.uint64(table_start[last, p] + first), np.uint64(base[p])
            for i in range(count):
                gathered[p, i] = value[origin + following[table + np.uint64(i)]]
        best[:] = np.inf
        for action in range(len(choices.cost)):
            total[:] = choices.cost[action]
            for k in range(choices.start[action], choices.start[action + 1]):
                p, weight = choices.pattern[k], gamma * choices.chance[k]
                for i in range(count):
                    total[i] += weight * gathered[p, i]
            for i in range(count):
                best[i] = total[i] if total[i] < best[i] else best[i]
        for i in range(count):
            state = outer * width + first + i
            updated[state] = best[i] + outer_cost + age_cost[cost_start[last] + first + i]
            change = updated[state] - value[state]
            low, high = min(low, change), max(high, change)
    return low, high


@kernel
def _best_actions(
    space: JointSpace,
    choices: Choices,
    value: np.ndarray,
    gamma: float,
    ages: np.ndarray,
    scale: float,
) -> np.ndarray:
    _, members, n = ages.shape
    best = np.zeros(members, np.int64)
    rows, scratch = np.empty(n, np.int64), np.empty(n, np.int64)
    gathered = np.empty(len(choices.patterns))
    for member in range(members):
        for i in range(n):
            cap = space.caps[i]
            rows[i] = row_of(min(ages[0, member, i], cap), min(ages[1, member, i], cap))
        for p in range(len(gathered)):
            gathered[p] = value[next_number(space, rows, choices.patterns[p], scratch)]
        lowest = np.inf
        for action in range(len(choices.cost)):
            total = choices.cost[action]
            for k in range(choices.start[action], choices.start[action + 1]):
                total += gamma * choices.chance[k] * gathered[choices.pattern[k]]
            if total < lowest - 1e-12 * scale:  # A tie stays with the lowest modes and positions.
                lowest, best[member] = total, action
    return best


@lru_cache(maxsize=1)
def joint_optimum(scenario: Scenario) -> JointOptimum:
    """Solve the centralised dynamic program, or say at once that it is too large."""
    _check_size(scenario)
    sources = finite_sources(scenario)
    space, choices = make_space(sources, symmetric=True), _choices(scenario)
    tables, costs, table_start, filled = [], [], [], 0
    for group, size in enumerate(space.sizes):
        members = space.order[space.start[group] : space.start[group + 1]]
        _, distinct, which = np.unique(
            choices.patterns[:, members], axis=0, return_index=True, return_inverse=True
        )
        age_cost = sources[members[0]].weight * state_ages(int(space.caps[members[0]]))[0]
        table, cost = _group_tables(space, group, choices.patterns[distinct], age_cost)
        tables.append(table.ravel())
        costs.append(cost)
        table_start.append(filled + size * which.ravel())
        filled += table.size
    backup = partial(
        _backup,
        choices,
        scenario.gamma,
        space.sizes,
        np.concatenate(tables),
        np.array(table_start),
        np.concatenate(costs),
    )
    states, width = math.prod(space.sizes.tolist()), int(space.sizes[-1])
    units = states // width * math.ceil(width / _BLOCK)
    value, total = iterate(backup, states, units, scenario.gamma)
    return JointOptimum(total / scenario.n_sources, scenario.gamma, space, choices, value)
