"""The reference policies. Each has Stable-Baselines3's `predict`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from isac_baselines.bound.relaxation import relax
from isac_baselines.joint.optimum import joint_optimum
from isac_baselines.paper.awip import approximate_index, whittle_index
from isac_baselines.policies.ranking import keep_top, look_up, policy_draws
from isac_baselines.solvers.limits import check_memory
from isac_baselines.solvers.single import solve
from isac_baselines.solvers.states import state_ages, state_count
from isac_baselines.solvers.truncation import KEPT_CAP, cap_of, capped
from isac_gym import IDLE, Scenario, Source, load_scenario
from isac_gym.compiled import in_threads
from isac_gym.interface import (
    AGE_LIMIT,
    ScenarioLike,
    age_caps,
    brief,
    check_ages,
    check_choice,
    check_integer,
    observation_space,
)

Modes = NDArray[np.int8]

# The error in J allowed where a source needs a cap for its table.
TOLERANCE = 1e-8


def policy_spaces(scenario: Scenario) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    """Return the observation and action spaces of the scenario's default environment."""
    modes = spaces.MultiDiscrete([4] * scenario.n_sources)
    actions = spaces.Discrete(3) if scenario.is_single else modes
    return observation_space(age_caps([scenario])), actions


def check_observation(observation: Any, scenario: Scenario) -> NDArray[np.int32]:
    """Return one observation or a batch as ages shaped (rows, N, 2). They may pass the caps."""
    limits = np.full((1, scenario.n_sources), AGE_LIMIT, dtype=np.int32)
    return check_ages("observation", observation, limits)


class Policy:
    """A reference policy for one scenario.

    Its action is 0, 1 or 2 for a single source, and a vector of modes that meets the budget
    otherwise. Ages beyond a table's cap count as the cap.
    """

    counts_slots = False
    randomised = False

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self.observation_space, self.action_space = policy_spaces(scenario)
        self._generator = np.random.default_rng(seed)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], tuple[np.ndarray, ...] | None]:
        """Return the action for one observation or a batch, and the state to pass in next.

        Only `round_robin` and `lagrangian` have a state: their count of slots, which
        `episode_start` clears. `random` and `uniform` stay random whatever `deterministic` says.
        """
        ages = check_observation(observation, self.scenario).transpose(2, 0, 1).copy()
        members = ages.shape[1]
        slot = np.zeros(members, dtype=np.int64)
        if self.counts_slots and state is not None:
            slot = np.array(state[0] if isinstance(state, tuple) and state else state).reshape(-1)
            if slot.shape != (members,) or slot.dtype != np.int64 or (slot < 0).any():
                raise ValueError(
                    f"state must be None or what predict last returned for {members} "
                    f"observations, got {brief(state)}"
                )
            if episode_start is not None:
                slot[np.broadcast_to(np.asarray(episode_start, dtype=np.bool_), members)] = 0
        stream = self._generator.integers(2**64, size=(members,), dtype=np.uint64)
        action = self._modes(ages, slot, stream).astype(np.int64)
        shape = np.shape(observation)[:-1] + (self.action_space.shape or ())
        return action.reshape(shape), (slot + 1,) if self.counts_slots else None

    def _modes(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> Modes:
        """Return the modes for checked ages (2, members, N), each member's slot and its stream."""
        raise NotImplementedError


class Tables:
    """Every class's table of modes, and of priorities, end to end: [layer, offset + row]."""

    def __init__(
        self, labels: tuple[int, ...], caps: list[int], mode: np.ndarray, priority: np.ndarray
    ) -> None:
        self.mode, self.priority = mode, priority
        self.offset = np.cumsum([0, *map(state_count, caps)])[list(labels)]
        self.caps = np.array(caps)[list(labels)]

    def read(self, table: np.ndarray, ages: np.ndarray, layer: np.ndarray) -> np.ndarray:
        """Return each member's and source's entry."""
        return look_up(table, self.offset, self.caps, layer, ages)


def _tabulate(
    scenario: Scenario, most: int, compute: Callable[[Source], tuple[np.ndarray, np.ndarray]]
) -> Tables:
    """Compute a mode and a priority by age, once for each class, on all cores."""
    classes, labels = scenario.classes()
    sources = [capped(source, scenario.gamma, TOLERANCE, most) for source in classes]
    caps = [cap_of(source) for source in sources]
    check_memory("the policy's tables", 18.0 * sum(map(state_count, caps)), "lower max_age")

    def flat(source: Source) -> list[np.ndarray]:
        return [table[state_ages(cap_of(source))] for table in compute(source)]

    mode, priority = (np.concatenate(p)[None] for p in zip(*in_threads(flat, sources), strict=True))
    return Tables(labels, caps, mode, priority)


class RankingPolicy(Policy):
    """Serves the M sources of highest priority, each in the mode that its table gives."""

    only_positive = False
    tables: Tables

    def _modes(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> Modes:
        modes = self.tables.read(self.tables.mode, ages, slot)
        priority = self._priority(ages, slot, stream)
        keep_top(priority, self.scenario.budget, self.only_positive, modes)
        return modes

    def _priority(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> np.ndarray:
        return self.tables.read(self.tables.priority, ages, slot)

    def order_matters(self, ages: np.ndarray, modes: Modes) -> bool:
        """Whether position settled a tie between sources that differ in class or in state."""
        none = np.zeros(len(modes), dtype=np.int64)
        priority, served = self._priority(ages, none, none), modes != IDLE
        tied = priority == np.where(served, priority, np.inf).min(axis=1, keepdims=True)
        split = (tied & ~served).any(axis=1)
        tied, first = tied[split], tied[split].argmax(axis=1)[:, None]
        traits = (*ages[:, split], np.broadcast_to(self.tables.offset, tied.shape))
        return any((tied & (t != np.take_along_axis(t, first, axis=1))).any() for t in traits)


class IndexPolicy(RankingPolicy):
    """Whittle's index policy; under "at_most" it skips sources whose index is not positive."""

    index: Any = staticmethod(whittle_index)

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, seed)
        self.only_positive = scenario.budget_rule == "at_most"

        def compute(source: Source) -> tuple[np.ndarray, np.ndarray]:
            table = self.index(source, scenario.gamma)
            return table.mode, table.index

        self.tables = _tabulate(scenario, KEPT_CAP, compute)


class ApproximateIndexPolicy(IndexPolicy):
    """The same with AWIP's index."""

    index = staticmethod(approximate_index)


class LagrangianPolicy(RankingPolicy):
    """Serves the sources that gain most, when later slots are charged at the bound's prices."""

    counts_slots = True

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, seed)
        self.only_positive = scenario.budget_rule == "at_most"
        relaxation = relax(scenario)
        gain, mode = relaxation.tables()
        self.tables = Tables(scenario.classes()[1], [a.cap for a in relaxation.arms], mode, gain)

    def _modes(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> Modes:
        # An age of m takes m − 1 slots, which helps when the start was old or the state was lost.
        return super()._modes(ages, np.maximum(slot, ages[0].max(axis=1) - 1), stream)


class OwnOptimumPolicy(RankingPolicy):
    """Serves a source as its three-action optimum would. With one source, that is the optimum."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, seed)

        def compute(source: Source) -> tuple[np.ndarray, np.ndarray]:
            solution = solve(source, scenario.gamma)
            return solution.action, solution.value

        self.tables = _tabulate(scenario, AGE_LIMIT if scenario.is_single else KEPT_CAP, compute)


class GreedyPolicy(OwnOptimumPolicy):
    """Serves the sources with the oldest information at the monitor, whatever their weights."""

    def _priority(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> np.ndarray:
        return ages[0].astype(np.float64)


class RoundRobinPolicy(OwnOptimumPolicy):
    """Serves the next M positions in each slot."""

    counts_slots = True

    def _priority(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> np.ndarray:
        n = self.scenario.n_sources
        wait = np.arange(n) - (slot % n * self.scenario.budget % n)[:, None]
        return (
            (wait >= 0) & (wait < self.scenario.budget) | (wait + n < self.scenario.budget)
        ) * 1.0


class RandomPolicy(OwnOptimumPolicy):
    """Serves M sources drawn uniformly."""

    randomised = True

    def _priority(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> np.ndarray:
        return policy_draws(stream, self.scenario.n_sources)


class UniformPolicy(Policy):
    """Serves M sources drawn uniformly, in modes drawn uniformly: no knowledge at all."""

    randomised = True

    def _modes(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> Modes:
        n = self.scenario.n_sources
        draws = policy_draws(stream, 2 * n)
        modes = (3 * draws[:, n:]).astype(np.int8)
        keep_top(draws[:, :n].copy(), self.scenario.budget, False, modes)
        return modes


class CentralPolicy(Policy):
    """The centralised optimum."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, seed)
        self.optimum = joint_optimum(scenario)

    def _modes(self, ages: np.ndarray, slot: np.ndarray, stream: np.ndarray) -> Modes:
        return self.optimum.modes(ages)


_POLICIES: dict[str, type[Policy]] = {
    "optimal": CentralPolicy,
    "whittle": IndexPolicy,
    "awip": ApproximateIndexPolicy,
    "lagrangian": LagrangianPolicy,
    "greedy": GreedyPolicy,
    "round_robin": RoundRobinPolicy,
    "random": RandomPolicy,
    "uniform": UniformPolicy,
}
POLICY_NAMES = tuple(_POLICIES)


def make_policy(name: str, scenario: ScenarioLike, seed: int = 0) -> Policy:
    """Return one of `POLICY_NAMES` for a scenario. `seed` drives a random policy's `predict`."""
    build = _POLICIES[check_choice("policy", name, POLICY_NAMES)]
    loaded = load_scenario(scenario)
    if name == "optimal" and loaded.is_single:
        build = OwnOptimumPolicy
    return build(loaded, check_integer("seed", seed, 0))
