"""The table of a source with two ages."""

from collections.abc import Sequence

import numpy as np

from isac_gym.model.dynamics import IDLE, advance, slot_cost
from isac_gym.model.table import Table, table_from_moves


def age_table(success: Sequence[float], cost: Sequence[float], weight: float, cap: int) -> Table:
    """Return the table of every state with 1 <= b <= m <= cap."""
    monitor, station = (ages[:, None] + 1 for ages in np.tril_indices(cap))
    next_m, next_b = np.vectorize(advance)(monitor, station, np.arange(4), cap)
    won = next_m * (next_m - 1) // 2 + next_b - 1
    chance = np.broadcast_to([*success, 0.0], won.shape)
    return table_from_moves(
        slot_cost(monitor, weight, np.array([*cost, 0.0])),  # type: ignore[arg-type]
        np.tile(np.arange(won.size), 2),
        np.concatenate([won.ravel(), np.repeat(won[:, IDLE], 4)]),
        np.concatenate([chance.ravel(), 1 - chance.ravel()]),
        np.arange(len(won)) == 0,
    )
