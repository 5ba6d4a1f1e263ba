"""The cut: a small set of rows that every cycle of a table passes through, loops aside.

Whatever the policy, the values of the cut settle all others in one pass. So a policy is evaluated
by a system in as many unknowns as the cut has rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_gym.compiled import kernel, lean_kernel
from isac_gym.interface import Table

_DENSE = 0.25  # Of all possible moves.
# With no discount, a row that can hold on to the chain may be a closed class of its own.
_STICKY = 0.999


class Order(NamedTuple):
    """The rows in places: first the cut, then rows that lead only to themselves or lower places.

    Attributes:
        rows: the row in each place.
        places: the place of each row.
        cut: the number of rows in the cut.
    """

    rows: NDArray[np.uint32]
    places: NDArray[np.uint32]
    cut: int


@kernel
def _graph(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that each row leads to, those that lead to it, and its likeliest loop."""
    n, modes = table.costs.shape
    ends, ahead = np.zeros(n + 1, np.int64), np.empty(len(table.targets), np.int32)
    starts, seen, loops = np.zeros(n + 2, np.int64), np.full(n, -1), np.zeros(n)
    count = 0
    for row in range(n):
        for k in range(table.offsets[row * modes], table.offsets[(row + 1) * modes]):
            target = table.targets[k]
            if target == row:
                loops[row] = max(loops[row], table.chances[k])
            elif seen[target] != row:
                seen[target], ahead[count] = row, target
                starts[target + 2] += 1
                count += 1
        ends[row + 1] = count
    for row in range(n):
        starts[row + 2] += starts[row + 1]
    behind = np.empty(count, np.int32)
    for row in range(n):
        for k in range(ends[row], ends[row + 1]):
            behind[starts[ahead[k] + 1]] = row
            starts[ahead[k] + 1] += 1
    return ends, ahead, starts[:-1], behind, loops


@lean_kernel
def _release(
    neighbours: np.ndarray, degree: np.ndarray, gone: np.ndarray, stack: np.ndarray, top: int
) -> int:
    """Take one edge from each neighbour, and stack those that are left with none."""
    for row in neighbours:
        degree[row] -= 1
        if degree[row] == 0 and not gone[row]:
            gone[row], stack[top] = True, row
            top += 1
    return top


@kernel
def _peel(
    ends: np.ndarray, ahead: np.ndarray, starts: np.ndarray, behind: np.ndarray, picks: np.ndarray
) -> np.ndarray:
    """Return a rank for each row, or -1 for the cut, so that moves lead to lower ranks.

    Rows with no way in or out lie on no cycle, and are peeled off. When there are none, the next
    of `picks` joins the cut.
    """
    n = len(picks)
    outward, inward = ends[1:] - ends[:-1], starts[1:] - starts[:-1]
    gone, stack, rank = np.zeros(n, np.bool_), np.empty(n, np.int32), np.empty(n, np.int64)
    top = low = picked = 0
    high = n - 1
    for row in range(n):
        if outward[row] == 0 or inward[row] == 0:
            gone[row], stack[top] = True, row
            top += 1
    for done in range(n):
        if done == top:
            while gone[picks[picked]]:
                picked += 1
            row = picks[picked]
            gone[row], rank[row] = True, -1
            top += 1
        elif outward[stack[done]] == 0:
            row = stack[done]
            rank[row] = low
            low += 1
        else:
            row = stack[done]
            rank[row] = high
            high -= 1
        top = _release(ahead[ends[row] : ends[row + 1]], inward, gone, stack, top)
        top = _release(behind[starts[row] : starts[row + 1]], outward, gone, stack, top)
    return rank


@kernel
def _ascending(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stable order of small keys from 0 up, and its inverse. Counting beats sorting."""
    first = np.zeros(keys.max() + 2, np.uint32)
    for key in keys:
        first[key + 1] += 1
    for key in range(1, len(first)):
        first[key] += first[key - 1]
    rows, places = np.empty(len(keys), np.uint32), np.empty(len(keys), np.uint32)
    for row, key in enumerate(keys):
        rows[first[key]], places[row] = row, first[key]
        first[key] += 1
    return rows, places


def is_dense(table: Table) -> bool:
    """Whether a table has so many moves that no cut is worth the search."""
    return len(table.targets) >= _DENSE * table.n_rows * table.costs.size


def find_order(table: Table, gamma: float) -> Order:
    """Return an order with a small cut, found greedily: the rows with most ways in go first."""
    n = table.n_rows
    if is_dense(table):
        return Order(np.arange(n, dtype=np.uint32), np.arange(n, dtype=np.uint32), n)
    ends, ahead, starts, behind, loops = _graph(table)
    ways_in = starts[1:] - starts[:-1]
    rank = _peel(ends, ahead, starts, behind, _ascending(ways_in.max() - ways_in)[0])
    if gamma == 1:
        rank[loops > _STICKY] = -1
    rows, places = _ascending(rank + 1)
    return Order(rows, places, int(np.count_nonzero(rank < 0)))
