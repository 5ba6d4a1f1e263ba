"""The joint states of several capped sources, numbered so that equal sources may swap places.

Sources form groups. A group's state is the multiset of its members' rows, numbered by the
combinatorial number system; the joint number is mixed-radix over the groups, the last one fastest.
With a group for each source, this is the plain product space.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from isac_baselines.solvers.states import state_count, successors
from isac_baselines.solvers.truncation import cap_of, capped
from isac_gym import IDLE, Scenario, Source
from isac_gym.compiled import inline, kernel

# The error in J allowed where a joint problem's sources need a cap.
TOLERANCE = 1e-7


class JointSpace(NamedTuple):
    """The numbering, for kernels. Group g holds the sources `order[start[g]:start[g+1]]`."""

    order: np.ndarray
    start: np.ndarray
    sizes: np.ndarray
    binomial: np.ndarray  # [place in the group, row]: that row's share of the group's number
    following: np.ndarray  # [source's offset + row, achieved mode]: the next row
    offset: np.ndarray
    caps: np.ndarray


def finite_sources(scenario: Scenario) -> list[Source]:
    """Return the scenario's sources, each with a cap that a joint solver can use."""
    classes, labels = scenario.classes()
    finite = [capped(source, scenario.gamma, TOLERANCE) for source in classes]
    return [finite[label] for label in labels]


def groups_of(sources: Sequence[Source], symmetric: bool) -> list[list[int]]:
    """Return the positions in each group: of equal sources if `symmetric`, else one apiece."""
    groups: dict[object, list[int]] = {}
    for position, source in enumerate(sources):
        groups.setdefault(source if symmetric else position, []).append(position)
    return list(groups.values())


def count_states(sources: Sequence[Source], symmetric: bool) -> float:
    """Return the number of joint states; infinity where that is astronomical."""
    logarithm = 0.0
    for group in groups_of(sources, symmetric):
        rows, members = state_count(cap_of(sources[group[0]])), len(group)
        logarithm += sum(math.log((rows + place) / (place + 1)) for place in range(members))
        if logarithm > 200:
            return math.inf
    return math.exp(logarithm)


def make_space(sources: Sequence[Source], symmetric: bool) -> JointSpace:
    """Build the numbering, once `count_states` has shown that it fits."""
    caps = np.array([cap_of(source) for source in sources])
    rows = [state_count(int(cap)) for cap in caps]

    def size(group: list[int]) -> int:
        return math.comb(rows[group[0]] + len(group) - 1, len(group))

    groups = sorted(groups_of(sources, symmetric), key=size)
    binomial = np.zeros((max(map(len, groups)), max(rows)), dtype=np.int64)
    binomial[0] = np.arange(max(rows))
    for place in range(1, len(binomial)):
        used = max(rows[group[0]] for group in groups if len(group) > place)
        binomial[place, :used] = np.cumsum(binomial[place - 1, :used])
    return JointSpace(
        order=np.concatenate(groups),
        start=np.cumsum([0, *map(len, groups)]),
        sizes=np.array([size(group) for group in groups]),
        binomial=binomial,
        following=np.concatenate([successors(int(cap)) for cap in caps]),
        offset=np.cumsum([0, *rows[:-1]]),
        caps=caps,
    )


def outcomes(sources: Sequence[Source], modes: Sequence[int]) -> Iterator[tuple[bytes, float]]:
    """Yield each possible vector of achieved modes, as bytes, with its probability."""
    served = [position for position, mode in enumerate(modes) if mode != IDLE]
    for wins in itertools.product((True, False), repeat=len(served)):
        achieved, chance = bytearray(modes), 1.0
        for position, won in zip(served, wins, strict=True):
            success = sources[position].success[modes[position]]
            chance *= success if won else 1 - success
            if not won:
                achieved[position] = IDLE
        if chance > 0:
            yield bytes(achieved), chance


def mode_cost(sources: Sequence[Source], modes: Sequence[int]) -> float:
    """Return the summed cost of a vector of modes."""
    return sum(s.cost[mode] for s, mode in zip(sources, modes, strict=True) if mode != IDLE)


@inline
def next_group_number(
    space: JointSpace, group: int, rows: np.ndarray, achieved: np.ndarray, scratch: np.ndarray
) -> int:
    """Return a group's number after its sources, now in `rows`, achieved these modes."""
    first, count = space.start[group], space.start[group + 1] - space.start[group]
    for place in range(count):
        source = space.order[first + place]
        row = space.following[space.offset[source] + rows[source], achieved[source]]
        slot = place
        while slot > 0 and scratch[slot - 1] > row:
            scratch[slot] = scratch[slot - 1]
            slot -= 1
        scratch[slot] = row
    number = 0
    for place in range(count):
        number += space.binomial[place, scratch[place]]
    return number


@inline
def next_number(
    space: JointSpace, rows: np.ndarray, achieved: np.ndarray, scratch: np.ndarray
) -> int:
    """Return the joint number after the sources, now in `rows`, achieved these modes."""
    number = 0
    for group in range(len(space.sizes)):
        number = number * space.sizes[group]
        number += next_group_number(space, group, rows, achieved, scratch)
    return number


@inline
def group_rows(space: JointSpace, group: int, number: int, rows: np.ndarray) -> None:
    """Write the rows of a group's sources, ascending, from the group's number."""
    first = space.start[group]
    cap = space.caps[space.order[first]]
    for place in range(space.start[group + 1] - first - 1, -1, -1):
        shares = space.binomial[place, : cap * (cap + 1) // 2]
        row = np.searchsorted(shares, number, side="right") - 1
        rows[space.order[first + place]] = row
        number -= shares[row]


@kernel
def joint_rows(space: JointSpace, numbers: np.ndarray) -> np.ndarray:
    """Return the sources' rows for each joint number."""
    rows = np.empty((len(numbers), len(space.order)), np.int64)
    for i in range(len(numbers)):
        number = np.int64(numbers[i])
        for group in range(len(space.sizes) - 1, -1, -1):
            group_rows(space, group, number % space.sizes[group], rows[i])
            number //= space.sizes[group]
    return rows
