"""A source's exact model as sparse matrices, for other people's solvers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from isac_baselines.solvers.limits import MAX_SOLVE_CAP, check_memory, check_source
from isac_baselines.solvers.states import state_ages, state_count, successors
from isac_gym import IDLE, Source
from isac_gym.interface import check_integer, slot_cost


@dataclass(frozen=True, eq=False)
class TransitionModel:
    """A finite Markov decision process with one row for each state. Row 0 is the start, (1, 1).

    Attributes:
        transitions: for each action, the matrix of P[row, next row].
        costs: costs[row, action], to be minimised; a reward is minus this.
        states: states[row] is (m, b).
        rows: rows[m, b] is the row of that state, or -1 where there is no such state.
    """

    transitions: tuple[sparse.csr_array, ...]
    costs: NDArray[np.float64]
    states: NDArray[np.int64]
    rows: NDArray[np.int64]


def transition_model(source: Source, idle: bool = False) -> TransitionModel:
    """Return the model of a capped source: three actions, or four with `idle`."""
    if check_source(source).max_age is None:
        raise ValueError(
            "a finite model needs a source with a max_age; truncation_level() suggests one"
        )
    cap = check_integer("max_age", source.max_age, 1, MAX_SOLVE_CAP)
    size = state_count(cap)
    check_memory(f"the model at a cap of {cap}", 300 * size, "lower max_age")
    (m, b), following, own = state_ages(cap), successors(cap), np.arange(size)
    actions = range(4 if idle else 3)
    chances, costs = [*source.success, 0.0], [*source.cost, 0.0]
    transitions = []
    for action in actions:
        entries = np.repeat([chances[action], 1 - chances[action]], size)
        columns = np.concatenate([following[:, action], following[:, IDLE]])
        matrix = sparse.csr_array((entries, (np.tile(own, 2), columns)), shape=(size, size))
        matrix.eliminate_zeros()
        transitions.append(matrix)
    rows = np.full((cap + 1, cap + 1), -1)
    rows[m, b] = own
    table = np.column_stack([slot_cost(m, source.weight, costs[action]) for action in actions])
    return TransitionModel(tuple(transitions), table, np.column_stack([m, b]), rows)
