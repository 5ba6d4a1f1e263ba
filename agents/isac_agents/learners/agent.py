"""A trained agent, as a policy like the reference ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isac_agents.learners.callback import CurvePoint
from isac_agents.learners.learner import Learner, make_learner
from isac_agents.learners.ranker import Ranker, Schedule
from isac_agents.settings import SETTINGS
from isac_baselines.interface import policy_spaces
from isac_gym import Scenario, load_scenario
from isac_gym.compiled import ActionDecoder
from isac_gym.interface import Layout, ScenarioLike

_REBUILT = ("model", "_schedule", "_layout", "observation_space", "action_space")


class Agent:
    """What `train` and `load_agent` return.

    Whatever action mode it was trained in, `predict` speaks the environments' default: a mode
    for a single source, and else a vector of modes. A pickle or a deep copy holds the weights and
    the attributes below, and nothing that only training needs.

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

    batch_safe = True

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

    def __copy__(self) -> "Agent":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if key not in _REBUILT}
        weights = self.model.policy.state_dict()
        return kept | {"format": 2, "weights": weights, "steps": self.steps}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (version := vars(self).pop("format", 1)) > 2:
            raise ValueError(f"this pickled agent has format {version}; upgrade isac-gym")
        if version == 2:  # The first held its whole trainer.
            self.model = make_learner(
                self._trained_on, SETTINGS[self.name](**self.settings), 0
            ).model
            self.model.policy.load_state_dict(vars(self).pop("weights"))
            self.model.num_timesteps = vars(self).pop("steps")
        self._aim(self.scenario)

    @property
    def steps(self) -> int:
        """The steps trained so far."""
        return int(self.model.num_timesteps)

    def for_scenario(self, scenario: ScenarioLike) -> "Agent":
        """Return the same weights as a policy for another scenario, or say why they do not fit.

        The ranker takes any number of sources and any budget, if it knows their classes. PPO and
        DQN need the same number of sources, and with discrete actions the same budget and rule.
        """
        moved = self.__copy__()
        moved._aim(load_scenario(scenario))
        return moved

    def _aim(self, scenario: Scenario) -> None:
        self._check_fit(scenario, "fields", "modes", "has_ages")
        if isinstance(self.model, Ranker):
            self._schedule = Schedule(self.model.policy, self._labels(scenario), scenario)
        else:
            joint = ("budget", "budget_rule") if self._action_mode in (None, "discrete") else ()
            self._check_fit(scenario, "n_sources", *joint)
        self.scenario, self._layout = scenario, Layout([scenario])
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

    def _check_fit(self, scenario: Scenario, *fixed: str) -> None:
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
        batch = self._layout.encode(self._layout.decode("observation", observation, past_caps=True))
        if isinstance(self.model, Ranker):
            action = self._schedule.modes(batch)
        else:
            action = self.model.predict(batch, deterministic=deterministic)[0]
            if self._action_mode is not None:
                decoder = ActionDecoder([self.scenario], len(batch), self._action_mode)
                action = decoder.requested(action)
        shape = np.shape(observation)[:-1] + (self.action_space.shape or ())
        return action.astype(np.int64).reshape(shape), None
