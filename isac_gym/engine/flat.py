"""A batch as one row of all its members' sources, so that loops are long whatever N is."""

import numpy as np

from isac_gym.engine.chance import LUCK, STRIDE, mix, slot_key
from isac_gym.engine.jit import inline

# The row is stepped in runs that fit the fastest cache, by a simple loop for each part of the work.
RUN = 512
UNIT = 2.0**-53


def flat_for_all(values: np.ndarray, members: int) -> np.ndarray:
    """Return values shaped (1 or members, N) as that row."""
    return np.broadcast_to(values, (members, values.shape[1])).flatten()


@inline
def source_keys(stream: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Spend a slot of each stream, and return a key for each source with its position added.

    The keys lie in the memory of `cost`, so draw a source's luck before you write its cost.
    """
    members, n = cost.shape
    keys = cost.reshape(members * n).view(np.uint64)
    if n == 1:
        for member in range(members):
            keys[member] = slot_key(stream[member], LUCK)
    else:
        for member in range(members):
            key, own = slot_key(stream[member], LUCK), keys[member * n : (member + 1) * n]
            for i in range(n):
                own[i] = key + np.uint64(i) * STRIDE
    for member in range(members):
        stream[member] += STRIDE
    return keys


@inline
def draw_whole(keys: np.ndarray, position: int, luck: np.ndarray) -> None:
    """Fill `luck` with what `uniform` draws, in units of `UNIT`. With integers it vectorises."""
    for i in range(keys.size):
        luck[i] = mix(keys[i] + np.uint64(position) * STRIDE) >> np.uint64(11)


@inline
def mean_rewards(cost: np.ndarray, reward: np.ndarray) -> None:
    """Set each member's reward from its sources' costs."""
    members, n = cost.shape
    if n == 1:
        alone = cost.reshape(members)
        for member in range(members):
            reward[member] = -alone[member]
    else:
        for member in range(members):
            total = 0.0
            for i in range(n):
                total += cost[member, i]
            reward[member] = -total / n
