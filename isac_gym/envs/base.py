"""What the two unbatched environments share: the scenario, observations, seeding, rendering."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.chance import streams_from
from isac_gym.engine.layout import age_caps, observation_space
from isac_gym.envs.arguments import start_ages
from isac_gym.render.viewer import RENDER_METADATA, make_viewer, render_frames
from isac_gym.scenario import Scenario
from isac_gym.support.checks import check_integer

RESET_NEEDED = "call reset() before step()"


class AgeEnv(gym.Env[NDArray[np.float32], Any]):
    """An environment whose observation is the ages of a scenario's sources."""

    metadata = dict(RENDER_METADATA)  # noqa: RUF012

    def __init__(self, scenario: Scenario, render_mode: str | None) -> None:
        self.scenario = scenario
        self.render_mode = render_mode
        self._viewer = make_viewer(render_mode, 1, scenario.n_sources)
        self._caps = age_caps([scenario])
        self.observation_space = observation_space(self._caps)
        # The generator in place when the stream last started; None before the first reset.
        self._stream_origin: np.random.Generator | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start from all ages at 1, or `options["ages"]`. With no seed, the stream continues."""
        ages = start_ages(options, self._caps)
        if seed is not None:
            seed = check_integer("seed", seed, 0)
        super().reset(seed=seed)
        if seed is None and self.np_random is not self._stream_origin:
            seed = int(self.np_random.integers(2**63))
        self._stream_origin = self.np_random
        self._restart(ages, None if seed is None else streams_from([seed]))
        observation = ages.astype(np.float32).reshape(-1)
        if self._viewer is not None:
            self._viewer.restart(observation[None])
        return observation, {}

    def render(self) -> Any:
        """Return the recent ages, actions and outcomes as `render_mode` asks."""
        frames = render_frames(self._viewer)
        return None if frames is None else frames[0]

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()

    def _restart(self, ages: NDArray[np.int32], stream: NDArray[np.uint64] | None) -> None:
        """Take on these ages, shaped (1, N, 2), and this random stream if there is a new one."""
        raise NotImplementedError
