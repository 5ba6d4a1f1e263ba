"""Between observations and the whole numbers that kernels and policies work on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from isac_gym.model.dynamics import AGE_LIMIT, IDLE
from isac_gym.scenario import AGE_FIELDS, HIDDEN_FIELDS, Scenario, Source
from isac_gym.support.checks import brief


class Layout:
    """What the sources of a scenario show, or those of a batch's scenarios.

    A state is int32 and shaped (parts, members, N). An arm has one part, its row. The parts of a
    `Source` are the scenario's `fields`.

    Attributes:
        space: the observation space.
        parts: the size of a state's first axis.
        fields: the names of what an observation shows of each source.
        sources: the distinct sources.
        kinds: each source's place in `sources`, shaped (scenarios, N).
    """

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        _check_alike(scenarios)
        self.fields, self.has_ages = scenarios[0].fields, scenarios[0].has_ages
        self.parts = len(self.fields) if self.has_ages else 1
        self.sources, self.kinds = _kinds(scenarios)
        if self.has_ages:
            ranges = [_source_range(source, self.fields) for source in self.sources]
        else:
            ranges = [(arm.states.min(axis=0), arm.states.max(axis=0)) for arm in self.sources]
            self._firsts = np.cumsum([0, *(len(arm.states) for arm in self.sources)])[self.kinds]
            self._shown = np.concatenate([arm.states.astype(np.float32) for arm in self.sources])
        lowest, self._highest = np.array(ranges, np.float32).swapaxes(0, 1)[:, self.kinds]
        self.space = _box(lowest.min(axis=0).ravel(), self._highest.max(axis=0).ravel())

    def decode(self, name: str, value: Any, past_caps: bool = False) -> NDArray[np.int32]:
        """Return the state of one observation or a batch, or say what is wrong with `name`."""
        shown = _by_source(name, value, self.fields, *self.kinds.shape)
        if not self.has_ages:
            return self._rows(name, shown)[None]
        _check_pairs(name, shown, AGE_LIMIT if past_caps else self._highest[..., 0])
        if self.parts > 2:
            self._check_links(name, shown[..., 2:])
        return shown.transpose(2, 0, 1).astype(np.int32, order="C")

    def decode_start(self, name: str, value: Any) -> NDArray[np.int32]:
        """Return what `decode` does. Beside links, the ages alone serve too, and give two parts."""
        if self.has_ages and _numbers(value).shape[-1:] == (2 * self.kinds.shape[1],):
            return check_ages(name, value, self._highest[..., 0]).transpose(2, 0, 1)
        return self.decode(name, value)

    def encode(self, state: NDArray[np.int32]) -> NDArray[np.float32]:
        """Return a state as new observations, one for each member."""
        if not self.has_ages:
            return self._shown.take(self._firsts + state[0], axis=0).reshape(state.shape[1], -1)
        return as_observations(state)

    def _rows(self, name: str, shown: np.ndarray) -> NDArray[np.int32]:
        rows = np.empty(np.broadcast_shapes(shown.shape[:2], self.kinds.shape), np.int32)
        shown = np.broadcast_to(shown, (*rows.shape, len(self.fields)))
        if len(self.sources) == 1:
            rows[:] = self.sources[0].find(shown.reshape(-1, len(self.fields))).reshape(rows.shape)
        else:
            for kind, arm in enumerate(self.sources):
                members, places = np.nonzero(self.kinds == kind)
                where = (members if len(self.kinds) > 1 else slice(None), places)
                own = shown[where]
                rows[where] = arm.find(own.reshape(-1, own.shape[-1])).reshape(own.shape[:-1])
        if (rows < 0).any():
            member, source = np.argwhere(rows < 0)[0]
            raise ValueError(
                f"{name} must hold a state of each arm, got ({', '.join(self.fields)}) = "
                f"{brief(tuple(shown[member, source].tolist()))} for source {source}"
            )
        return rows

    def _check_links(self, name: str, shown: np.ndarray) -> None:
        highest = self._highest[..., 2:]
        good = ((shown == np.floor(shown)) & (shown >= 0) & (shown <= highest)).all(axis=-1)
        if self.fields == HIDDEN_FIELDS:
            good &= (shown[..., 0] != IDLE) | (shown[..., 1] == 0)
        if not good.all():
            row, source = np.argwhere(~good)[0]
            wanted = f"a link state in [0, {highest[row % len(highest), source, 0]:.0f}]"
            if self.fields == HIDDEN_FIELDS:
                wanted = "a last_mode in [0, 3] and a last_success of 0 or 1, and 0 after idling"
            got = ", ".join(map(str, shown[row % len(shown), source].tolist()))
            raise ValueError(f"{name} must hold {wanted}, got {got} for source {source}")


def _check_alike(scenarios: Sequence[Scenario]) -> None:
    first = scenarios[0]
    for each in scenarios[1:]:
        for what, own, other in (
            ("equal numbers of sources", first.n_sources, each.n_sources),
            ("the same fields", first.fields, each.fields),
            ("the same modes", first.modes, each.modes),
            ("one kind of source", *(type(s.sources[0]).__name__ for s in (first, each))),
        ):
            if own != other:
                raise ValueError(f"the scenarios of a batch need {what}, got {own} and {other}")


def _kinds(scenarios: Sequence[Scenario]) -> tuple[tuple[Any, ...], NDArray[np.uint32]]:
    # Repeats are mostly one object, and to hash a source takes far longer than its id.
    objects = {id(source): source for each in scenarios for source in each.sources}
    places: dict[Any, int] = {}
    labels = {key: places.setdefault(source, len(places)) for key, source in objects.items()}
    kinds = [[labels[id(source)] for source in each.sources] for each in scenarios]
    return tuple(places), np.array(kinds, np.uint32)


def _source_range(source: Source, fields: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    cap = source.max_age or AGE_LIMIT
    rest = (IDLE, 1) if fields == HIDDEN_FIELDS else (source.link_states - 1,)
    return (1, 1, 0, 0)[: len(fields)], (cap, cap, *rest)[: len(fields)]


def _box(low: np.ndarray, high: np.ndarray) -> spaces.Space[Any]:
    # Gymnasium warns of a Box whose bounds are equal, as they would be at a cap of 1.
    wider = np.maximum(low + 1, np.nextafter(low, np.finfo(np.float32).max))
    return spaces.Box(low, np.where(low < high, high, wider), dtype=np.float32)


def as_observations(state: NDArray[np.int32]) -> NDArray[np.float32]:
    """Turn fields shaped (parts, members, N) into new observations shaped (members, parts × N)."""
    parts, members, n = state.shape
    observations = np.empty((members, parts * n), np.float32)
    for part in range(parts):
        observations[:, part::parts] = state[part]
    return observations


def age_caps(scenarios: Sequence[Scenario]) -> NDArray[np.int32]:
    """Return the highest age of each source, shaped (scenarios, N)."""
    if not scenarios[0].has_ages:
        raise ValueError("this needs sources with ages, and the scenario has arms")
    caps = [[source.max_age or AGE_LIMIT for source in each.sources] for each in scenarios]
    return np.array(caps, dtype=np.int32)


def observation_space(caps: NDArray[np.int32]) -> spaces.Space[Any]:
    """Return the space of `[m0, b0, m1, b1, ...]` that covers every row of `caps`."""
    high = np.repeat(caps.max(axis=0), 2).astype(np.float32)
    return _box(np.ones_like(high), high)


def check_ages(name: str, value: Any, caps: np.ndarray) -> NDArray[np.int32]:
    """Return one observation or a batch as whole ages, shaped (rows, N, 2).

    `caps` has one row for all observations, or one for each.
    """
    ages = _by_source(name, value, AGE_FIELDS, *caps.shape)
    _check_pairs(name, ages, caps)
    return ages.astype(np.int32)


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError:
        return np.empty(0)


def _by_source(name: str, value: Any, fields: Sequence[str], rows: int, n: int) -> np.ndarray:
    """Return observations shaped (count, N, fields), for `rows` scenarios of `n` sources."""
    shown, width = _numbers(value), len(fields) * n
    shown = shown.reshape(1) if shown.ndim == 0 else shown
    shaped = shown.ndim < 3 and shown.shape[-1] == width and shown.dtype.kind in "iuf"
    if not shaped or (shown.ndim == 2 and rows not in (1, len(shown))):
        order = ", ".join(f"{field}{source}" for source in range(min(n, 2)) for field in fields)
        raise ValueError(
            f"{name} must be {width} numbers [{order}{', ...' * (n > 2)}], or a row of them for "
            f"each member of a batch, got {brief(value)}"
        )
    return shown.reshape(-1, n, len(fields))


def _check_pairs(name: str, shown: np.ndarray, caps: Any) -> None:
    monitor, station = shown[..., 0], shown[..., 1]
    whole = (monitor == np.floor(monitor)) & (station == np.floor(station))
    good = whole & (station >= 1) & (station <= monitor) & (monitor <= caps)
    if not good.all():
        row, source = np.argwhere(~good)[0]
        cap = int(np.broadcast_to(caps, good.shape)[row, source])
        raise ValueError(
            f"{name} must hold whole ages with 1 <= b <= m <= {cap}, got (m, b) = "
            f"{tuple(shown[row % len(shown), source, :2].tolist())} for source {source}"
        )
