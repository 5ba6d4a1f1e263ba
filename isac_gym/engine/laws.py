"""Many finite laws side by side, each drawn from in constant time by Walker's alias method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.chance import START, slot_key, uniform
from isac_gym.engine.jit import inline, kernel


class Laws(NamedTuple):
    """Law j owns the equally likely cells `offsets[j]:offsets[j + 1]`.

    Cell k gives `outcomes[2 * k]` with the chance `keep[k]`, and else `outcomes[2 * k + 1]`.
    """

    offsets: NDArray[np.int64]
    keep: NDArray[np.float64]
    outcomes: NDArray[np.uint32]


def laws_from(counts: np.ndarray, outcomes: np.ndarray, chances: np.ndarray) -> Laws:
    """Return the laws whose outcomes and positive chances come in runs of `counts`."""
    offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    laws = Laws(offsets, chances * np.repeat(counts, counts), outcomes.astype(np.uint32).repeat(2))
    _pair_up(*laws, np.empty((2, counts.max()), np.int64))
    return laws


def dense_laws(rows: list[np.ndarray]) -> Laws:
    """Return a law for each vector of chances, whose outcomes are its positions."""
    chances, sizes = np.concatenate(rows), np.array([len(row) for row in rows])
    firsts, possible = np.cumsum(sizes) - sizes, chances > 0
    positions = np.arange(len(chances)) - firsts.repeat(sizes)
    counts = np.add.reduceat(possible.astype(np.int64), firsts)
    return laws_from(counts, positions[possible], chances[possible])


@kernel
def _pair_up(offsets: np.ndarray, keep: np.ndarray, outcomes: np.ndarray, work: np.ndarray) -> None:
    """Fill each cell that has less than its share from one that has more."""
    for law in range(len(offsets) - 1):
        short = ample = 0
        for cell in range(offsets[law], offsets[law + 1]):
            if keep[cell] < 1:
                work[0, short] = cell
                short += 1
            else:
                work[1, ample] = cell
                ample += 1
        while short and ample:
            taker, giver = work[0, short - 1], work[1, ample - 1]
            outcomes[2 * taker + 1] = outcomes[2 * giver]
            keep[giver] = (keep[giver] + keep[taker]) - 1
            if keep[giver] < 1:
                work[0, short - 1] = giver
                ample -= 1
            else:
                short -= 1


@inline
def pick_cell(offsets: np.ndarray, law: np.uint64, luck: float) -> tuple[np.uint64, float]:
    """Return a law's cell for `luck` in [0, 1), and what is left of the luck, in [0, 1) too."""
    first = offsets[law]  # Unsigned indices spare numba's wrapping.
    scaled = luck * (offsets[law + np.uint64(1)] - first)
    whole = np.int64(scaled)
    return np.uint64(first + whole), float(scaled - whole)


@inline
def outcome(keep: np.ndarray, outcomes: np.ndarray, cell: np.uint64, luck: float) -> np.uint32:
    """Return one of a cell's two outcomes."""
    return outcomes[cell + cell + np.uint64(luck >= keep[cell])]


@inline
def draw(
    offsets: np.ndarray, keep: np.ndarray, outcomes: np.ndarray, law: np.uint64, luck: float
) -> np.uint32:
    """Return the outcome of a law for `luck` in [0, 1)."""
    cell, left = pick_cell(offsets, law, luck)
    return outcome(keep, outcomes, cell, left)


@kernel
def draw_starts(
    offsets: np.ndarray,
    keep: np.ndarray,
    outcomes: np.ndarray,
    kinds: np.ndarray,
    stream: np.ndarray,
    members: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Set the rows `members` of `drawn`, each source by the law of its kind."""
    for member in members:
        key, block = slot_key(stream[member], START), member if len(kinds) > 1 else 0
        for i in range(drawn.shape[1]):
            law = np.uint64(kinds[block, i])
            drawn[member, i] = draw(offsets, keep, outcomes, law, uniform(key, i))
