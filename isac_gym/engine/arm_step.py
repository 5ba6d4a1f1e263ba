"""One slot of a batch of arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from isac_gym.engine.chance import LUCK, STRIDE, slot_key, uniform
from isac_gym.engine.jit import lean_kernel
from isac_gym.engine.laws import draw, laws_from
from isac_gym.model.arm import Arm


def arm_constants(arms: Sequence[Arm], kinds: np.ndarray) -> tuple[Any, ...]:
    """Return the first arguments of `step_arms`: the arms' tables, one below the other."""
    tables = [arm.table() for arm in arms]
    firsts = np.cumsum([0, *(table.n_rows for table in tables)]).astype(np.uint32)
    laws = laws_from(
        np.concatenate([np.diff(table.offsets) for table in tables]),
        np.concatenate([table.targets for table in tables]),
        np.concatenate([table.chances for table in tables]),
    )
    costs = np.concatenate([table.costs for table in tables])
    shown = np.concatenate([arm.states.astype(np.float32) for arm in arms])
    return firsts[kinds], costs, shown, *laws


@lean_kernel
def step_arms(
    firsts: np.ndarray,
    costs: np.ndarray,
    shown: np.ndarray,
    offsets: np.ndarray,
    keep: np.ndarray,
    outcomes: np.ndarray,
    state: np.ndarray,
    stream: np.ndarray,
    modes: np.ndarray,
    observation: np.ndarray,
    reward: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Step each member. `firsts` holds where each source's rows begin in the tables."""
    members, n = modes.shape
    n_modes, width = np.uint64(costs.shape[1]), np.uint64(shown.shape[1])
    for member in range(members):
        key, block = slot_key(stream[member], LUCK), np.uint64(member if len(firsts) > 1 else 0)
        stream[member] += STRIDE
        total = 0.0
        for i in range(n):
            row = np.uint64(firsts[block, i]) + np.uint64(state[0, member, i])
            mode = np.uint64(modes[member, i])
            cost[member, i] = paid = costs[row, mode]
            total += paid
            law = row * n_modes + mode
            state[0, member, i] = draw(offsets, keep, outcomes, law, uniform(key, i))
        reward[member] = -total / n
    for field in range(width):
        for member in range(members):
            block = np.uint64(member if len(firsts) > 1 else 0)
            for i in range(n):
                row = np.uint64(firsts[block, i]) + np.uint64(state[0, member, i])
                observation[member, np.uint64(i) * width + field] = shown[row, field]
