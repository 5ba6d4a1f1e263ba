"""The exact J of a stationary joint policy, over the joint states that it can reach."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from isac_baselines.joint.iteration import iterate
from isac_baselines.joint.space import (
    JointSpace,
    count_states,
    finite_sources,
    joint_rows,
    make_space,
    mode_cost,
    next_number,
    outcomes,
)
from isac_baselines.solvers.limits import check_memory
from isac_baselines.solvers.states import state_ages
from isac_gym import IDLE, SENSE, Scenario
from isac_gym.compiled import core_count, in_threads, kernel, lean_kernel, shares
from isac_gym.interface import TooLargeError

# From a batch of ages, shaped (2, members, N), to the modes asked for.
Rule = Callable[[np.ndarray], np.ndarray]

_CHUNK = 2**16
_MAX_SOURCES = 16
# States times outcomes, up to which `method="auto"` is exact.
_ROUTINE_EDGES = 5e7
_ADVICE = "use method='simulate'"


def is_routine(scenario: Scenario) -> bool:
    """Whether exact evaluation takes seconds. The machine plays no part in this."""
    if scenario.n_sources > _MAX_SOURCES or scenario.budget > 8:
        return False
    states = count_states(finite_sources(scenario), symmetric=False)
    return states * 2**scenario.budget <= _ROUTINE_EDGES


def _repairs(scenario: Scenario, modes: list[int]) -> Iterator[tuple[list[int], float]]:
    """Yield each vector of modes that the repair can turn `modes` into, with its probability."""
    excess = sum(mode != IDLE for mode in modes) - scenario.budget
    if excess < 0 and scenario.budget_rule == "at_most":
        excess = 0
    pool = [i for i, mode in enumerate(modes) if (mode != IDLE) == (excess > 0)]
    for changed in itertools.combinations(pool, abs(excess)):
        new = IDLE if excess > 0 else SENSE
        repaired = [new if i in changed else mode for i, mode in enumerate(modes)]
        yield repaired, 1 / math.comb(len(pool), abs(excess))


class _Actions:
    """The distinct actions met so far, each with its mean cost and its outcomes after repair."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._places: dict[int, int] = {}
        self.cost: list[float] = []
        self.start = [0]
        self.achieved = bytearray()
        self.chance: list[float] = []

    def places(self, modes: np.ndarray) -> np.ndarray:
        codes = modes.astype(np.int64) @ 4 ** np.arange(modes.shape[1])
        distinct, first, which = np.unique(codes, return_index=True, return_inverse=True)
        for code, row in zip(distinct.tolist(), first, strict=True):
            if code not in self._places:
                self._places[code] = len(self.cost)
                self._add(modes[row].tolist())
        return np.array([self._places[code] for code in distinct.tolist()], np.int32)[which]

    def _add(self, modes: list[int]) -> None:
        sources, cost = self._scenario.sources, 0.0
        results: dict[bytes, float] = defaultdict(float)
        for repaired, share in _repairs(self._scenario, modes):
            cost += share * mode_cost(sources, repaired)
            for achieved, chance in outcomes(sources, repaired):
                results[achieved] += share * chance
        self.cost.append(cost)
        self.achieved += b"".join(results)
        self.chance += results.values()
        self.start.append(len(self.chance))


@lean_kernel
def _follow(
    space: JointSpace,
    rows: np.ndarray,
    action: np.ndarray,
    action_start: np.ndarray,
    achieved: np.ndarray,
    edge_start: np.ndarray,
    edges: np.ndarray,
    scratch: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write the joint number that each outcome of each state's action leads to."""
    for state in range(start, stop):
        first = action_start[action[state]]
        for k in range(edge_start[state + 1] - edge_start[state]):
            number = next_number(space, rows[state], achieved[first + k], scratch)
            edges[edge_start[state] + k] = number


@kernel
def _enrol(edges: np.ndarray, place: np.ndarray, queue: np.ndarray, known: int) -> int:
    """Replace joint numbers by places in `queue`, adding the new ones; `place` counts from 1."""
    for k in range(len(edges)):
        number = edges[k]
        if place[number] == 0:
            queue[known] = number
            known += 1
            place[number] = known
        edges[k] = place[number] - 1
    return known


@kernel
def _backup(
    gamma: float,
    cost: np.ndarray,
    first_chance: np.ndarray,
    chance: np.ndarray,
    edge_start: np.ndarray,
    edges: np.ndarray,
    value: np.ndarray,
    updated: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for state in range(start, stop):
        total, shift = 0.0, first_chance[state] - edge_start[state]
        for k in range(edge_start[state], edge_start[state + 1]):
            total += chance[k + shift] * value[edges[k]]
        updated[state] = cost[state] + gamma * total
        low, high = (
            min(low, updated[state] - value[state]),
            max(high, updated[state] - value[state]),
        )
    return low, high


def joint_cost(scenario: Scenario, rule: Rule, symmetric: bool = False) -> float:
    """Return the exact J of `rule`, averaging over the repair of actions that break the budget.

    With `symmetric`, equal sources are sorted by state, which is right only for a rule that treats
    them alike.
    """
    sources, n = finite_sources(scenario), scenario.n_sources
    states = count_states(sources, symmetric)
    if states >= 2**31 or n > _MAX_SOURCES:
        count = f"{states:.3g}" if states < math.inf else "over 1e86"
        raise TooLargeError(
            f"exact evaluation is too large for memory: it accepts {_MAX_SOURCES} sources and "
            f"2.1e9 joint states, and there are {n} and {count}; {_ADVICE}"
        )
    check_memory(f"exact evaluation over {states:.3g} joint states", 8 * states, _ADVICE)
    space, actions = make_space(sources, symmetric), _Actions(scenario)
    place, queue = np.zeros((2, math.prod(space.sizes.tolist())), np.uint32)
    place[0], known, done, edge_count = 1, 1, 0, 0
    ages_of_row = np.array(state_ages(int(space.caps.max())), dtype=np.int32)
    weights = np.array([source.weight for source in sources])
    parts = []
    while done < known:
        rows = joint_rows(space, queue[done : min(known, done + _CHUNK)])
        ages = np.ascontiguousarray(ages_of_row[:, rows])
        action = actions.places(rule(ages))
        action_start = np.array(actions.start)
        counts = np.diff(action_start)[action]
        edge_start = np.concatenate([[0], np.cumsum(counts)])
        edge_count += edge_start[-1]
        # What is held so far is copied once more below, beside two tables of values.
        check_memory("exact evaluation of this policy", 4 * edge_count + 48 * known, _ADVICE)
        edges = np.empty(edge_start[-1], np.uint32)
        achieved = np.frombuffer(bytes(actions.achieved), np.int8).reshape(-1, n)
        follow = partial(_follow, space, rows, action, action_start, achieved, edge_start, edges)
        in_threads(
            lambda part, follow=follow: follow(np.empty(n, np.int64), *part),  # type: ignore[misc]
            shares(len(rows), core_count()),
        )
        known, done = _enrol(edges, place, queue, known), done + len(rows)
        cost = (ages[0] * weights).sum(axis=1) + np.array(actions.cost)[action]
        parts.append((cost, action_start[action], counts, edges))
    del place, queue
    cost, first_chance, counts, edges = (np.concatenate(part) for part in zip(*parts, strict=True))
    del parts
    edge_start = np.concatenate([[0], np.cumsum(counts)])
    chance = np.array(actions.chance)
    backup = partial(_backup, scenario.gamma, cost, first_chance, chance, edge_start, edges)
    return iterate(backup, known, known, scenario.gamma)[1] / n
