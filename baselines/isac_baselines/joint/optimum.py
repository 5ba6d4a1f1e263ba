"""The centralised optimum of several sources: whether it can be had, and by which method."""

import math
from functools import lru_cache
from typing import Protocol

import numpy as np

from isac_baselines.joint import contraction, patterns, product
from isac_baselines.joint.contraction import IteratedOptimum, Size
from isac_baselines.joint.iteration import Problem, UnsettledError, discounted, long_run
from isac_baselines.joint.moves import Joint
from isac_baselines.joint.sources import (
    finite_sources,
    has_fixed_chances,
    is_solvable,
    joint_states,
    most_moves,
    rows_of,
    shapes_of,
)
from isac_baselines.joint.space import MAX_STATES, Groups, groups_of, in_words
from isac_baselines.solvers.limits import check_memory
from isac_baselines.solvers.rows import row_count
from isac_gym import Scenario
from isac_gym.compiled import count_joint_actions, joint_actions
from isac_gym.interface import MAX_JOINT_ACTIONS, TooLargeError

# Pairs of a joint action and an outcome; and all products in one round.
_MAX_TERMS, _MAX_ROUND_WORK = 2e6, 1e12
# Up to this much work in all, which is about a minute, gaps are measured from the optimum.
_ROUTINE_WORK, _ROUTINE_MEMORY = 5e11, 2e9
# A product in `contraction` takes as long as this many in `patterns`, which are the unit of work.
_CONTRACTED = 3
# The moves of one joint table: up to the first it is the quicker way, and to the second a way out.
_SMALL_TABLE, _LARGE_TABLE = 3e5, 3e7
_ADVICE = "use fewer sources or a lower max_age, or compare with lower_bound()"


class CentralOptimum(Protocol):
    """The optimal J and the optimal policy."""

    @property
    def cost(self) -> float:
        """The optimal J."""

    def modes(self, state: np.ndarray, /) -> np.ndarray:
        """Return the optimal modes (members, N) for a checked state (parts, members, N)."""


class _Method:
    """How a scenario is solved, and what that takes. It builds nothing of the joint size."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, (self.sources, labels) = scenario, finite_sources(scenario)
        n, budget = scenario.n_sources, scenario.budget
        self.rule = budget, scenario.budget_rule == "at_most", len(scenario.modes)
        self.actions = count_joint_actions(n, *self.rule)
        self.fixed = all(map(has_fixed_chances, self.sources))
        most = min(MAX_JOINT_ACTIONS, 1e8 / n)
        self.few = self.actions <= most
        self.shapes, self.groups = shapes_of(self.sources), groups_of(labels, n)
        if self.fixed:
            terms = self.actions * 2.0 ** min(budget, 64)
            self.few = count_joint_actions(n, budget, True) <= most and terms <= _MAX_TERMS
            work = joint_states(self.shapes, self.groups) * max(terms, 50)
            self.size = Size(0, work, patterns.memory_of(self.sources, self.groups, budget))
        else:
            # Merging equal sources saves states, but a group's own table grows with its members.
            options = [groups_of(labels, members) for members in (1, 2, 3, 4, n) if self.few]
            self.groups = min(options or [self.groups], key=self._effort)
            self.size = self._contracted(self.groups)
        self.states = joint_states(self.shapes, self.groups)

    def _contracted(self, groups: Groups) -> Size:
        if not self.few:
            return Size(math.inf, math.inf, 16 * joint_states(self.shapes, groups))
        size = contraction.size_of(self.shapes, groups, *self.rule)
        return Size(_CONTRACTED * size.setup, _CONTRACTED * size.round, size.memory)

    def _effort(self, groups: Groups) -> tuple[bool, float]:
        size = self._contracted(groups)
        return size.memory >= _ROUTINE_MEMORY, self.work(size)

    def work(self, size: Size) -> float:
        """Return the work in all, for a chain that mixes slowly."""
        gamma = self.scenario.gamma
        return size.setup + size.round * (min(-25 / math.log(gamma), 2000) if gamma < 1 else 2000)

    def table_moves(self) -> float:
        """Return the moves of the joint problem as one table, with every row and no merging."""
        if self.actions > product.MAX_ACTIONS:
            return math.inf
        shapes = [
            shape._replace(rows=row_count(source))
            for shape, source in zip(self.shapes, self.sources, strict=True)
        ]
        apart = [[position] for position in range(len(shapes))]
        return joint_states(shapes, apart) * self.actions * most_moves(shapes, apart, self.rule[0])

    def check(self) -> None:
        """Refuse a problem that is too large."""
        what = f"the centralised optimum over {in_words(self.states)} joint states"
        check_memory(what, self.size.memory, _ADVICE)
        work = max(self.size.round, self.size.setup / 100)
        if not self.few or work > _MAX_ROUND_WORK or self.states >= MAX_STATES:
            raise TooLargeError(
                f"{what} is too large: it has {in_words(self.actions)} joint actions for each "
                f"state; {_ADVICE}"
            )

    def _iterate(self, problem: Problem) -> tuple[np.ndarray, float]:
        if self.scenario.gamma < 1:
            value, total = discounted(problem, self.scenario.gamma)
        else:
            patience = 1 if self.table_moves() <= _LARGE_TABLE else 10
            rounds = min(max(patience * _ROUTINE_WORK / self.size.round, 4000), patience * 1e5)
            value, total = long_run(problem, int(rounds), leaps=True)
        return value, total / self.scenario.n_sources

    def iterated(self, actions: np.ndarray) -> CentralOptimum:
        """Solve by value iteration."""
        gamma, budget = self.scenario.gamma, self.scenario.budget
        if self.fixed:
            problem, space, choices = patterns.bellman(
                self.sources, self.groups, actions, budget, gamma
            )
            value, cost = self._iterate(problem)
            return patterns.JointOptimum(cost, gamma, space, choices, value)
        joint, rows = Joint(self.sources, self.groups, budget), rows_of(self.scenario, self.sources)
        value, cost = self._iterate(contraction.bellman(joint, actions, gamma))
        return IteratedOptimum(cost, gamma, joint, rows, actions, value)


@lru_cache(maxsize=32)
def is_routine(scenario: Scenario) -> bool:
    """Whether the optimum is cheap enough to be the reference. The machine plays no part."""
    if not is_solvable(scenario):
        return False
    method = _Method(scenario)
    size = method.size
    return method.few and method.work(size) <= _ROUTINE_WORK and size.memory < _ROUTINE_MEMORY


@lru_cache(maxsize=1)
def joint_optimum(scenario: Scenario) -> CentralOptimum:
    """Solve the centralised dynamic program, or say at once that it is too large."""
    method = _Method(scenario)
    method.check()
    actions = joint_actions(scenario.n_sources, *method.rule).copy()
    alone = scenario.n_sources == 1 and (scenario.gamma == 1 or not method.fixed)
    if not alone and (scenario.gamma < 1 or method.table_moves() > _SMALL_TABLE):
        try:
            return method.iterated(actions)
        except UnsettledError:
            if method.table_moves() > _LARGE_TABLE:
                raise TooLargeError(
                    f"the centralised optimum over {in_words(method.states)} joint states is too "
                    f"large for sources that mix so slowly at gamma=1; {_ADVICE}"
                ) from None
    rows = rows_of(scenario, method.sources)
    return product.tabulate(method.sources, rows, actions, scenario.gamma)
