"""PPO, DQN and the ranker behind one interface, which trains a segment at a time.

Each segment starts from a seed of its own and a fresh episode. So the weights and `state()` are
all that a run carries from one to the next, and a resumed run equals an unbroken one.
"""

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
from isac_agents.isolation import isolated
from isac_agents.learners.ranker import Ranker
from isac_agents.learners.vec_env import make_sb3_vec_env
from isac_agents.settings import DQNSettings, PPOSettings, QSettings, RankerSettings, Settings
from isac_baselines.interface import check_memory
from isac_gym import Scenario

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _ScaledRewards(VecEnvWrapper):
    """Centres and scales the rewards. Episodes never terminate, so the best policy is the same."""

    mean_cost, unit = 0.0, 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        # The base class keeps a list of its own attributes, which cannot be pickled.
        return _ScaledRewards, (self.venv,), {"mean_cost": self.mean_cost, "unit": self.unit}

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards + self.mean_cost) / self.unit, ended, infos


def _exploration(settings: QSettings, progress: float) -> float:
    fraction = settings.exploration_fraction
    done = min(progress / fraction, 1.0) if fraction else 1.0
    return (1 - done) * settings.exploration_initial_eps + done * settings.exploration_final_eps


class Learner:
    """An algorithm with its environment.

    Attributes:
        model: Stable-Baselines3's model or the `Ranker`; `model.policy` holds the weights.
        action_mode: how the model acts; None for the active modes of a single source.
    """

    model: Any

    def __init__(self, scenario: Scenario, settings: Settings, action_mode: str | None) -> None:
        self.scenario, self.action_mode = scenario, action_mode
        self._episode_slots = settings.episode_slots(scenario)
        self._gamma = settings.gamma(scenario)
        self._rates = settings.learning_rate, settings.final_learning_rate
        self.env = self._make_env(settings.num_envs)

    def _make_env(self, members: int) -> VecEnv:
        keywords: Any = {"action_mode": self.action_mode} if self.action_mode else {}
        return make_sb3_vec_env(
            self.scenario, members, max_episode_steps=self._episode_slots, **keywords
        )

    def cost_scale(self, seed: int) -> tuple[float, float]:
        """Return the mean and spread of the costs seen in a short run of random actions."""
        env = self._make_env(8)
        env.seed(seed)
        env.action_space.seed(seed)
        env.reset()
        slots = range(min(self._episode_slots, 100))
        steps = (env.step(np.array([env.action_space.sample() for _ in range(8)])) for _ in slots)
        costs = np.array([self._costs(step) for step in steps], dtype=np.float64)
        if not np.isfinite(costs).all():
            raise ValueError("cost and weight are too large for float32; divide both by one factor")
        return float(costs.mean()), float(max(costs.std(), 0.02 * abs(costs.mean())) or 1.0)

    def _costs(self, step: VecEnvStepReturn) -> Any:
        return -step[1]

    def _learning_rate(self, progress: float) -> float:
        first, last = self._rates
        return float(first * (last / first) ** progress)

    def learn(
        self, steps: int, seed: int, progress: float, scale: tuple[float, float], logger: Logger
    ) -> None:
        """Train one segment; `progress` runs from 0 in the first to 1 in the last."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """Return all that training needs besides the weights, as tensors and numbers."""
        raise NotImplementedError

    def restore(self, state: dict[str, Any]) -> None:
        """Take on a `state`, once the weights and `model.num_timesteps` are in place."""
        raise NotImplementedError


class _StockLearner(Learner):
    """An unchanged Stable-Baselines3 algorithm."""

    def _build(self, algorithm: Any, settings: Settings, names: str, **network: Any) -> None:
        self.env = self._scaled = _ScaledRewards(self.env)
        network |= {
            "net_arch": list(settings.net_arch),
            "features_extractor_class": AgeFeatures,
            "features_extractor_kwargs": {"encoding": encoding_of(self.scenario)},
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            self.model = algorithm(
                "MlpPolicy",
                self.env,
                gamma=self._gamma,
                batch_size=settings.batch_size,
                policy_kwargs=network | {"optimizer_kwargs": {"fused": True, "eps": 1e-6}},
                device="cpu",
                **{name: getattr(settings, name) for name in names.split()},
            )

    def learn(
        self, steps: int, seed: int, progress: float, scale: tuple[float, float], logger: Logger
    ) -> None:
        mean_cost, spread = scale
        # This unit keeps most errors of a value below 1, where DQN's Huber loss is still a square.
        self._scaled.mean_cost, self._scaled.unit = mean_cost, spread / (1 - self._gamma) ** 0.5
        self.model.lr_schedule = ConstantSchedule(self._learning_rate(progress))
        self.model.set_logger(logger)
        self.model.set_env(self.env, force_reset=True)
        self.env.seed(seed)
        self.model.action_space.seed(seed)
        self.model.learn(steps, reset_num_timesteps=False, log_interval=None)

    def state(self) -> dict[str, Any]:
        return {"optimizer": self.model.policy.optimizer.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.model.policy.optimizer.load_state_dict(state["optimizer"])


class _PPOLearner(_StockLearner):
    def __init__(self, scenario: Scenario, settings: PPOSettings) -> None:
        _check_size(scenario, settings, settings.rollout * 5 * _observation_bytes(scenario))
        super().__init__(scenario, settings, None if scenario.is_single else settings.action_mode)
        self._entropy = settings.ent_coef
        names = "n_steps n_epochs gae_lambda clip_range vf_coef max_grad_norm"
        self._build(PPO, settings, names, log_std_init=settings.log_std_init)

    def learn(
        self, steps: int, seed: int, progress: float, scale: tuple[float, float], logger: Logger
    ) -> None:
        self.model.ent_coef = self._entropy * (1 - progress)
        super().learn(steps, seed, progress, scale, logger)


class _DQNLearner(_StockLearner):
    def __init__(self, scenario: Scenario, settings: DQNSettings) -> None:
        _check_size(
            scenario, settings, settings.buffer_size * (2 * _observation_bytes(scenario) + 20)
        )
        super().__init__(scenario, settings, None if scenario.is_single else "discrete")
        self._settings = settings
        names = (
            "buffer_size learning_starts train_freq gradient_steps tau target_update_interval "
            "max_grad_norm"
        )
        self._build(DQN, settings, names)

    def learn(
        self, steps: int, seed: int, progress: float, scale: tuple[float, float], logger: Logger
    ) -> None:
        rate = self.model.exploration_rate = _exploration(self._settings, progress)
        self.model.exploration_schedule = ConstantSchedule(rate)
        super().learn(steps, seed, progress, scale, logger)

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


class _RankerLearner(Learner):
    def __init__(self, scenario: Scenario, settings: RankerSettings) -> None:
        views = settings.num_envs * scenario.n_sources + settings.batch_size
        widths = encoding_of(scenario).size + sum(settings.net_arch)
        needed = (8.0 * len(scenario.fields) + 28) * settings.buffer_size + 16.0 * views * widths
        check_memory("training with these settings", needed, _ADVICE)
        super().__init__(scenario, settings, "modes")
        self.model = Ranker(scenario, settings, self.env)

    def _costs(self, step: VecEnvStepReturn) -> Any:
        return [info["cost"] for info in step[3]]

    def learn(
        self, steps: int, seed: int, progress: float, scale: tuple[float, float], logger: Logger
    ) -> None:
        exploration = _exploration(self.model.settings, progress)
        self.model.learn(steps, seed, self._learning_rate(progress), exploration, scale, logger)

    def state(self) -> dict[str, Any]:
        return self.model.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.model.restore(state)


_ADVICE = "lower num_envs, n_steps, batch_size, buffer_size or net_arch"


def _observation_bytes(scenario: Scenario) -> float:
    return 4.0 * scenario.n_sources * len(scenario.fields)


def _check_size(scenario: Scenario, settings: Settings, buffers: float) -> None:
    """Check the memory of a flat network, its optimiser and its `buffers`."""
    widths = (encoding_of(scenario).size + len(scenario.modes)) * scenario.n_sources
    needed = buffers + widths * (32.0 * max(settings.net_arch) + 8.0 * settings.batch_size)
    check_memory("training with these settings", needed, _ADVICE)


def make_learner(scenario: Scenario, settings: Settings, seed: int) -> Learner:
    """Return the untrained learner that these settings belong to."""
    learners: dict[type, Any] = {
        PPOSettings: _PPOLearner,
        DQNSettings: _DQNLearner,
        RankerSettings: _RankerLearner,
    }
    with isolated(seed):
        return learners[type(settings)](scenario, settings)
