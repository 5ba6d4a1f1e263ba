"""Between observations and the whole numbers that kernels and policies work on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from isac_gym.model.dynamics import AGE_LIMIT
from isac_gym.scenario import Scenario
from isac_gym.support.checks import brief


class Layout:
    """What the sources of a scenario show, or those of a batch's scenarios.

    A state is int32 and shaped (parts, members, N). Its parts are the ages m and b.

    Attributes:
        space: the observation space.
        parts: the size of a state's first axis.
    """

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        self._caps = age_caps(scenarios)
        self.parts = 2
        self.space = observation_space(self._caps)

    def decode(self, name: str, value: Any, past_caps: bool = False) -> NDArray[np.int32]:
        """Return the state of one observation or a batch, or say what is wrong with `name`."""
        caps = np.full_like(self._caps, AGE_LIMIT) if past_caps else self._caps
        return check_ages(name, value, caps).transpose(2, 0, 1).copy()

    def encode(self, state: NDArray[np.int32]) -> NDArray[np.float32]:
        """Return a state as new observations, one for each member."""
        return state.transpose(1, 2, 0).astype(np.float32, order="C").reshape(state.shape[1], -1)


def age_caps(scenarios: Sequence[Scenario]) -> NDArray[np.int32]:
    """Return the highest age of each source, shaped (scenarios, N)."""
    if not all(each.has_ages and all(s.is_plain for s in each.sources) for each in scenarios):
        raise ValueError("the environments take only the paper's sources so far")
    caps = [[source.max_age or AGE_LIMIT for source in each.sources] for each in scenarios]
    return np.array(caps, dtype=np.int32)


def observation_space(caps: NDArray[np.int32]) -> spaces.Space[Any]:
    """Return the space of `[m0, b0, m1, b1, ...]` that covers every row of `caps`."""
    # Gymnasium warns of a Box whose bounds are equal, as they would be at a cap of 1.
    high = np.repeat(np.maximum(caps.max(axis=0), 2), 2).astype(np.float32)
    return spaces.Box(np.ones_like(high), high, dtype=np.float32)


def check_ages(name: str, value: Any, caps: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return one observation or a batch as whole ages, shaped (rows, N, 2).

    `caps` has one row for all observations, or one for each.
    """
    width = 2 * caps.shape[1]
    try:
        ages = np.asarray(value)
    except ValueError:
        ages = np.empty(0)
    shaped = ages.ndim in (1, 2) and ages.shape[-1] == width and ages.dtype.kind in "iuf"
    if not shaped or (ages.ndim == 2 and len(caps) not in (1, len(ages))):
        raise ValueError(
            f"{name} must be {width} numbers [m0, b0, m1, b1, ...], or a row of them for each "
            f"member of a batch, got {brief(value)}"
        )
    ages = ages.reshape(-1, width // 2, 2)
    monitor, station = ages[..., 0], ages[..., 1]
    whole = (monitor == np.floor(monitor)) & (station == np.floor(station))
    good = whole & (station >= 1) & (station <= monitor) & (monitor <= caps)
    if not good.all():
        row, source = np.argwhere(~good)[0]
        raise ValueError(
            f"{name} must hold whole ages with 1 <= b <= m <= {caps[row % len(caps), source]}, "
            f"got (m, b) = {tuple(ages[row % len(ages), source].tolist())} for source {source}"
        )
    return ages.astype(np.int32)
