"""One slot of a batch of sources with penalties, arrivals or links."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from isac_gym.engine.chance import ARRIVALS, LINKS
from isac_gym.engine.flat import RUN, UNIT, draw_whole, flat_for_all, mean_rewards, source_keys
from isac_gym.engine.jit import inline, lean_kernel
from isac_gym.engine.laws import dense_laws, draw
from isac_gym.model.age_table import STEADY_LINK, success_chances
from isac_gym.model.dynamics import AGE_LIMIT, IDLE, advance, slot_cost
from isac_gym.scenario import Source

# A source of one kind, with its link in one state. The first three are chances in units of `UNIT`.
# A link of over two states draws from its law, and its `to_first_state` is negative. Penalties lie
# in a table that all kinds share. With none, `before_penalties` is negative.
_CASE = np.dtype(
    [
        ("success", np.int64, IDLE + 1),
        ("arrival", np.int64),
        ("to_first_state", np.int64),
        ("cost", np.float64, IDLE + 1),
        ("weight", np.float64),
        ("before_penalties", np.int32),
        ("cap", np.int32),
    ],
    align=True,
)


def wide_constants(sources: Sequence[Source], kinds: np.ndarray, members: int) -> tuple[Any, ...]:
    """Return the first arguments of `step_wide`."""
    cases: list[Any] = []
    penalties, firsts, transitions = [0.0], [], []
    for source in sources:
        link, values = source.link or STEADY_LINK, source.penalty
        before = len(penalties) - 1 if isinstance(values, tuple) else -1
        penalties += values if isinstance(values, tuple) else ()
        rest = (*source.cost, 0.0), source.weight, before, source.max_age or AGE_LIMIT
        firsts.append(len(cases))
        for wins, law in zip(success_chances(source.success, link), link.transition, strict=True):
            to_first = -1.0 if len(law) > 2 else law[0] if any(law[1:]) else 1.0
            cases.append((*map(_in_units, (wins, source.arrival, to_first)), *rest))
            transitions.append(np.array(law))
    first_cases = flat_for_all(np.array(firsts, np.uint32)[kinds], members)
    tables = np.array(cases, _CASE), np.array(penalties), *dense_laws(transitions)
    scratch = np.empty((3, RUN), np.int64), np.empty((2, RUN), np.int32)
    return first_cases, max(map(len, transitions)) > 2, *tables, *scratch


def _in_units(chance: Any) -> Any:
    return np.ceil(np.divide(chance, UNIT)).astype(np.int64)


@inline
def _show(state: np.ndarray, run: slice, shown: np.ndarray) -> None:
    """Interleave the parts. Each number of them has its own loop, so that it vectorises."""
    monitor, station = state[0][run], state[1][run]
    if len(state) == 2:
        for i in range(monitor.size):
            shown[2 * i], shown[2 * i + 1] = monitor[i], station[i]
    elif len(state) == 3:
        link = state[2][run]
        for i in range(monitor.size):
            shown[3 * i], shown[3 * i + 1], shown[3 * i + 2] = monitor[i], station[i], link[i]
    else:
        mode, won = state[2][run], state[3][run]
        for i in range(monitor.size):
            shown[4 * i], shown[4 * i + 1] = monitor[i], station[i]
            shown[4 * i + 2], shown[4 * i + 3] = mode[i], won[i]


@lean_kernel
def step_wide(
    first_cases: np.ndarray,
    many_states: bool,
    cases: np.ndarray,
    penalties: np.ndarray,
    offsets: np.ndarray,
    keep: np.ndarray,
    outcomes: np.ndarray,
    luck: np.ndarray,
    scratch: np.ndarray,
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
    parts, size = len(state), modes.size
    flat, shown = state.reshape((parts, size)), observation.reshape(size * parts)
    keys, arrived, caps = source_keys(stream, cost), scratch[0], scratch[1]
    for start in range(0, size, RUN):
        run = slice(start, min(start + RUN, size))
        first, mode, link = first_cases[run], modes.reshape(size)[run], links.reshape(size)[run]
        monitor, station = flat[0][run], flat[1][run]
        won, paid = success.reshape(size)[run], cost.reshape(size)[run]
        draw_whole(keys[run], 0, luck[0])
        draw_whole(keys[run], ARRIVALS, luck[1])
        draw_whole(keys[run], LINKS, luck[2])
        for i in range(first.size):
            case, chosen = cases[np.uint64(first[i]) + np.uint32(link[i])], np.uint8(mode[i])
            won[i] = luck[0, i] < case.success[chosen]
            arrived[i] = luck[1, i] < case.arrival
            penalty = float(monitor[i])
            if case.before_penalties >= 0:
                penalty = penalties[np.uint64(case.before_penalties + monitor[i])]
            paid[i], caps[i] = slot_cost(penalty, case.weight, case.cost[chosen]), case.cap
            if case.to_first_state >= 0:
                link[i] = luck[2, i] >= case.to_first_state
        for i in range(first.size if many_states else 0):
            law = np.uint64(first[i]) + np.uint32(link[i])
            if cases[law].to_first_state < 0:
                link[i] = draw(offsets, keep, outcomes, law, luck[2, i] * UNIT)
        for i in range(first.size):
            achieved = mode[i] | IDLE * (not won[i])  # A branch on luck would be mispredicted.
            monitor[i], station[i] = advance(monitor[i], station[i], achieved, caps[i], arrived[i])
        if parts == 4:
            last_mode, last_success = flat[2][run], flat[3][run]
            for i in range(first.size):
                last_mode[i], last_success[i] = mode[i], won[i]
        _show(flat, run, shown[start * parts :])
    mean_rewards(cost, reward)
