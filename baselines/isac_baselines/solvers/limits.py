"""The sizes past which solvers refuse, and the check on memory before it is taken."""

from numbers import Real
from pathlib import Path
from typing import Any

import psutil

from isac_gym import Source
from isac_gym.interface import Table, TooLargeError, brief, check_gamma

MAX_SOLVE_CAP = 4000
MAX_DENSE_CUT = 8000
MAX_SWEEP_CAP = 500
MAX_BISECTION_CAP = 200
# Value iteration may need tens of rounds for each 1 / (1 − γ), and any value loses that factor in
# precision.
MAX_ITERATED_GAMMA, MAX_SOLVED_GAMMA = 0.9999, 0.999999
MAX_SLOTS = 1_000_000
# Values reach (weight * cap + cost) / (1 - γ), and intervals square them.
MAX_MAGNITUDE = 1e100


def available_memory() -> int:
    """Return the bytes that this process can still take, within its container's limit."""
    available = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            own = psutil.Process().memory_info().rss
            available = min(available, int(Path(limit).read_text()) - own)
        except (OSError, ValueError):  # No such controller, or "max".
            continue
    return available


def check_memory(what: str, needed: float, advice: str) -> None:
    """Refuse `what` if its `needed` bytes are not to be had."""
    if needed < 2**26:  # Asking takes longer than most small solves.
        return
    available = available_memory()
    if needed > 0.9 * available:
        size = f"about {needed / 1e9:.3g} GB" if needed < 1e30 else "over 1e21 GB"
        raise TooLargeError(
            f"{what} is too large: it needs {size} of memory and {available / 1e9:.3g} GB "
            f"is available; {advice}"
        )


def check_discount(gamma: object, iterated: bool = False, long_run: bool = False) -> float:
    """Return γ if solvers can take it.

    `iterated` is for those that use value iteration, and `long_run` for those that take γ = 1.
    """
    if long_run and isinstance(gamma, Real) and not isinstance(gamma, bool) and gamma == 1:
        return 1.0
    checked, most = check_gamma(gamma), MAX_ITERATED_GAMMA if iterated else MAX_SOLVED_GAMMA
    if checked > most:
        raise TooLargeError(f"gamma must be at most {most} for this solver, got {checked!r}")
    return checked


def check_cut(rows: int) -> None:
    """Refuse a dense elimination on this many rows if it would take too long."""
    if rows > MAX_DENSE_CUT:
        raise TooLargeError(
            f"this source is too large for gamma=1: it mixes so slowly that {rows} states must be "
            f"solved densely, and at most {MAX_DENSE_CUT} are accepted; use a gamma below 1"
        )
    check_memory(f"a dense system of {rows} states", 16 * rows**2, "use fewer states")


def checked_table(source: Any) -> Table:
    """Return the table of a capped `Source` or an `Arm`."""
    return (check_source(source) if isinstance(source, Source) else source).table()


def check_source(source: object) -> Source:
    """Return `source` if solvers can take it."""
    if not isinstance(source, Source):
        raise ValueError(f"source must be a Source, got {brief(source)}")
    if max(*source.cost, source.weight) > MAX_MAGNITUDE:
        raise ValueError(
            f"cost and weight must be at most {MAX_MAGNITUDE:g} for values to stay finite, got "
            f"cost={source.cost} and weight={source.weight:g}; divide both by one factor"
        )
    if source.weight < 1 / MAX_MAGNITUDE:
        raise ValueError(f"weight must be at least {1 / MAX_MAGNITUDE:g}, got {source.weight:g}")
    return source
