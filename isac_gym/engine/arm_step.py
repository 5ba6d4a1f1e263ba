"""One slot of a batch of arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from isac_gym.engine.flat import RUN, UNIT, draw_whole, flat_for_all, mean_rewards, source_keys
from isac_gym.engine.jit import inline, lean_kernel
from isac_gym.engine.laws import laws_from, outcome, pick_cell
from isac_gym.model.arm import Arm


def arm_constants(arms: Sequence[Arm], kinds: np.ndarray, members: int) -> tuple[Any, ...]:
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
    scratch = np.empty(RUN, np.int64), np.empty(RUN, np.uint64), np.empty(RUN)
    return flat_for_all(firsts[kinds], members), costs, shown, *laws, *scratch


@inline
def _show(
    shown: np.ndarray, width: int, firsts: np.ndarray, rows: np.ndarray, seen: np.ndarray
) -> None:
    fields = shown.reshape(shown.size)
    for i in range(rows.size):
        place = (np.uint64(firsts[i]) + np.uint32(rows[i])) * np.uint64(width)
        for field in range(width):
            seen[np.uint64(i * width + field)] = fields[place + np.uint64(field)]


@lean_kernel
def step_arms(
    firsts: np.ndarray,
    costs: np.ndarray,
    shown: np.ndarray,
    offsets: np.ndarray,
    keep: np.ndarray,
    outcomes: np.ndarray,
    luck: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    state: np.ndarray,
    stream: np.ndarray,
    modes: np.ndarray,
    observation: np.ndarray,
    reward: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Step each member. `firsts` holds where each source's rows begin in the tables."""
    size, n_modes, width = modes.size, np.uint64(costs.shape[1]), shown.shape[1]
    keys, prices = source_keys(stream, cost), costs.reshape(costs.size)
    seen = observation.reshape(size * width)
    for start in range(0, size, RUN):
        run = slice(start, min(start + RUN, size))
        first, rows, mode = firsts[run], state.reshape(size)[run], modes.reshape(size)[run]
        paid = cost.reshape(size)[run]
        draw_whole(keys[run], 0, luck)
        # As in `laws.draw`, but each look-up has a loop, so that its cache misses overlap.
        for i in range(first.size):
            law = (np.uint64(first[i]) + np.uint32(rows[i])) * n_modes + np.uint8(mode[i])
            paid[i] = prices[law]
            cells[i], shares[i] = pick_cell(offsets, law, luck[i] * UNIT)
        for i in range(first.size):
            rows[i] = outcome(keep, outcomes, cells[i], shares[i])
        # A width that the compiler knows makes the copy several times as fast.
        if width == 1:
            _show(shown, 1, first, rows, seen[start:])
        elif width == 2:
            _show(shown, 2, first, rows, seen[start * 2 :])
        elif width == 3:
            _show(shown, 3, first, rows, seen[start * 3 :])
        else:
            _show(shown, width, first, rows, seen[start * width :])
    mean_rewards(cost, reward)
