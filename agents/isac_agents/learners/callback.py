"""The true gap of a policy while it trains."""

import time
from typing import Any, NamedTuple

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from isac_baselines import evaluate, reference
from isac_baselines.interface import MAX_EPISODES, horizon
from isac_gym import Scenario, load_scenario
from isac_gym.interface import ScenarioLike, check_integer

# A simulated point follows about this many moves of single sources, on luck that no final
# evaluation uses by default.
_MOVES, _SEED = 1_000_000, 2**32


class CurvePoint(NamedTuple):
    """The policy after `steps` steps and `seconds` of training; the rest is as in `evaluate`."""

    steps: int
    seconds: float
    cost: float
    half_width: float
    gap_percent: float


def measure(
    policy: Any,
    scenario: Scenario,
    steps: int,
    seconds: float,
    logger: Logger,
    episodes: int | None = None,
) -> CurvePoint:
    """Evaluate the policy, exactly for one source and else by a short simulation, and log it."""
    slots = horizon(scenario.gamma, 1e-4)
    # A network with an output for each joint action can cost far more than the moves do.
    space = getattr(getattr(policy, "model", policy), "action_space", None)
    outputs = int(getattr(space, "n", 0))
    moves = slots * max(scenario.n_sources, outputs // 20)
    episodes = episodes or min(max(_MOVES // moves, 4), 10_000)
    method = "auto" if scenario.is_single else "simulate"
    result = evaluate(policy, scenario, method, episodes, _SEED, slots)
    gap = reference(scenario).gap_percent(result.cost)
    logger.record("isac/cost", result.cost)
    logger.record("isac/gap_percent", gap)
    logger.dump(steps)
    return CurvePoint(steps, seconds, result.cost, result.half_width, gap)


class GapCallback(BaseCallback):
    """Logs `isac/gap_percent` and `isac/cost` of any Stable-Baselines3 model as it learns.

    It measures at the start, after every `every` steps and at the end, and changes nothing in the
    training. `curve` holds the points. `episodes` sets the length of a simulated measurement.
    """

    def __init__(
        self, scenario: ScenarioLike, every: int = 10_000, episodes: int | None = None
    ) -> None:
        super().__init__()
        self.scenario = load_scenario(scenario)
        self.every = check_integer("every", every, 1)
        if episodes is not None:
            episodes = check_integer("episodes", episodes, 2, MAX_EPISODES)
        self.episodes = episodes
        self.curve: list[CurvePoint] = []
        self._resumed = 0.0

    def _on_training_start(self) -> None:
        self._resumed = time.perf_counter()
        self._measure()

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > self.curve[-1].steps // self.every:
            self._measure()
        return True

    def _on_training_end(self) -> None:
        self._measure()

    def _measure(self) -> None:
        steps = self.model.num_timesteps
        seconds = (
            time.perf_counter() - self._resumed + (self.curve[-1].seconds if self.curve else 0)
        )
        if (
            self.curve and self.curve[-1].steps == steps
        ):  # PPO updates once more after its last step.
            self.curve.pop()
        training = self.model.policy.training
        point = measure(self.model, self.scenario, steps, seconds, self.logger, self.episodes)
        self.model.policy.set_training_mode(training)
        self.curve.append(point)
        self._resumed = time.perf_counter()
