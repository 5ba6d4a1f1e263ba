"""A small joint problem as one table, for policy iteration, which no slow chain can hold up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from isac_baselines.solvers.limits import checked_table
from isac_baselines.solvers.rows import Rows
from isac_baselines.solvers.solver import Solver
from isac_gym.interface import Table, table_from_moves

# A table's modes are held in 8 bits.
MAX_ACTIONS = 127


@dataclass(frozen=True, eq=False)
class TabulatedOptimum:
    """The optimal J, and for each joint state the place in `actions` of the optimal one."""

    cost: float
    rows: Rows
    actions: np.ndarray
    policy: np.ndarray
    strides: np.ndarray

    def modes(self, state: np.ndarray) -> np.ndarray:
        """Return the optimal modes for a checked state, shaped (parts, members, N)."""
        return self.actions[self.policy[self.rows.of(state) @ self.strides]]


def _product(tables: Sequence[Table], actions: np.ndarray) -> Table:
    matrices = [
        sparse.csr_array((t.chances, t.targets, t.offsets), (t.costs.size, t.n_rows), copy=True)
        for t in tables
    ]
    costs, moves = [], []
    for place, action in enumerate(actions.tolist()):
        paid = (table.costs[:, mode] for table, mode in zip(tables, action, strict=True))
        costs.append(reduce(lambda a, b: np.add.outer(a, b).ravel(), paid))
        own = (all_[u :: tables[0].n_modes] for all_, u in zip(matrices, action, strict=True))
        joint = reduce(partial(sparse.kron, format="coo"), own).tocoo()
        moves.append((joint.row.astype(np.int64) * len(actions) + place, joint.col, joint.data))
    pairs, targets, chances = map(np.concatenate, zip(*moves, strict=True))
    start = reduce(lambda a, b: np.outer(a, b).ravel(), (table.start for table in tables))
    return table_from_moves(np.column_stack(costs), pairs, targets, chances, start)


def tabulate(
    sources: Sequence[Any], rows: Rows, actions: np.ndarray, gamma: float
) -> TabulatedOptimum:
    """Solve the product of the sources' tables, with a mode for each joint action."""
    tables = [checked_table(source) for source in sources]
    table, counts = _product(tables, actions), [table.n_rows for table in tables]
    best = Solver(table, gamma).optimise()
    total = table.start @ ((1 - gamma) * best.value if best.gain is None else best.gain)
    strides = np.array([math.prod(counts[place + 1 :]) for place in range(len(counts))])
    return TabulatedOptimum(float(total) / len(sources), rows, actions, best.policy, strides)
