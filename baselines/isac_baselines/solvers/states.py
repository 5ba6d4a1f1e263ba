"""A capped source's states as rows 0 to A(A+1)/2 − 1, in order of m and then b."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from isac_gym import Arm, Source
from isac_gym.compiled import inline, kernel
from isac_gym.interface import advance


def state_count(cap: int) -> int:
    """Return the number of states with 1 <= b <= m <= cap."""
    return cap * (cap + 1) // 2


@inline
def row_of(monitor_age: int, station_age: int) -> int:
    """Return the row of state (m, b), whatever the cap."""
    return monitor_age * (monitor_age - 1) // 2 + station_age - 1


@lru_cache(maxsize=4)
def state_ages(cap: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return m and b of every row; `table[state_ages(cap)]` flattens a table indexed by age."""
    monitor, station = (ages + 1 for ages in np.tril_indices(cap))
    monitor.flags.writeable = station.flags.writeable = False
    return monitor, station


def by_state(source: Source | Arm, by_row: np.ndarray) -> np.ndarray:
    """Return a table as users index it: an arm's by row, and a source's by m, b and any link.

    Where there is no state it holds NaN, or -1 if its numbers are whole.
    """
    if isinstance(source, Arm):
        return by_row
    cap, link = source.max_age or 0, () if source.link is None else (source.link_states,)
    blank = np.nan if by_row.dtype.kind == "f" else -1
    table = np.full((cap + 1, cap + 1, *link, *by_row.shape[1:]), blank, by_row.dtype)
    table[state_ages(cap)] = by_row.reshape(-1, *table.shape[2:])
    return table


def row_states(source: Source | Arm) -> np.ndarray:
    """Return the fields of each row's state."""
    if isinstance(source, Arm):
        return source.states
    ages = np.column_stack(state_ages(source.max_age or 0)).repeat(source.link_states, axis=0)
    if source.link is None:
        return ages
    return np.column_stack([ages, np.arange(len(ages)) % source.link_states])


@kernel
def successors(cap: int) -> np.ndarray:
    """Return the next row for each row and achieved mode; the IDLE column is a failure's too."""
    table = np.empty((cap * (cap + 1) // 2, 4), np.int32)
    for m in range(1, cap + 1):
        for b in range(1, m + 1):
            for achieved in range(4):
                next_m, next_b = advance(m, b, achieved, cap)
                table[row_of(m, b), achieved] = row_of(next_m, next_b)
    return table
