"""Random matrices of the kinds that trouble solvers, and the tables of them."""

import numpy as np

from isac_gym.interface import table_from_moves


def random_matrices(seed, rows=None, modes=None):
    """Return transitions and costs of round numbers, with ties, periods and closed classes."""
    rng = np.random.default_rng(seed)
    rows, modes = rows or int(rng.integers(1, 8)), modes or int(rng.integers(2, 7))
    draws = rng.choice([1, 2, 4, 20])
    transitions = np.zeros((modes, rows, rows))
    for mode, row in np.ndindex(modes, rows):
        ends = rng.integers(rows, size=rng.integers(1, min(draws, 6) + 1))
        if draws < 20 and rng.random() < 0.25:
            ends[:] = row
        np.add.at(transitions[mode, row], rng.choice(ends, draws), 1)
    most = rng.choice([2, 50])
    return transitions / draws, rng.integers(-most, most + 1, (rows, modes)) / 2


def table_of(transitions, costs):
    mode, row, target = moves = np.nonzero(transitions)
    start = np.arange(len(costs)) == 0
    return table_from_moves(costs, row * len(transitions) + mode, target, transitions[moves], start)
