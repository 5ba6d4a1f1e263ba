"""Stable-Baselines3's PPO and DQN as flat networks: `ppo` and `dqn`."""

import warnings
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from isac_agents.features import AgeFeatures, encoding_of
from isac_agents.learners.learner import Actor, Learner, check_fit, check_training_memory
from isac_agents.views.memory import TracedVecEnv, Traces
from isac_agents.views.vec_env import make_sb3_vec_env
from isac_gym import Scenario
from isac_gym.compiled import ActionDecoder

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class ScaledRewards(VecEnvWrapper):
    """Centres and scales the rewards. Episodes never terminate, so the best policy is the same."""

    mean_cost, unit = 0.0, 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        # The base class keeps a list of its own attributes, which cannot be pickled.
        return type(self), (self.venv,), {"mean_cost": self.mean_cost, "unit": self.unit}

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards + self.mean_cost) / self.unit, ended, infos


def cost_scale(env: VecEnv, seed: int, slots: int, by_source: bool = False) -> tuple[float, float]:
    """Return the mean and spread of the costs seen in a short run of random actions."""
    env.seed(seed)
    env.action_space.seed(seed)
    env.reset()
    seen = []
    for _ in range(min(slots, 100)):
        actions = np.array([env.action_space.sample() for _ in range(env.num_envs)])
        _, rewards, _, infos = env.step(actions)
        seen.append([info["cost"] for info in infos] if by_source else -rewards)
    costs = np.array(seen, dtype=np.float64)
    if not np.isfinite(costs).all():
        raise ValueError("cost and weight are too large for float32; divide both by one factor")
    return float(costs.mean()), float(max(costs.std(), 0.02 * abs(costs.mean())) or 1.0)


def _action_mode(scenario: Scenario, settings: Any) -> str | None:
    """Return how a flat network acts; None for the active modes of a single source."""
    return None if scenario.is_single else getattr(settings, "action_mode", "discrete")


class StockLearner(Learner):
    """A Stable-Baselines3 algorithm on the whole scenario. Heirs may give it another view."""

    algorithm: Any
    passed_on: str

    def __init__(self, scenario: Scenario, settings: Any) -> None:
        super().__init__(scenario, settings)
        self._traces = Traces(scenario, settings.memory)
        self._check_size()
        self.env = self._training_env()
        network = {"net_arch": list(settings.net_arch), **self._network()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            self.model = self.algorithm(
                "MlpPolicy",
                self.env,
                gamma=settings.gamma(scenario),
                batch_size=settings.batch_size,
                policy_kwargs=network | {"optimizer_kwargs": {"fused": True, "eps": 1e-6}},
                device="cpu",
                **self._arguments(),
            )

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in self.passed_on.split()}

    def _buffer_bytes(self, observation: float) -> float:
        raise NotImplementedError

    def _check_size(self) -> None:
        scenario, settings = self.scenario, self.settings
        encoding = encoding_of(scenario, self._traces.size)
        widths = (encoding.size + len(scenario.modes)) * scenario.n_sources
        network = widths * (32.0 * max(settings.net_arch) + 8.0 * settings.batch_size)
        shown = 4.0 * scenario.n_sources * encoding.fields
        check_training_memory(network + self._buffer_bytes(shown))

    def _whole(self, members: int) -> VecEnv:
        mode = _action_mode(self.scenario, self.settings)
        keywords: Any = {"action_mode": mode} if mode else {}
        slots = self.settings.episode_slots(self.scenario)
        return make_sb3_vec_env(self.scenario, members, max_episode_steps=slots, **keywords)

    def _training_env(self) -> ScaledRewards:
        env = self._whole(self.settings.num_envs)
        return ScaledRewards(TracedVecEnv(env, self._traces) if self._traces.size else env)

    def _network(self) -> dict[str, Any]:
        encoding = encoding_of(self.scenario, self._traces.size)
        return {
            "features_extractor_class": AgeFeatures,
            "features_extractor_kwargs": {"encoding": encoding},
        }

    def _learning_rate(self, progress: float) -> float:
        return float(self.settings.geometric_rate(progress))

    def prepare(self, seed: int) -> None:
        slots = self.settings.episode_slots(self.scenario)
        self.env.mean_cost, spread = cost_scale(self._whole(8), seed, slots)
        # This unit keeps most errors of a value below 1, where DQN's Huber loss is still a square.
        self.env.unit = spread / (1 - self.model.gamma) ** 0.5

    def learn(self, steps: int, seed: int, progress: float, logger: Logger) -> None:
        self.model.lr_schedule = ConstantSchedule(self._learning_rate(progress))
        self.model.set_logger(logger)
        self.model.set_env(self.env, force_reset=True)
        self.env.seed(seed)
        self.model.action_space.seed(seed)
        self.model.learn(steps * self.pace, reset_num_timesteps=False, log_interval=None)

    def state(self) -> dict[str, Any]:
        return {"optimizer": self.model.policy.optimizer.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.model.policy.optimizer.load_state_dict(state["optimizer"])

    @staticmethod
    def actor(model: Any, settings: Any, trained_on: Scenario, scenario: Scenario) -> Actor:
        return FlatActor(model, settings, trained_on, scenario)


class FlatActor:
    """Turns a flat network's actions into modes."""

    def __init__(self, model: Any, settings: Any, trained_on: Scenario, scenario: Scenario) -> None:
        self._model, self._scenario = model, scenario
        self._mode = _action_mode(trained_on, settings)
        joint = ("budget", "budget_rule") if self._mode in (None, "discrete") else ()
        check_fit(trained_on, scenario, "n_sources", *joint)
        self._traces = Traces(scenario, settings.memory)

    def __call__(
        self, observations: np.ndarray, state: Any, starts: Any, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        shown, state = self._traces.recall(observations, state, starts)
        action = self._model.predict(shown.reshape(len(shown), -1), deterministic=deterministic)[0]
        if self._mode is not None:
            action = ActionDecoder([self._scenario], len(shown), self._mode).requested(action)
        return action, state


class PPOLearner(StockLearner):
    """`ppo`."""

    algorithm: Any = PPO
    passed_on = "n_steps n_epochs gae_lambda clip_range vf_coef max_grad_norm"

    def _buffer_bytes(self, observation: float) -> float:
        return float(self.settings.rollout * self.pace * 5 * observation)

    def _network(self) -> dict[str, Any]:
        return super()._network() | {"log_std_init": self.settings.log_std_init}

    def learn(self, steps: int, seed: int, progress: float, logger: Logger) -> None:
        self.model.ent_coef = self.settings.entropy(progress)
        super().learn(steps, seed, progress, logger)


class DQNLearner(StockLearner):
    """`dqn`."""

    algorithm: Any = DQN
    passed_on = (
        "buffer_size learning_starts train_freq gradient_steps tau target_update_interval "
        "max_grad_norm"
    )

    def _buffer_bytes(self, observation: float) -> float:
        return float(self.settings.buffer_size * (2 * observation + 20))

    def learn(self, steps: int, seed: int, progress: float, logger: Logger) -> None:
        rate = self.model.exploration_rate = self.settings.exploration(progress)
        self.model.exploration_schedule = ConstantSchedule(rate)
        super().learn(steps, seed, progress, logger)

    def state(self) -> dict[str, Any]:
        replay = self.model.replay_buffer
        arrays = {n: torch.from_numpy(getattr(replay, n)[: replay.size()]) for n in _REPLAY_ARRAYS}
        return super().state() | arrays | {"position": replay.pos, "full": replay.full}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        replay = self.model.replay_buffer
        replay.pos, replay.full = state["position"], state["full"]
        for name in _REPLAY_ARRAYS:
            getattr(replay, name)[: replay.size()] = state[name].numpy()
        # The count that times the target network's updates.
        self.model._n_calls = self.model.num_timesteps // self.model.n_envs
