"""From a user's rule or matrices to a checked table. Errors name the state and the mode."""

import math
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from isac_gym.model.table import Table, table_from_moves
from isac_gym.support.checks import ROUNDING, SUM_TOLERANCE, TooLargeError, brief, check_number

MAX_RULE_STATES, MAX_RULE_MOVES = 2**20, 20_000_000
FLOAT32_MAX = float(np.finfo(np.float32).max)
_UNBOUNDED = "if it never closes, cap each field, as in min(age + 1, 30)"


class Moves(NamedTuple):
    """Unchecked moves in any order; `pairs` holds `row * n_modes + mode`."""

    pairs: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    tolerance: float = SUM_TOLERANCE


def _place(state: Any, mode: int, modes: Sequence[str]) -> str:
    if isinstance(state, np.ndarray):
        state = state.item() if state.size == 1 else tuple(state.tolist())
    return f"state {brief(state)}, mode {mode} ({modes[mode]})"


def checked_table(
    states: np.ndarray, modes: Sequence[str], costs: np.ndarray, moves: Moves, start: np.ndarray
) -> Table:
    """Return the table, with chances that are off by rounding alone scaled to sum to 1."""

    def place(pair: Any) -> str:
        row, mode = divmod(int(pair), len(modes))
        return _place(states[row], mode, modes)

    if (bad := np.flatnonzero(~np.isfinite(costs))).size:
        raise ValueError(f"{place(bad[0])}: the cost must be finite, got {costs.flat[bad[0]]}")
    pairs, targets, chances, tolerance = moves
    if (bad := np.flatnonzero(~(chances >= -ROUNDING))).size:
        first = bad[pairs[bad].argmin()]
        raise ValueError(f"{place(pairs[first])}: {_bad_chance(float(chances[first]))}")
    sums = np.bincount(pairs, np.maximum(chances, 0), costs.size)
    if (bad := np.flatnonzero(np.abs(sums - 1) > tolerance)).size:
        raise ValueError(f"{place(bad[0])}: the chances must sum to 1, got {sums[bad[0]]:.12g}")
    # Scaling only what needs it lets a saved arm come back bit for bit.
    scale = np.where(np.abs(sums - 1) > ROUNDING, sums, 1.0)
    return table_from_moves(costs + 0.0, pairs, targets, chances / scale[pairs], start)


def _bad_chance(chance: Any) -> str:
    kind = "negative " if chance < 0 else ""
    return f"a chance must be in [0, 1], got the {kind}value {brief(chance)}"


def start_law(start: Any) -> dict[Any, float]:
    """Return the states of positive chance in a start, which is a state or a mapping."""
    if not isinstance(start, Mapping):
        start = start.tolist() if isinstance(start, np.ndarray) else start
        state = tuple(start) if isinstance(start, list) else start
        try:
            return {state: 1.0}
        except TypeError:
            raise ValueError(
                f"start must be a state, or a mapping from states to chances, got {brief(start)}"
            ) from None
    law = {s: check_number(f"start[{brief(s)}]", chance, 0, 1) for s, chance in start.items()}
    total = math.fsum(law.values())
    if abs(total - 1) > SUM_TOLERANCE:
        raise ValueError(f"the chances in start must sum to 1, got {total:.12g}")
    scale = total if abs(total - 1) > ROUNDING else 1.0
    return {state: chance / scale for state, chance in law.items() if chance > 0}


class _Fault(Exception):
    """Something that a rule returned is wrong, as opposed to the rule raising."""


def _check_state(state: Any, width: int | None) -> None:
    """Require a number if `width` is None, and else a tuple of that many."""
    try:
        if width is None:
            size = math.fabs(state)
        elif isinstance(state, tuple) and len(state) == width:
            size = math.hypot(*state)
        else:
            raise TypeError
    except OverflowError:
        size = math.inf
    except TypeError:
        wanted = "a number" if width is None else f"a tuple of {width} numbers"
        raise _Fault(f"each state must be {wanted}, got {brief(state)}") from None
    if not size <= FLOAT32_MAX:
        raise _Fault(f"the state {brief(state)} is not finite in float32; {_UNBOUNDED}")


class _Walk:
    """The states that a rule reaches, and its moves between them.

    The newest state is tried first. A rule that never closes then runs away at once, where a
    search by breadth would go through every outcome of every state on the way.
    """

    def __init__(
        self, starts: Iterable[Any], modes: Sequence[str], moves: Callable[..., Any]
    ) -> None:
        self.states = list(starts)
        self.width = len(self.states[0]) if isinstance(self.states[0], tuple) else None
        try:
            for state in self.states:
                _check_state(state, self.width)
        except _Fault as fault:
            raise ValueError(f"in start, {fault}") from None
        # The states in the order that they were tried, and where each mode's moves end.
        self.tried, self.ends = array("i"), array("q", [0])
        self.targets, self.chances = array("i"), array("d")
        self._explore(modes, moves)

    def _explore(self, modes: Sequence[str], moves: Callable[..., Any]) -> None:
        states, targets, chances, width = self.states, self.targets, self.chances, self.width
        numbers = {state: number for number, state in enumerate(states)}
        waiting = list(range(len(states)))
        while waiting:
            self.tried.append(waiting.pop())
            state = states[self.tried[-1]]
            for mode in range(len(modes)):
                dropped = 0
                try:
                    for outcome in islice(moves(state, mode), MAX_RULE_MOVES + 1):
                        try:
                            chance, after = outcome
                            if not chance > 0:
                                if not chance >= -ROUNDING:
                                    raise _Fault(_bad_chance(chance))
                                dropped += 1  # An endless tail underflows to zeros.
                                if dropped > MAX_RULE_STATES:
                                    raise _TooMany(f"{MAX_RULE_STATES:,} moves of chance 0")
                                continue
                            chances.append(chance)
                            number = numbers.get(after)
                        except (TypeError, ValueError, OverflowError):
                            raise _Fault(
                                "moves must yield (chance, next state), where a state is a number "
                                f"or a tuple of numbers, got {brief(outcome)}"
                            ) from None
                        if number is None:
                            _check_state(after, width)
                            number = numbers[after] = len(states)
                            if number >= MAX_RULE_STATES:
                                raise _TooMany(f"{MAX_RULE_STATES:,} states")
                            states.append(after)
                            waiting.append(number)
                        targets.append(number)
                    if len(targets) > MAX_RULE_MOVES:
                        raise _TooMany(f"{MAX_RULE_MOVES:,} moves")
                except _TooMany as limit:
                    raise TooLargeError(
                        f"the rule passes the limit of {limit} at {_place(state, mode, modes)}; "
                        f"{_UNBOUNDED}"
                    ) from None
                except _Fault as fault:
                    raise ValueError(f"{_place(state, mode, modes)}: {fault}") from None
                except Exception as error:
                    raise _raised("moves", error, _place(state, mode, modes)) from error
                self.ends.append(len(targets))

    def by_breadth(self, starts: int, n_modes: int) -> list[int]:
        """Return the states' numbers in the order that a search by breadth discovers them."""
        turns, ends = np.argsort(self.tried).tolist(), self.ends[::n_modes]
        order, seen = list(range(starts)), bytearray(b"\1" * starts).ljust(len(turns), b"\0")
        for number in order:
            turn = turns[number]
            for target in self.targets[ends[turn] : ends[turn + 1]]:
                if not seen[target]:
                    seen[target] = 1
                    order.append(target)
        return order


class _TooMany(Exception):
    """A walk has passed the limit that this names."""


def _raised(name: str, error: Exception, place: str) -> ValueError:
    return ValueError(f"{place}: {name} raised {type(error).__name__}: {error}")


def _costs(states: list[Any], modes: Sequence[str], cost: Callable[..., Any]) -> np.ndarray:
    costs = array("d")
    for state in states:
        for mode in range(len(modes)):
            try:
                value = cost(state, mode)
            except Exception as error:
                raise _raised("cost", error, _place(state, mode, modes)) from error
            try:
                costs.append(value)
            except (TypeError, OverflowError):
                raise ValueError(
                    f"{_place(state, mode, modes)}: the cost must be a finite number, "
                    f"got {brief(value)}"
                ) from None
    return np.array(costs).reshape(len(states), -1)


def from_rule(
    start: Any, modes: Sequence[str], cost: Callable[..., Any], moves: Callable[..., Any]
) -> tuple[np.ndarray, Table]:
    """Return the fields of every state that the rule reaches, and their table."""
    for name, function in (("cost", cost), ("moves", moves)):
        if not callable(function):
            raise ValueError(f"{name} must be a function of (state, mode), got {brief(function)}")
    law = start_law(start)
    walk = _Walk(law, modes, moves)
    order = walk.by_breadth(len(law), len(modes))
    row_of = np.argsort(order)
    states = [walk.states[number] for number in order]
    pairs = (row_of[walk.tried, None] * len(modes) + np.arange(len(modes))).ravel()
    found = Moves(pairs.repeat(np.diff(walk.ends)), row_of[walk.targets], np.array(walk.chances))
    fields = np.array(states, np.float64).reshape(len(states), -1)
    chances = np.pad(list(law.values()), (0, len(states) - len(law)))
    costs = _costs(states, modes, cost)
    return fields, checked_table(tidy_states(fields), modes, costs, found, chances)


def tidy_states(fields: np.ndarray) -> np.ndarray:
    """Return the fields as int64 if all are whole, so that they can index, and else as float64."""
    whole = (np.abs(fields) <= 2**53).all() and (fields == np.floor(fields)).all()
    return np.array(fields + 0, np.int64 if whole else np.float64, order="C")


def as_numbers(name: str, value: Any, wanted: str) -> np.ndarray:
    """Return `value` as a matrix of real numbers."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be {wanted}, got rows of unequal lengths") from None
    if numbers.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be {wanted}, got {brief(value)}")
    if numbers.ndim != 2 or not numbers.size:
        raise ValueError(f"{name} must be {wanted}, got shape {numbers.shape}")
    return numbers


def matrix_moves(matrices: Sequence[Any]) -> tuple[int, Moves]:
    """Return the number of states and the moves of a dense or sparse matrix for each mode."""
    wanted = "a square matrix of chances [row, next], of one size for all modes"
    parts, size, tolerance = [], 0, SUM_TOLERANCE
    for mode, given in enumerate(matrices):
        name, sparse = f"transitions[{mode}]", hasattr(given, "tocsr")
        matrix = given if sparse else as_numbers(name, given, wanted)
        size = size or matrix.shape[0]
        if matrix.shape != (size, size) or matrix.dtype.kind not in "biuf" or not size:
            raise ValueError(f"{name} must be {wanted}, got shape {matrix.shape} of {matrix.dtype}")
        if sparse:
            entries = given.tocsr().tocoo()
            rows, targets, chances = entries.row, entries.col, entries.data
        else:
            rows, targets = np.nonzero(matrix)
            chances = matrix[rows, targets]
        if chances.dtype == np.float32:
            tolerance = 1e-5
        pairs = rows.astype(np.int64) * len(matrices) + mode
        parts.append((pairs, targets, chances.astype(np.float64)))
    pairs, targets, chances = map(np.concatenate, zip(*parts, strict=True))
    return size, Moves(pairs, targets, chances, tolerance)
