"""Kernels that look up each source's priority and mode, and serve the highest priorities."""

import numpy as np

from isac_baselines.solvers.states import row_of
from isac_gym import IDLE
from isac_gym.compiled import POLICY, kernel, serve_top, slot_key, uniform


@kernel
def look_up(
    table: np.ndarray, offset: np.ndarray, caps: np.ndarray, layer: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """Return `table[layer, offset + row]` for each member and source, clipping ages to the caps."""
    _, members, n = ages.shape
    found = np.empty((members, n), table.dtype)
    for member in range(members):
        own = table[min(layer[member], len(table) - 1)]
        for i in range(n):
            row = row_of(min(ages[0, member, i], caps[i]), min(ages[1, member, i], caps[i]))
            found[member, i] = own[np.uint64(offset[i] + row)]
    return found


@kernel
def keep_top(priority: np.ndarray, budget: int, only_positive: bool, modes: np.ndarray) -> None:
    """Set `modes` to IDLE outside each member's `budget` highest priorities."""
    work = np.empty((2, modes.shape[1]))
    for member in range(len(modes)):
        serve_top(priority[member], budget, only_positive, work, modes, member, IDLE)


@kernel
def policy_draws(stream: np.ndarray, count: int) -> np.ndarray:
    """Return `count` uniform draws for each member, independent of the sources' luck."""
    draws = np.empty((len(stream), count))
    for member in range(len(stream)):
        key = slot_key(stream[member], POLICY)
        for i in range(count):
            draws[member, i] = uniform(key, i)
    return draws
