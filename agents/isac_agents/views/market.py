"""A model of one source as a policy for all: find the price at which M want to be served."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3 import DQN
from stable_baselines3.common.policies import ActorCriticPolicy

from isac_agents.views.experience import known_labels
from isac_agents.views.memory import Floats, Traces
from isac_agents.views.source_features import applied, gains_of
from isac_baselines.interface import altering_wrapper, keep_top, policy_spaces
from isac_gym import Scenario, load_scenario
from isac_gym.interface import Layout, ScenarioLike, brief

LOWEST_LEVEL, HIGHEST_LEVEL = -4.0, 8.0


def _may_idle(scenario: Scenario) -> bool:
    return scenario.budget_rule == "at_most" or scenario.budget < scenario.n_sources


class Sight:
    """What a member of the per-source view sees, and how many actions it has."""

    def __init__(self, scenario: Scenario, memory: Sequence[float] | None, one_hot: bool) -> None:
        self.scenario, self.memory = scenario, memory
        self.actions = len(scenario.modes) - (not _may_idle(scenario))
        self._classes, self._one_hot = len(scenario.classes()[0]), one_hot
        self.own = len(scenario.fields) + Traces(scenario, memory).size
        self.width = self.own + (self._classes if one_hot else 1) + 1

    def space(self, low: Floats, high: Floats) -> spaces.Box:
        """Return the observation space, from the bounds of each source's own numbers."""
        count, most = self.width - self.own - 1, 1 if self._one_hot else max(self._classes - 1, 1)
        return spaces.Box(
            np.array([*low.min(axis=0), *[0] * count, LOWEST_LEVEL], np.float32),
            np.array([*high.max(axis=0), *[most] * count, HIGHEST_LEVEL], np.float32),
        )

    def rows(self, shown: Floats, labels: np.ndarray, levels: Any) -> Floats:
        """Return the members' observations, as [copy, source, number]."""
        rows = np.empty((*shown.shape[:2], self.width), np.float32)
        rows[..., : self.own], rows[..., -1] = shown, levels
        marks = labels[:, None] == np.arange(self._classes) if self._one_hot else labels[:, None]
        rows[..., self.own : -1] = marks
        return rows


def _check_model(model: Any, sight: Sight) -> None:
    network = getattr(model, "policy", None)
    plain = isinstance(network, ActorCriticPolicy) and not hasattr(network, "lstm_actor")
    if not (plain or isinstance(model, DQN)):
        raise ValueError(
            f"model must be a PPO, A2C or DQN of Stable-Baselines3, got {brief(model)}"
        )
    given = model.observation_space.shape, model.action_space
    if given != ((sight.width,), spaces.Discrete(sight.actions)):
        raise ValueError(
            f"the model did not learn on this view: it has observations of shape {given[0]} and "
            f"{given[1]}, and the view has ({sight.width},) and Discrete({sight.actions})"
        )
    if model.get_env() is not None and (wrapper := altering_wrapper(model.get_env())):
        raise ValueError(
            f"the model's environment has {wrapper}, which changes its observations or its "
            "actions, and the policy would leave that step out"
        )
    normaliser, last = model.get_vec_normalize_env(), model._last_obs
    if normaliser is not None:
        lost = normaliser.norm_obs and normaliser.obs_rms.count < 1 <= model.num_timesteps
    elif last is None:  # `load(env=...)` erased it. PPO keeps an original only under VecNormalize.
        lost = plain and model._last_original_obs is not None
    else:
        labels = last[:, sight.own : -1]
        lost = (labels != np.round(labels)).any() or (last < model.observation_space.low).any()
    if lost:
        raise ValueError(
            "the model learned on other observations than the view's own (VecNormalize, or a "
            "wrapper) and does not hold that step; load it with its VecNormalize as env"
        )


class SharedPolicy:
    """Applies one model to every source, and serves those that want it most. It keeps the budget.

    It shows all sources one price level, and moves that level until about M of them would rather
    be served than idle. Under "at_most" it serves only those that would also at a price of 0.
    """

    batch_safe = True

    def __init__(self, model: Any, sight: Sight, scenario: Scenario) -> None:
        _check_model(model, sight)
        self.model, self.scenario, self._sight = model, scenario, sight
        self._labels = known_labels("policy", sight.scenario, scenario)
        if _may_idle(scenario) and not _may_idle(sight.scenario):
            raise ValueError(
                "this policy does not fit the scenario: it learned where no source can idle"
            )
        if scenario.fields != sight.scenario.fields:
            raise ValueError(f"this policy needs the fields {sight.scenario.fields}")
        self._layout, self._traces = Layout([scenario]), Traces(scenario, sight.memory)
        self.observation_space, self.action_space = policy_spaces(scenario)

    def for_scenario(self, scenario: ScenarioLike) -> "SharedPolicy":
        """Return the policy for any number of sources of the same classes, and any budget."""
        return SharedPolicy(self.model, self._sight, load_scenario(scenario))

    def _preferences(self, rows: torch.Tensor) -> torch.Tensor:
        if isinstance(self.model, DQN):
            return self.model.q_net(rows.to(self.model.device)).cpu()
        network = self.model.policy
        features = network.pi_features_extractor(rows.to(self.model.device))
        return network.action_net(network.mlp_extractor.forward_actor(features)).cpu()

    def _wishes(self, shown: Floats, levels: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each source would rather be served than idle, and its mode."""
        rows = self._sight.rows(shown, self._labels, levels)
        if (normaliser := self.model.get_vec_normalize_env()) is not None:
            rows = normaliser.normalize_obs(rows)
        liked = applied(self._preferences, rows)
        if not _may_idle(self._sight.scenario):
            return np.zeros(liked.shape[:2]), liked.argmax(axis=2).astype(np.int8)
        return gains_of(-liked)

    def _clearing_levels(self, shown: Floats) -> NDArray[np.float64]:
        """Go by whole steps, so that no level asked is far from those that training showed."""

        def steps(where: Any) -> np.ndarray:
            demand = (self._wishes(shown[where], levels[where, None])[0] > 0).sum(axis=1)
            return np.where(demand > self.scenario.budget, 1.0, -1.0)

        lowest = 0 if self.scenario.budget_rule == "at_most" else LOWEST_LEVEL
        levels, going = np.ones(len(shown)), np.arange(len(shown))
        direction = steps(going)
        while len(going):
            levels[going] += direction[going]
            going = going[(levels[going] > lowest) & (levels[going] < HIGHEST_LEVEL)]
            going = going[steps(going) == direction[going]] if len(going) else going
        levels -= direction / 2
        return levels + steps(slice(None)) / 4

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], Any]:
        """Return the modes for one observation or a batch, and the traces to pass in next."""
        batch = self._layout.encode(self._layout.decode("observation", observation, past_caps=True))
        shown, state = self._traces.recall(batch, state, episode_start)
        scenario, at_most = self.scenario, self.scenario.budget_rule == "at_most"
        self.model.policy.set_training_mode(False)
        scarce = scenario.budget < scenario.n_sources
        wish, modes = self._wishes(shown, self._clearing_levels(shown)[:, None] if scarce else 0)
        if at_most and scarce:
            wish = np.where(self._wishes(shown, 0)[0] > 0, 2 + np.arctan(wish), -1)
        keep_top(wish, scenario.budget, at_most, modes, len(scenario.modes) - 1)
        shape = np.shape(observation)[:-1] + (self.action_space.shape or ())
        return modes.astype(np.int64).reshape(shape), state
