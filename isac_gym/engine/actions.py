"""The action spaces, and the checked way from a user's action to the modes applied."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from isac_gym.engine.budget import copy_modes, modes_from_scores, repair, scores_in_range
from isac_gym.model.dynamics import IDLE
from isac_gym.scenario import Scenario
from isac_gym.support.checks import MAX_JOINT_ACTIONS, TooLargeError, brief, check_choice, numbered

ACTION_MODES = ("modes", "scores", "discrete")
_MAX_TABLE_BYTES = 100_000_000


def count_joint_actions(n_sources: int, budget: int, at_most: bool, n_modes: int = 4) -> float:
    """Return how many joint actions are feasible; infinity where that is astronomical."""
    if n_modes == 2 and not at_most:  # To choose those served is to choose those left out.
        budget = min(budget, n_sources - budget)
    if budget > 70:
        return math.inf
    served = range(0 if at_most else budget, budget + 1)
    total = sum(math.comb(n_sources, count) * (n_modes - 1) ** count for count in served)
    return total if total < 1e300 else math.inf


@lru_cache(maxsize=8)
def joint_actions(n_sources: int, budget: int, at_most: bool, n_modes: int = 4) -> NDArray[np.int8]:
    """Return every feasible vector of modes, a row each, in lexicographic order."""
    count = count_joint_actions(n_sources, budget, at_most, n_modes)
    most = min(MAX_JOINT_ACTIONS, _MAX_TABLE_BYTES // n_sources)
    if count > most:
        size = f"{count:.3g}" if math.isfinite(count) else "over 1e19"
        raise TooLargeError(
            f"{n_sources} sources with budget {budget} have too many joint actions for "
            f"action_mode='discrete': {size}, and at most {most} are accepted; "
            "use action_mode='modes' or 'scores'"
        )
    choices = [
        tuple(zip(served, modes, strict=True))
        for size in range(0 if at_most else budget, budget + 1)
        for served in itertools.combinations(range(n_sources), size)
        for modes in itertools.product(range(n_modes - 1), repeat=size)
    ]
    # The closing pair sorts a vector that has gone idle after any that serves one more source.
    choices.sort(key=lambda choice: (*choice, (n_sources, 0)))
    table = np.full((len(choices), n_sources), n_modes - 1, dtype=np.int8)
    for row, choice in zip(table, choices, strict=True):
        for source, mode in choice:
            row[source] = mode
    table.flags.writeable = False
    return table


class ActionDecoder:
    """Checks a batch of actions and turns it into modes that meet each member's budget.

    `scenarios` holds one scenario for all members, or one for each. Besides `ACTION_MODES`,
    `action_mode` may be "single": the modes of one source, but for idling.
    """

    _idle = IDLE  # For older pickles.

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        members: int,
        action_mode: str,
        on_infeasible: str = "repair",
    ) -> None:
        self.action_mode = action_mode
        self._raises = check_choice("on_infeasible", on_infeasible, ("repair", "raise")) == "raise"
        self._members, self._n = members, scenarios[0].n_sources
        self._budget = np.resize([each.budget for each in scenarios], members)
        self._at_most = np.resize([each.budget_rule == "at_most" for each in scenarios], members)
        self.space: spaces.Space[Any]
        names = scenarios[0].modes
        self._idle, count = len(names) - 1, len(names)
        if action_mode == "single":
            self.space, self._width, self._limit = spaces.Discrete(count - 1), 1, count - 1
            self._wanted = f"an integer in {numbered(names[:-1])}"
        elif action_mode == "modes":
            self.space = spaces.MultiDiscrete([count] * self._n)
            self._width, self._limit = self._n, count
            self._wanted = f"{self._n} integers in {numbered(names)}"
        elif action_mode == "scores":
            self._width = count * self._n
            self.space = spaces.Box(-1.0, 1.0, (self._width,), dtype=np.float32)
            self._wanted = f"{self._width} scores in [-1, 1], {count} for each source"
        else:
            if len({(each.budget, each.budget_rule) for each in scenarios}) > 1:
                raise ValueError("action_mode='discrete' needs one budget and rule for all members")
            self._table = joint_actions(self._n, scenarios[0].budget, bool(self._at_most[0]), count)
            self.space, self._width = spaces.Discrete(len(self._table)), 1
            self._wanted = f"an integer in [0, {len(self._table) - 1}]"
        self._shapes: set[tuple[int, ...]] = {(members, self._width)}
        if self._width == 1:
            self._shapes.add((members,))
        if action_mode == "scores":
            self._shapes.add((members, self._n, count))
        if members == 1:
            self._shapes |= {shape[1:] for shape in self._shapes}

    def requested(self, actions: Any) -> NDArray[np.int8]:
        """Return the modes asked for, shaped (members, N). Only "modes" can break the budget."""
        try:
            array = np.asarray(actions)
        except ValueError:
            raise self._refusal(brief(actions)) from None
        if array.dtype.kind not in ("iuf" if self.action_mode == "scores" else "iu"):
            raise self._refusal(f"{brief(actions)} of type {array.dtype}")
        if array.shape not in self._shapes:
            raise self._refusal(f"shape {array.shape}")
        if self.action_mode == "discrete":
            outside = (array < 0) | (array >= len(self._table))
            if outside.any():
                raise self._refusal(array[outside][0])
            return self._table[array.reshape(-1)]
        modes = np.empty((self._members, self._n), np.int8)
        if self.action_mode == "scores":
            dtype = np.float32 if array.dtype == np.float32 else np.float64
            scores = np.ascontiguousarray(array, dtype=dtype).reshape(self._members, -1)
            if not scores_in_range(scores.ravel()):
                raise self._refusal(scores[~(np.abs(scores) <= 1)][0])
            modes_from_scores(scores, self._budget, self._at_most, modes)
        elif not copy_modes(array.astype(np.int64, copy=False).ravel(), self._limit, modes.ravel()):
            raise self._refusal(array[(array < 0) | (array >= self._limit)][0])
        return modes

    def decode(
        self, actions: Any, stream: NDArray[np.uint64], ignored: NDArray[np.bool_] | None = None
    ) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
        """Return the modes to apply, and which members needed a repair.

        The members in `ignored` are about to be reset, so their actions may break the budget.
        """
        modes = self.requested(actions)
        repaired = np.zeros(self._members, np.bool_)
        if self.action_mode == "modes":
            repair(modes, self._budget, self._at_most, stream, repaired, self._idle)
            if ignored is not None:
                repaired &= ~ignored
            if self._raises and repaired.any():
                member = int(repaired.argmax())
                served = np.count_nonzero(self.requested(actions)[member] != self._idle)
                rule = "at most" if self._at_most[member] else "exactly"
                where = f" in member {member}" if self._members > 1 else ""
                raise ValueError(
                    f"action must serve {rule} {self._budget[member]} sources (the budget), "
                    f"got {served}{where}"
                )
        return modes, repaired

    def _refusal(self, got: object) -> ValueError:
        each = f", for each of {self._members} members" if self._members > 1 else ""
        return ValueError(f"action must be {self._wanted}{each}, got {got}")
