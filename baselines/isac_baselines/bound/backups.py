"""One source's table under a price for each slot. The last price holds for all later slots."""

import numpy as np

from isac_baselines.bound.columns import Columns, action_values
from isac_baselines.chains.chain import moves_of
from isac_gym.compiled import inline, kernel, lean_kernel
from isac_gym.interface import Table

# Less of the start's mass than this changes no price.
_NEGLIGIBLE = 1e-13
# A smaller slope in the price is rounding.
_FLAT = 1e-7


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
def served_share(profit: float, width: float) -> float:
    """Return the chance of serving, with the step from 0 to 1 spread over ± `width`."""
    return min(max(0.5 + profit * (0.5 / max(width, 1e-200)), 0.0), 1.0)


@lean_kernel
def back_up(
    table: Columns,
    gamma: float,
    price: float,
    width: float,
    later: np.ndarray,
    q: np.ndarray,
    value: np.ndarray,
    gain: np.ndarray,
    mode: np.ndarray,
) -> None:
    """Fill one slot's values, gains over idling and best modes, for as many rows as `value` has.

    `q` is as in `action_values`.
    """
    rows, last = len(value), len(table.costs) - 1
    action_values(table, gamma, later, rows, q)
    idle, best = q[last], q[0]
    mode[:rows] = 0
    for other in range(1, last):
        own = q[other]
        for row in range(rows):
            mode[row] = other if own[row] < best[row] else mode[row]
            best[row] = own[row] if own[row] < best[row] else best[row]
    for row in range(rows):
        gain[row] = idle[row] - best[row]
        profit = gain[row] - price
        share = served_share(profit, width)
        value[row] = idle[row] - share * profit - width * share * (1 - share)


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
    columns: Columns,
    gamma: float,
    reach: np.ndarray,
    prices: np.ndarray,
    width: float,
    tail: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the value at the start, the activity in each slot, and the chances of the tail's rows.

    The activity has a last place for the tail, which is left to be filled.
    """
    slots, size = len(prices) - 1, len(tail)
    gain, mode = np.empty((slots, size)), np.empty((slots, size), np.int8)
    value, later = np.zeros(size), tail.copy()
    q = np.empty((len(columns.costs) + 1, size))
    for slot in range(slots - 1, -1, -1):
        own = value[: reach[slot]]
        back_up(columns, gamma, prices[slot], width, later, q, own, gain[slot], mode[slot])
        value, later = later, value
    start = (table.start[: reach[0]] * later[: reach[0]]).sum()
    activity, mass, later = np.empty(slots + 1), table.start.copy(), np.zeros(size)
    for slot in range(slots):
        own = mass[: reach[slot]]
        activity[slot] = _move_on(table, prices[slot], width, gain[slot], mode[slot], own, later)
        mass, later = later, mass
    return start, activity, mass


@kernel
def advantages(
    table: Columns, gamma: float, price: float, value: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """Return Q − V as [mode, row], for as many rows as `value` has."""
    q = np.empty((len(table.costs) + 1, len(value)))
    action_values(table, gamma, later, len(value), q)
    for mode in range(len(table.costs)):
        q[mode] += price * (mode < len(table.costs) - 1) - value
    return q[:-1]


@kernel
def optimal_range(
    table: Columns, gamma: float, price: float, value: np.ndarray, served: np.ndarray
) -> tuple[float, float]:
    """Return the prices between which a policy that is optimal at `price` stays so.

    `served` is its discounted activity: the slope of its `value` in the price.
    """
    here = advantages(table, gamma, price, value, value)
    # All is linear in the price, and a step as large as the values is not lost in their rounding.
    step = max(np.abs(value).max(), np.abs(here).max(), abs(price), 1e-300)
    moved = value + step * served
    slopes = (advantages(table, gamma, price + step, moved, moved) - here) / step
    down = up = np.inf
    for mode in range(len(here)):
        for row in range(len(value)):
            room, slope = max(here[mode, row], 0.0), slopes[mode, row]
            if slope > _FLAT:
                down = min(down, room / slope)
            elif slope < -_FLAT:
                up = min(up, -room / slope)
    return price - down, price + up
