"""`isac_gym/SingleSource-v0`. It runs in plain Python, which for one source beats a kernel call."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.chance import LUCK, STRIDE, slot_key, uniform
from isac_gym.envs.arguments import single_scenario
from isac_gym.envs.base import RESET_NEEDED, AgeEnv
from isac_gym.files.scenario_file import ScenarioLike
from isac_gym.model.dynamics import IDLE, advance, slot_cost
from isac_gym.support.checks import brief

_DRAWS_AHEAD = 1024


class SingleSourceEnv(AgeEnv):
    """A base station keeps one monitor's information fresh.

    ## Action space
    `Discrete(3)`. A failed action leads to `(m+1, b+1)`, and both ages are clipped to `max_age`.

    | action  | succeeds with | costs     | next state on success |
    |---------|---------------|-----------|-----------------------|
    | 0 sense | `success[0]`  | `cost[0]` | `(m+1, 1)`            |
    | 1 comm  | `success[1]`  | `cost[1]` | `(b+1, b+1)`          |
    | 2 joint | `success[2]`  | `cost[2]` | `(b+1, 1)`            |

    ## Observation space
    A float32 `Box` of raw ages `[m, b]`, at the monitor and at the base station; `m >= b >= 1`.

    ## Reward
    `-(weight * m + cost[action])`, with `m` taken before the move.

    ## Start and end
    Starts at `(1, 1)`, or at `reset(options={"ages": [m, b]})`. Never terminates; `gym.make`
    truncates after `max_episode_steps`, 200 by default.

    ## Arguments
    `scenario` is a `Scenario`, a preset's name or a file's path. `success`, `cost`, `max_age`,
    `weight` and `gamma` override its values; `env.unwrapped.scenario` holds the result.
    `render_mode` is "rgb_array", "ansi" or "human".
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper-single",
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(single_scenario(scenario, overrides), render_mode)
        self.action_space = gym.spaces.Discrete(3)
        self._source = self.scenario.sources[0]
        self._cap = int(self._caps[0, 0])
        self._ages = (1, 1)
        self._stream: NDArray[np.uint64] | None = None
        self._luck: list[float] = []

    def _restart(self, ages: NDArray[np.int32], stream: NDArray[np.uint64] | None) -> None:
        self._ages = (int(ages[0, 0, 0]), int(ages[0, 0, 1]))
        if stream is not None:
            self._stream, self._luck = stream, []

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Try one mode for one slot."""
        mode = int(action) if type(action) in (int, np.int64) else _as_integer(action)
        if not 0 <= mode <= 2:
            raise ValueError(
                "action must be an integer in [0, 2] (0 sense, 1 comm, 2 joint), "
                f"got {brief(action)}"
            )
        if not self._luck:
            self._draw_ahead()
        source = self._source
        monitor, station = self._ages
        reward = -slot_cost(monitor, source.weight, source.cost[mode])
        success = self._luck.pop() < source.success[mode]
        self._ages = advance(monitor, station, mode if success else IDLE, self._cap)
        observation = np.empty(2, np.float32)
        observation[0], observation[1] = self._ages
        if self._viewer is not None:
            self._viewer.record(observation[None], np.array([[mode]]), np.array([[success]]))
        return observation, reward, False, False, {}

    def _draw_ahead(self) -> None:
        if self._stream is None:
            raise gym.error.ResetNeeded(RESET_NEEDED)
        slots = self._stream + STRIDE * np.arange(_DRAWS_AHEAD + 1, dtype=np.uint64)
        self._stream = slots[-1:].copy()
        self._luck = uniform(slot_key(slots[:-1], LUCK), 0)[::-1].tolist()


def _as_integer(action: Any) -> int:
    """Return the one integer in a list or array, or -1 if it holds anything else."""
    try:
        array = np.asarray(action)
    except ValueError:
        return -1
    return int(array.item()) if array.size == 1 and array.dtype.kind in "iu" else -1
