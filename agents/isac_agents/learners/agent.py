"""A trained agent, as a policy like the reference ones."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isac_agents.learners.callback import CurvePoint
from isac_agents.learners.learner import Learner
from isac_agents.learners.ranker import Ranker, Schedule
from isac_baselines.interface import check_observation, policy_spaces
from isac_gym import Scenario, load_scenario
from isac_gym.compiled import ActionDecoder
from isac_gym.interface import ScenarioLike


class Agent:
    """What `train` and `load_agent` return.

    Whatever action mode it was trained in, `predict` speaks the environments' default: 0, 1 or 2
    for a single source, and else a vector of modes.

    Attributes:
        name: "ppo", "dqn" or "ranker".
        scenario: the scenario that it acts in.
        settings: every setting of its training.
        seed: the seed of its training.
        steps: the steps that it has trained.
        seconds: the time that they took, without that of the curve and the checkpoints.
        curve: the learning curve, as (steps, seconds, cost, half_width, gap_percent).
        versions: those of the libraries that trained it.
        model: the Stable-Baselines3 model; for the ranker, its trainer.
    """

    def __init__(
        self, name: str, learner: Learner, settings: dict[str, Any], seed: int, versions: dict
    ) -> None:
        self.name, self.settings, self.seed, self.versions = name, settings, seed, versions
        self.model, self._action_mode = learner.model, learner.action_mode
        self.seconds = 0.0
        self.curve: list[CurvePoint] = []
        self._trained_on = learner.scenario
        self._aim(learner.scenario)

    def __repr__(self) -> str:
        return f"<{self.name} agent: {self.steps} steps, {self.scenario.n_sources} sources>"

    @property
    def steps(self) -> int:
        """The steps trained so far."""
        return int(self.model.num_timesteps)

    def for_scenario(self, scenario: ScenarioLike) -> "Agent":
        """Return the same weights as a policy for another scenario, or say why they do not fit.

        The ranker takes any number of sources and any budget, if it knows their classes. PPO and
        DQN need the same number of sources, and with discrete actions the same budget and rule.
        """
        moved = copy.copy(self)
        moved._aim(load_scenario(scenario))
        return moved

    def _aim(self, scenario: Scenario) -> None:
        if isinstance(self.model, Ranker):
            self._schedule = Schedule(self.model.policy, self._labels(scenario), scenario)
        else:
            self._check_flat_fit(scenario)
        self.scenario = scenario
        self.observation_space, self.action_space = policy_spaces(scenario)

    def _labels(self, scenario: Scenario) -> list[int]:
        known = {source: label for label, source in enumerate(self._trained_on.classes()[0])}
        for position, source in enumerate(scenario.sources):
            if source not in known:
                raise ValueError(
                    f"this ranker does not fit the scenario: source {position}, {source}, is none "
                    f"of the {len(known)} classes that it has an embedding for"
                )
        return [known[source] for source in scenario.sources]

    def _check_flat_fit(self, scenario: Scenario) -> None:
        fixed = ["n_sources"]
        if self._action_mode in (None, "discrete"):
            fixed += ["budget", "budget_rule"]
        for key in fixed:
            trained, given = getattr(self._trained_on, key), getattr(scenario, key)
            if trained != given:
                raise ValueError(
                    f"this {self.name} agent does not fit the scenario: its network is built for "
                    f"{key} = {trained!r}, and the scenario has {given!r}"
                )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], None]:
        """Return the action for one observation or a batch. The ranker is always deterministic."""
        ages = check_observation(observation, self.scenario)
        batch = ages.astype(np.float32).reshape(len(ages), -1)
        if isinstance(self.model, Ranker):
            action = self._schedule.modes(batch)
        else:
            action = self.model.predict(batch, deterministic=deterministic)[0]
            if self._action_mode is not None:
                decoder = ActionDecoder([self.scenario], len(batch), self._action_mode)
                action = decoder.requested(action)
        shape = np.shape(observation)[:-1] + (self.action_space.shape or ())
        return action.astype(np.int64).reshape(shape), None
