"""`isac_gym/MultiSource-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.actions import ACTION_MODES, ActionDecoder
from isac_gym.engine.batch import Batch
from isac_gym.envs.arguments import multi_scenario
from isac_gym.envs.base import RESET_NEEDED, AgeEnv
from isac_gym.files.scenario_file import ScenarioLike
from isac_gym.support.checks import check_choice


class MultiSourceEnv(AgeEnv):
    """A base station serves M of its N sources in each slot: a restless bandit.

    Each source moves as in `SingleSource-v0`. One that is idle (mode 3) ages and pays no mode cost.

    ## Action space
    | `action_mode` | space | meaning |
    |---|---|---|
    | `"modes"` | `MultiDiscrete([4] * N)` | each source's mode |
    | `"scores"` | `Box(-1, 1, (4N,))` | sense, comm, joint and idle scores for each source |
    | `"discrete"` | `Discrete` | a feasible vector of modes, in lexicographic order |

    Modes that break the budget are repaired by chance alone: served sources are dropped, or idle
    ones sense. `on_infeasible="raise"` refuses them instead. With scores, the M sources whose best
    mode most exceeds their idle score are served; under `"at_most"`, only where it does exceed it.

    ## Observation space
    A float32 `Box` of raw ages, `[m0, b0, m1, b1, ...]`.

    ## Reward
    Minus the mean over the sources of `weight * m + cost[mode]`, with `m` taken before the move.

    ## Info
    `"action"`, `"success"` and `"cost"` hold each source's applied mode, its outcome and its cost.
    `"repaired"` says whether the action broke the budget.

    ## Start and end
    Starts with all ages at 1, or at `reset(options={"ages": observation})`. Never terminates;
    `gym.make` truncates after `max_episode_steps`, 200 by default.

    ## Arguments
    `scenario` is a `Scenario`, a preset's name or a file's path. `n_sources` repeats or cuts its
    list of sources, and scales the budget unless `budget` is given. `budget_rule` and `gamma`
    override its values, as do `success`, `cost`, `max_age` and `weight` for every source;
    `env.unwrapped.scenario` holds the result. `render_mode` is "rgb_array", "ansi" or "human".
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper-nonindexable",
        action_mode: str = "modes",
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(multi_scenario(scenario, overrides), render_mode)
        self.action_mode = check_choice("action_mode", action_mode, ACTION_MODES)
        self._decoder = ActionDecoder([self.scenario], 1, action_mode, on_infeasible)
        self._batch = Batch([self.scenario], 1)
        self.action_space = self._decoder.space

    def _restart(self, ages: NDArray[np.int32], stream: NDArray[np.uint64] | None) -> None:
        self._batch.place(ages)
        if stream is not None:
            self._batch.stream[:] = stream

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Serve sources for one slot."""
        if self._stream_origin is None:
            raise gym.error.ResetNeeded(RESET_NEEDED)
        modes, repaired = self._decoder.decode(action, self._batch.stream)
        slot = self._batch.step(modes)
        if self._viewer is not None:
            self._viewer.record(slot.observation, modes, slot.success)
        info = {
            "action": modes[0],
            "success": slot.success[0],
            "cost": slot.cost[0],
            "repaired": bool(repaired[0]),
        }
        return slot.observation[0], float(slot.reward[0]), False, False, info
