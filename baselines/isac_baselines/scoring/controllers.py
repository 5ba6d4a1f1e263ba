"""One way to drive any policy: ours, a Stable-Baselines3 model, or a plain function."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from isac_baselines.policies.reference import Policy, make_policy
from isac_gym import Scenario
from isac_gym.compiled import ActionDecoder, Batch, as_observations
from isac_gym.interface import brief


class NotStationaryError(ValueError):
    """The policy is not a fixed function of the observation, so it has no table."""


def _action_of(answer: Any) -> Any:
    """Take the action from a function that hands on `predict`'s pair (action, None)."""
    paired = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
    return answer[0] if paired else answer


class ForeignPolicy:
    """Asks a model or a function for actions, in whichever action mode it speaks."""

    def __init__(self, policy: Any, scenario: Scenario) -> None:
        if not callable(getattr(policy, "predict", policy)):
            raise ValueError(
                "policy must be a reference policy's name, have a predict method, or be a "
                f"function from an observation to an action, got {brief(policy)}"
            )
        if hasattr(policy, "for_scenario"):  # A trained agent, which knows where it fits.
            policy = policy.for_scenario(scenario)
        self._policy, self._scenario = policy, scenario
        self._decoders: dict[tuple[str, int], ActionDecoder] = {}
        self._states_checked = 0
        wanted = (2 * scenario.n_sources,)
        shape = getattr(getattr(policy, "observation_space", None), "shape", wanted)
        if shape != wanted:
            raise ValueError(
                f"the policy takes observations of shape {shape}, but the scenario's "
                f"{scenario.n_sources} sources give {wanted}"
            )
        # A model trained under SB3's VecNormalize expects its observations scaled.
        self._normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()
        seen = getattr(policy, "_last_obs", None) if self._normaliser is None else None
        if isinstance(seen, np.ndarray) and not ((seen >= 1) & (seen == np.floor(seen))).all():
            raise ValueError(
                "the model was trained on observations other than raw ages (VecNormalize, or a "
                "wrapper) and does not hold that step; give a function that applies it"
            )

    def ask(self, observations: np.ndarray, state: Any, first: bool) -> tuple[Any, Any]:
        """Return the actions for a batch of observations, and the policy's next state."""
        if not hasattr(self._policy, "predict"):
            # A copy at once, since a function may hand out the same buffer every time.
            return [np.array(_action_of(self._policy(row))) for row in observations], None
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        starts = np.full(len(observations), first)
        return self._policy.predict(
            observations, state=state, episode_start=starts, deterministic=True
        )

    def decoder(self, actions: Any, members: int) -> ActionDecoder:
        """Return the decoder for the policy's action space, or else for the actions' shape."""
        scenario, space = self._scenario, getattr(self._policy, "action_space", None)
        width = np.size(next(iter(actions), 0)) if np.iterable(actions) else 1
        if isinstance(space, spaces.Box) or width == 4 * scenario.n_sources:
            mode = "scores"
        elif isinstance(space, spaces.MultiDiscrete) or width > 1:
            mode = "modes"
        else:
            mode = "single" if scenario.is_single else "discrete"
        if (mode, members) not in self._decoders:
            decoder = ActionDecoder([scenario], members, mode)
            if isinstance(space, spaces.Discrete) and space != decoder.space:
                raise ValueError(
                    f"the policy acts in {space}, but the scenario's budget gives {decoder.space}"
                )
            if mode == "discrete" and space is None and not self._decoders:
                warnings.warn(
                    "the policy gives one integer for several sources, which is read as a joint "
                    "action of action_mode='discrete'; give it an action_space if that is meant",
                    stacklevel=2,
                )
            if isinstance(actions, list) and members > 1:  # A function's error is about one action.
                ActionDecoder([scenario], 1, mode).requested(actions[0])
            self._decoders = {(mode, members): decoder}
        return self._decoders[mode, members]

    def requested(self, ages: np.ndarray) -> np.ndarray:
        """Return the modes asked for at these ages, having checked that they never vary."""
        modes = self._requested(ages)
        if self._states_checked < 20_000:
            self._states_checked += len(modes)
            # Reversing the order also exposes a function that counts its calls.
            order = slice(None) if hasattr(self._policy, "predict") else slice(None, None, -1)
            if not np.array_equal(self._requested(ages[:, order])[order], modes):
                raise NotStationaryError("it gives different actions for the same observation")
        return modes

    def _requested(self, ages: np.ndarray) -> np.ndarray:
        actions, state = self.ask(as_observations(ages), None, True)
        if state is not None:
            raise NotStationaryError("its predict keeps a state")
        return self.decoder(actions, ages.shape[1]).requested(actions)


Controller = Policy | ForeignPolicy


def controller_for(policy: Any, scenario: Scenario) -> Controller:
    """Return `policy` itself if it is ours and made for this scenario, else a wrapper."""
    if isinstance(policy, str):
        return make_policy(policy, scenario)
    if isinstance(policy, Policy) and policy.scenario == scenario:
        return policy
    return ForeignPolicy(policy, scenario)


def next_modes(
    controller: Controller, batch: Batch, slot: int, state: Any
) -> tuple[np.ndarray, Any]:
    """Return the modes that a controller applies to a batch in this slot, and its next state."""
    if isinstance(controller, Policy):
        return controller._modes(batch.ages, np.full(batch.members, slot), batch.stream), None
    actions, state = controller.ask(batch.observe(), state, slot == 0)
    return controller.decoder(actions, batch.members).decode(actions, batch.stream)[0], state
