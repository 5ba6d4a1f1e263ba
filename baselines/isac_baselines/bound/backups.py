"""One source's table under a price for each slot. The last price holds for all later slots."""

import numpy as np

from isac_baselines.chains.chain import moves_of
from isac_gym.compiled import inline, kernel, lean_kernel
from isac_gym.interface import Table

# Less of the start's mass than this changes no price.
_NEGLIGIBLE = 1e-13


@kernel
def reached_rows(table: Table, slots: int) -> np.ndarray:
    """Return for each slot a count of rows, such that no later row can be reached by then."""
    reach = np.empty(slots, np.int64)
    count, scanned = np.flatnonzero(table.start)[-1] + 1, 0
    for slot in range(slots):
        reach[slot], end = count, table.offsets[count * table.costs.shape[1]]
        for k in range(scanned, end):
            count = max(count, table.targets[k] + 1)
        scanned = end
    return reach


@inline
def action_value(table: Table, gamma: float, later: np.ndarray, row: int, mode: int) -> float:
    """Return Q before the price, from the next slot's values."""
    total = 0.0
    for k in moves_of(table, row, mode):
        total += table.chances[k] * later[np.uint32(table.targets[k])]
    return table.costs[row, mode] + gamma * total  # type: ignore[no-any-return]


@inline
def _choices(table: Table, gamma: float, later: np.ndarray, row: int) -> tuple[float, float, int]:
    """Return the Q of idling, what the best other mode gains on it, and that mode."""
    last, best, choice = table.costs.shape[1] - 1, np.inf, 0
    for mode in range(last):
        q = action_value(table, gamma, later, row, mode)
        choice = mode if q < best else choice
        best = q if q < best else best
    idle = action_value(table, gamma, later, row, last)
    return idle, idle - best, choice


@inline
def served_share(profit: float, width: float) -> float:
    """Return the chance of serving, with the step from 0 to 1 spread over ± `width`."""
    return min(max(0.5 + profit / (2 * width), 0.0), 1.0) if width > 0 else 1.0 * (profit > 0)


@lean_kernel
def back_up(
    table: Table,
    gamma: float,
    price: float,
    width: float,
    later: np.ndarray,
    value: np.ndarray,
    gain: np.ndarray,
    mode: np.ndarray,
) -> None:
    """Fill one slot's values, gains over idling and best modes, for as many rows as `value` has."""
    for row in range(len(value)):
        idle, gain[row], mode[row] = _choices(table, gamma, later, row)
        profit = gain[row] - price
        share = served_share(profit, width)
        value[row] = idle - share * profit - width * share * (1 - share)


@lean_kernel
def _move_on(
    table: Table,
    price: float,
    width: float,
    gain: np.ndarray,
    mode: np.ndarray,
    mass: np.ndarray,
    later: np.ndarray,
) -> float:
    """Move `mass` into `later`, and return how much of it is served."""
    activity = 0.0
    for row in range(len(mass)):
        if mass[row] > _NEGLIGIBLE:
            served = mass[row] * served_share(gain[row] - price, width)
            activity += served
            for used, share in (
                (np.int64(mode[row]), served),
                (table.costs.shape[1] - 1, mass[row] - served),
            ):
                if share > 0:
                    for k in moves_of(table, row, used):
                        later[np.uint32(table.targets[k])] += share * table.chances[k]
        mass[row] = 0.0
    return activity


@kernel
def relaxed(
    table: Table,
    gamma: float,
    reach: np.ndarray,
    prices: np.ndarray,
    width: float,
    tail: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the value at the start, the activity in each slot, and the chances of the tail's rows.

    `prices` are those of the slots before the tail.
    """
    slots, size = len(prices), len(tail)
    gain, mode = np.empty((slots, size)), np.empty((slots, size), np.int8)
    value, later = np.zeros(size), tail.copy()
    for slot in range(slots - 1, -1, -1):
        back_up(
            table, gamma, prices[slot], width, later, value[: reach[slot]], gain[slot], mode[slot]
        )
        value, later = later, value
    start = (table.start[: reach[0]] * later[: reach[0]]).sum()
    activity, mass, later = np.empty(slots), table.start.copy(), np.zeros(size)
    for slot in range(slots):
        own = mass[: reach[slot]]
        activity[slot] = _move_on(table, prices[slot], width, gain[slot], mode[slot], own, later)
        mass, later = later, mass
    return start, activity, mass


@lean_kernel
def fill_regrets(
    table: Table,
    gamma: float,
    price: float,
    value: np.ndarray,
    later: np.ndarray,
    unit: float,
    regrets: np.ndarray,
) -> None:
    """Fill one slot's Q − V in units of `unit`, for as many rows as `regrets` has."""
    last = table.costs.shape[1] - 1
    for row in range(len(regrets)):
        for mode in range(last + 1):
            q = action_value(table, gamma, later, row, mode) + price * (mode < last)
            regrets[row, mode] = (q - value[row]) / unit
