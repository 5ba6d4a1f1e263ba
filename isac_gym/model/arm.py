"""`Arm`: any finite source, as data."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isac_gym.model import arm_tables
from isac_gym.model.packing import pack
from isac_gym.model.table import Table
from isac_gym.support.checks import brief, check_integer, check_ordered

MAX_MODES = 127  # Modes travel as int8.
MAX_FIELDS = 1000


def check_names(kind: str, names: Any, least: int, most: int) -> tuple[str, ...]:
    """Return the names of modes or fields as a tuple."""
    wanted = f"a list of {least} to {most} distinct names"
    items = check_ordered(kind, names, wanted, most)
    named = all(isinstance(name, str) and name.strip() and name.isprintable() for name in items)
    if not named or not least <= len(items) <= most or len(set(items)) < len(items):
        raise ValueError(f"{kind} must be {wanted}, got {brief(names)}")
    return tuple(map(str, items))


def _mode_names(modes: Any) -> tuple[str, ...]:
    if not isinstance(modes, Integral):
        names = check_names("modes", modes, 2, MAX_MODES)
        if early := [name for name in names[:-1] if name.lower() in ("idle", "passive")]:
            raise ValueError(
                f"the last mode is the one that uses no budget, so {early[0]!r} must come last in "
                f"modes, and in the rule or the matrices; got {brief(names)}"
            )
        return names
    active = check_integer("modes", modes, 2, MAX_MODES) - 1
    return ("serve", "idle") if active == 1 else (*(f"mode{u}" for u in range(active)), "idle")


def _keys(shown: NDArray[np.float32], salt: int) -> NDArray[np.uint64]:
    """Hash each row of fields."""
    keys = np.zeros(len(shown), np.uint64)
    for column in shown.view(np.uint32).T:
        keys += column
        keys *= np.uint64(0x9E3779B97F4A7C15 + 2 * salt)
        keys ^= keys >> np.uint64(29)
    return keys


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Arm:
    """A source with finitely many states: one arm of a restless bandit.

    Build one with `Arm.from_rule`, `Arm.from_matrices` or `Source.arm`. It holds data alone, and
    arms with the same data are equal.

    Attributes:
        modes: the names of the modes. The last is idle, and uses no budget.
        fields: the names of the numbers that make up a state.
        states: `states[row]` holds a state's fields; int64 if all are whole, and else float64.
        packed: all its numbers as a string.
    """

    modes: tuple[str, ...]
    fields: tuple[str, ...]
    # Gymnasium writes a spec as JSON by `dataclasses.asdict`, so no array may be a field.
    packed: Any = cached_property(lambda arm: pack(arm.states, arm.table()))  # noqa: RUF009
    if TYPE_CHECKING:
        states: NDArray[Any] = field(init=False)
        _table: Table = field(init=False)
        _digest: bytes = field(init=False)

    def __init__(
        self, modes: tuple[str, ...], fields: tuple[str, ...], states: np.ndarray, table: Table
    ) -> None:
        if not isinstance(table, Table):
            raise TypeError("build an Arm with Arm.from_rule, Arm.from_matrices or Source.arm")
        states = arm_tables.tidy_states(states)
        states.flags.writeable = False
        if len(fields) != states.shape[1]:
            raise ValueError(
                f"fields must name each of a state's {states.shape[1]} numbers, got {brief(fields)}"
            )
        digest = hashlib.sha256(json.dumps([modes, fields, len(states)]).encode())
        for part in (states.astype(np.float64), *table):
            digest.update(np.ascontiguousarray(part, part.dtype.newbyteorder("<")).data)
        vars(self).update(modes=modes, fields=fields, states=states)
        vars(self).update(_table=table, _digest=digest.digest())
        self._check_distinct()

    @classmethod
    def from_rule(
        cls,
        start: Any,
        modes: Sequence[str] | int,
        fields: Sequence[str] | None = None,
        *,
        cost: Callable[[Any, int], float],
        moves: Callable[[Any, int], Iterable[tuple[float, Any]]],
    ) -> "Arm":
        """Walk the states that a rule reaches, up to 1,048,576 states and 20 million moves.

        Rows are in order of discovery, by breadth from the start. The functions are not kept.

        Args:
            start: a state, or a mapping from states to chances. A state is a number or a tuple of
                numbers, and states must differ in float32.
            modes: the names of two or more modes, or their number. The last is idle.
            fields: a name for each number of a state.
            cost: `cost(state, mode)` is paid before the move, and may be negative. A mode is its
                number.
            moves: `moves(state, mode)` yields `(chance, next state)`. Moves of chance 0 are
                dropped, and repeats are summed.
        """
        names = _mode_names(modes)
        labels = None if fields is None else check_names("fields", fields, 1, MAX_FIELDS)
        states, table = arm_tables.from_rule(start, names, cost, moves)
        width = check_integer("the number of fields in a state", states.shape[1], 1, MAX_FIELDS)
        default = ("state",) if width == 1 else tuple(f"field{i}" for i in range(width))
        return cls(names, labels or default, states, table)

    @classmethod
    def from_matrices(
        cls, transitions: Any, costs: Any, start: Any = 0, modes: Sequence[str] | None = None
    ) -> "Arm":
        """Take an arm from its matrices. A state is its row, which is also its one field.

        Args:
            transitions: `transitions[mode][row, next]`, dense or SciPy sparse. The last mode is
                idle.
            costs: `costs[row, mode]`. For rewards, give their negatives.
            start: a row, or a mapping from rows to chances.
            modes: a name for each mode.
        """
        wanted = f"a list of 2 to {MAX_MODES} matrices, one for each mode"
        if len(shape := getattr(transitions, "shape", ())) == 2:
            raise ValueError(f"transitions must be {wanted}, got one matrix of shape {shape}")
        matrices = check_ordered("transitions", transitions, wanted, MAX_MODES)
        if not 2 <= len(matrices) <= MAX_MODES:
            raise ValueError(f"transitions must be {wanted}, got {brief(transitions)}")
        names = _mode_names(len(matrices) if modes is None else modes)
        if len(names) != len(matrices):
            raise ValueError(f"modes must name all {len(matrices)} matrices, got {brief(modes)}")
        size, moves = arm_tables.matrix_moves(matrices)
        wanted = f"numbers [row, mode] of shape {(size, len(names))}"
        prices = arm_tables.as_numbers("costs", costs, wanted).astype(np.float64)
        if prices.shape != (size, len(names)):
            raise ValueError(f"costs must be {wanted}, got shape {prices.shape}")
        chances, states = np.zeros(size), np.arange(size)[:, None]
        for state, chance in arm_tables.start_law(start).items():
            name = "start (a row, or a mapping from rows to chances)"
            row = state[0] if isinstance(state, tuple) and len(state) == 1 else state
            chances[check_integer(name, row, 0, size - 1)] += chance
        table = arm_tables.checked_table(states, names, prices, moves, chances)
        return cls(names, ("row",), states, table)

    @property
    def digest(self) -> str:
        """A hash of all the data, the same in every process."""
        return self._digest.hex()

    def table(self) -> Table:
        """Return the arm as solvers see it. The moves can be large, and are not copies."""
        return self._table._replace(costs=self._table.costs.copy(), start=self._table.start.copy())

    def row(self, state: Any) -> int:
        """Return the row of a state, given as in the rule or as an observation shows it."""
        try:
            numbers = np.asarray(state)
        except ValueError:
            numbers = np.empty(0)
        fits = numbers.ndim < 2 and numbers.size == len(self.fields)
        row = self.find(numbers.reshape(1, -1))[0] if fits and numbers.dtype.kind in "biuf" else -1
        if row < 0:
            raise ValueError(
                f"{brief(state)} is not a state of this arm, whose fields are "
                f"{', '.join(self.fields)}"
            )
        return int(row)

    def find(self, states: np.ndarray) -> NDArray[np.int32]:
        """Return the rows of many states, shaped (count, fields); -1 where there is none."""
        salt, keys, rows = self._lookup
        with np.errstate(over="ignore"):
            shown = np.ascontiguousarray(states, np.float32) + np.float32(0)
        found = rows[np.searchsorted(keys[:-1], _keys(shown, salt))]
        for wanted, column in zip(shown.T, self._shown.T, strict=True):
            found[wanted != column[found]] = -1
        return found

    @cached_property
    def _shown(self) -> NDArray[np.float32]:
        return self.states.astype(np.float32) + np.float32(0)  # Turns -0.0 into 0.0.

    @cached_property
    def _lookup(self) -> tuple[int, NDArray[np.uint64], NDArray[np.int32]]:
        """A salt under which the states' hashes differ, those hashes sorted, and their rows."""
        for salt in itertools.count():
            keys, rows = np.unique(_keys(self._shown, salt), return_index=True)
            if len(keys) == len(self.states):
                break
        return salt, keys, rows.astype(np.int32)

    def _check_distinct(self) -> None:
        if not (np.abs(self.states) <= arm_tables.FLOAT32_MAX).all():
            raise ValueError("states must be finite in float32")
        order = np.lexsort(self._shown.T)
        ranked = self._shown[order]
        if (same := np.flatnonzero((ranked[1:] == ranked[:-1]).all(axis=1))).size:
            first, second = (tuple(self.states[order[same[0] + i]].tolist()) for i in (0, 1))
            raise ValueError(
                f"states must be distinct in float32, as observations show them, got {first} and "
                f"{second}; round each field, or count it in whole units"
            )

    def __eq__(self, other: object) -> bool:
        return self._digest == other._digest if isinstance(other, Arm) else NotImplemented

    def __hash__(self) -> int:
        return int.from_bytes(self._digest[:7], "little")

    def __repr__(self) -> str:
        return (
            f"<Arm {self.digest[:8]}: {len(self.states)} states, fields={brief(self.fields)}, "
            f"modes={brief(self.modes)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.modes, self.fields, self.states, *self._table)

    def __deepcopy__(self, memo: Any) -> "Arm":
        return self  # Gymnasium copies its keywords for each environment.


def _unpickled(modes: Any, fields: Any, states: np.ndarray, *table: np.ndarray) -> Arm:
    # Arrays can arrive read-only, for which every kernel would be compiled again.
    return Arm(
        modes, fields, states, Table(*(np.require(part, None, ("C", "A", "W")) for part in table))
    )
