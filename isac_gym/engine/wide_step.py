"""One slot of a batch of sources with penalties, arrivals or links."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from isac_gym.engine.chance import ARRIVALS, LINKS, LUCK, STRIDE, slot_key, uniform
from isac_gym.engine.jit import inline, lean_kernel
from isac_gym.engine.laws import dense_laws, draw
from isac_gym.model.age_table import STEADY_LINK, success_chances
from isac_gym.model.dynamics import AGE_LIMIT, IDLE, advance, slot_cost
from isac_gym.scenario import Source

# A kind of source. Its penalties and its link's states lie in tables that all kinds share. With no
# penalty, `before_penalties` is -1.
_KIND = np.dtype(
    [
        ("cost", np.float64, IDLE + 1),
        ("weight", np.float64),
        ("arrival", np.float64),
        ("cap", np.int32),
        ("first_link", np.uint32),
        ("before_penalties", np.int64),
    ]
)


def wide_constants(sources: Sequence[Source], kinds: np.ndarray) -> tuple[Any, ...]:
    """Return the first arguments of `step_wide`."""
    records, wins = [], []
    penalties: list[float] = [0.0]
    transitions: list[Any] = []
    for source in sources:
        link, values = source.link or STEADY_LINK, source.penalty
        before = len(penalties) - 1 if isinstance(values, tuple) else -1
        penalties += values if isinstance(values, tuple) else ()
        cap = source.max_age or AGE_LIMIT
        costs = (*source.cost, 0.0)
        records.append((costs, source.weight, source.arrival, cap, len(transitions), before))
        wins.append(success_chances(source.success, link))
        transitions += link.transition
    tables = np.array(records, _KIND), np.array(penalties), np.concatenate(wins)
    return kinds, *tables, *dense_laws(transitions)


@inline
def _show(state: np.ndarray, shown: np.ndarray) -> None:
    """Interleave the parts. Each number of them has its own loop, so that it vectorises."""
    parts, size = state.shape
    if parts == 2:
        for i in range(size):
            shown[2 * i], shown[2 * i + 1] = state[0, i], state[1, i]
    elif parts == 3:
        for i in range(size):
            shown[3 * i], shown[3 * i + 1], shown[3 * i + 2] = state[0, i], state[1, i], state[2, i]
    else:
        for i in range(size):
            shown[4 * i], shown[4 * i + 1] = state[0, i], state[1, i]
            shown[4 * i + 2], shown[4 * i + 3] = state[2, i], state[3, i]


@lean_kernel
def step_wide(
    kinds: np.ndarray,
    records: np.ndarray,
    penalties: np.ndarray,
    wins: np.ndarray,
    offsets: np.ndarray,
    keep: np.ndarray,
    outcomes: np.ndarray,
    links: np.ndarray,
    state: np.ndarray,
    stream: np.ndarray,
    modes: np.ndarray,
    observation: np.ndarray,
    reward: np.ndarray,
    cost: np.ndarray,
    success: np.ndarray,
) -> None:
    """Step each member. The number of parts in `state` says what is shown of the links."""
    parts, members, n = state.shape
    for member in range(members):
        key, block = slot_key(stream[member], LUCK), np.uint64(member if len(kinds) > 1 else 0)
        stream[member] += STRIDE
        total = 0.0
        for i in range(n):
            kind, mode = records[kinds[block, i]], np.uint8(modes[member, i])
            monitor, station = state[0, member, i], state[1, member, i]
            plain = kind.before_penalties < 0
            penalty = penalties[np.uint64(0 if plain else kind.before_penalties + monitor)]
            paid = slot_cost(monitor if plain else penalty, kind.weight, kind.cost[mode])
            total += paid
            link = np.uint64(kind.first_link) + np.uint64(links[member, i])
            won = uniform(key, i) < wins[link, mode]
            arrived = uniform(key, ARRIVALS + i) < kind.arrival
            achieved = mode | IDLE * (not won)  # A branch on luck would be mispredicted.
            monitor, station = advance(monitor, station, achieved, kind.cap, arrived)
            cost[member, i], success[member, i] = paid, won
            state[0, member, i], state[1, member, i] = monitor, station
            if parts > 2:
                links[member, i] = draw(offsets, keep, outcomes, link, uniform(key, LINKS + i))
            if parts == 4:
                state[2, member, i], state[3, member, i] = mode, won
        reward[member] = -total / n
    _show(state.reshape((parts, members * n)), observation.reshape(members * n * parts))
