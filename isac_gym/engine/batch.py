"""The state of many independent copies of a problem, under every environment and the simulator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.layout import age_caps
from isac_gym.engine.step_kernel import step_members, step_sources
from isac_gym.scenario import Scenario
from isac_gym.support.checks import MAX_BATCH_SOURCES, TooLargeError


class Slot(NamedTuple):
    """What one slot gave, in new arrays whose first axis is the member."""

    observation: NDArray[np.float32]
    reward: NDArray[np.float64]
    cost: NDArray[np.float64]
    success: NDArray[np.bool_]


def as_observations(ages: NDArray[np.int32]) -> NDArray[np.float32]:
    """Turn ages shaped (2, members, N) into new observations shaped (members, 2N)."""
    observations = np.empty((ages.shape[1], 2 * ages.shape[2]), np.float32)
    observations[:, 0::2], observations[:, 1::2] = ages
    return observations


class Batch:
    """Ages and random streams of `members` copies, under one scenario or one each.

    Attributes:
        ages: shaped (2, members, N); the monitor's ages, then the station's.
        stream: each member's random stream; see `isac_gym.chance`.
        caps: the highest ages, shaped (scenarios, N).
    """

    def __init__(self, scenarios: Sequence[Scenario], members: int) -> None:
        n = scenarios[0].n_sources
        if len(scenarios) not in (1, members):
            raise ValueError(
                f"scenario must be one scenario or a list of num_envs = {members}, "
                f"got a list of {len(scenarios)}"
            )
        if sizes := {each.n_sources for each in scenarios} - {n}:
            raise ValueError(
                f"the scenarios of a batch need equal numbers of sources, got {n} and {min(sizes)}"
            )
        if members * n > MAX_BATCH_SOURCES:
            raise TooLargeError(
                f"num_envs × n_sources must be at most {MAX_BATCH_SOURCES}, got {members} × {n}"
            )
        self.members, self.n_sources = members, n
        self.ages = np.ones((2, members, n), dtype=np.int32)
        self.stream = np.zeros(members, dtype=np.uint64)
        self.caps = caps = age_caps(scenarios)
        rows = [[(*s.success, *s.cost, s.weight) for s in each.sources] for each in scenarios]
        parameters = np.array(rows)
        if n == 1:  # `step_members` sees the members as the sources of one row.
            parameters = np.resize(parameters, (1, members, parameters.shape[-1]))
            caps = np.resize(caps, (1, members))
        self._constants = (np.ascontiguousarray(parameters.transpose(0, 2, 1)), caps)

    @property
    def state(self) -> NDArray[np.int32]:
        """What a policy may see, as `Layout` describes it. It changes with each step."""
        return self.ages

    def restart(self) -> None:
        """Put every member at the start, by the luck of its stream where that is random."""
        self.ages[:] = 1

    def place(self, ages: NDArray[np.int32], where: Any = slice(None)) -> None:
        """Set the members in `where` from checked `ages`, shaped (1 or members, N, 2)."""
        chosen = ages if len(ages) == 1 else ages[where]
        self.ages[:, where] = chosen.transpose(2, 0, 1)

    def observe(self) -> NDArray[np.float32]:
        """Return the ages as new observations, shaped (members, 2N)."""
        return as_observations(self.ages)

    def step(self, modes: NDArray[np.int8]) -> Slot:
        """Apply `modes`, shaped (members, N), which must already meet the budget."""
        shape = (self.members, self.n_sources)
        if modes.shape != shape:
            raise ValueError(f"modes must have shape {shape}, got {modes.shape}")
        slot = Slot(
            np.empty((self.members, 2 * self.n_sources), np.float32),
            np.empty(self.members),
            np.empty(shape),
            np.empty(shape, np.bool_),
        )
        step = step_members if self.n_sources == 1 else step_sources
        step(*self._constants, self.ages, self.stream, modes, *slot)
        return slot
