"""What can be set on each agent, and the tuned values from `settings.toml`."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cache, partial
from importlib import resources
from typing import Any

from isac_gym import Scenario, load_scenario
from isac_gym.interface import (
    MAX_JOINT_ACTIONS,
    PRESETS,
    ScenarioLike,
    brief,
    check_choice,
    check_integer,
    check_keys,
    check_number,
)


def _integer(low: int, high: int) -> Any:
    def check(name: str, value: Any) -> int:
        whole = isinstance(value, float) and value.is_integer()  # As in steps=1e5.
        return check_integer(name, int(value) if whole else value, low, high)

    return field(metadata={"check": check})


def _number(low: float, high: float = math.inf, strict: bool = False) -> Any:
    return field(metadata={"check": partial(check_number, low=low, high=high, strict=strict)})


def _choice(*choices: str) -> Any:
    return field(metadata={"check": partial(check_choice, choices=choices)})


def _check_layers(name: str, value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple) or not 1 <= len(value) <= 16:
        raise ValueError(f"{name} must be a list of 1 to 16 layer widths, got {brief(value)}")
    return tuple(check_integer(f"{name}[{i}]", width, 1, 8192) for i, width in enumerate(value))


def _layers() -> Any:
    return field(metadata={"check": _check_layers})


def _check_discount(name: str, value: Any) -> float | None:
    if value is not None and check_number(name, value, 0, 1, strict=True) >= 1:
        raise ValueError(f"{name} must be a number in (0, 1), got {brief(value)}")
    return None if value is None else float(value)


@dataclass(frozen=True)
class Settings:
    """What all agents share.

    Attributes:
        steps: slots of experience over all members, rounded up to whole rollouts.
        segments: the parts of a run. After each come a checkpoint and a point of the learning
            curve, and the schedules take a step towards their final values.
        num_envs: the members of the batch.
        episode_horizons: a training episode lasts this many times 1 / (1 − γ) slots. Short
            episodes spend the experience on the young states that decide J.
        net_arch: the widths of the hidden layers.
        learning_rate: Adam's rate in the first segment.
        final_learning_rate: its rate in the last; the steps between them are geometric.
        batch_size: the samples in a gradient step.
        discount: at γ = 1 alone, the discount that stands in for the average while the agent
            learns. Elsewhere it is the scenario's own γ.
    """

    steps: int = _integer(1, 10**12)
    segments: int = _integer(1, 10_000)
    num_envs: int = _integer(1, 65_536)
    episode_horizons: float = _number(0, 1e6, strict=True)
    net_arch: tuple[int, ...] = _layers()
    learning_rate: float = _number(0, 10, strict=True)
    final_learning_rate: float = _number(0, 10, strict=True)
    batch_size: int = _integer(2, 10**6)
    discount: float | None = field(default=None, kw_only=True, metadata={"check": _check_discount})

    def __post_init__(self) -> None:
        for each in fields(self):
            checked = each.metadata["check"](each.name, getattr(self, each.name))
            object.__setattr__(self, each.name, checked)

    @property
    def rollout(self) -> int:
        """The steps between two rounds of updates."""
        return self.num_envs

    def segment_ends(self) -> list[int]:
        """Return the count of steps after each segment."""
        rollouts = math.ceil(self.steps / self.rollout)
        segments = min(self.segments, rollouts)
        return [rollouts * part // segments * self.rollout for part in range(1, segments + 1)]

    def gamma(self, scenario: Scenario) -> float:
        """Return the discount that the agent learns with."""
        return self.discount or scenario.gamma

    def episode_slots(self, scenario: Scenario) -> int:
        """Return the length of a training episode."""
        return max(2, round(self.episode_horizons / (1 - self.gamma(scenario))))

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as JSON holds them."""
        values = asdict(self) | {"net_arch": list(self.net_arch)}
        return {key: value for key, value in values.items() if value is not None}


@dataclass(frozen=True)
class PPOSettings(Settings):
    """Those of Stable-Baselines3's PPO keep their names. `ent_coef` falls to 0 over the run."""

    action_mode: str = _choice("modes", "scores", "discrete")
    n_steps: int = _integer(2, 10**6)
    n_epochs: int = _integer(1, 1000)
    gae_lambda: float = _number(0, 1)
    clip_range: float = _number(0, strict=True)
    ent_coef: float = _number(0)
    vf_coef: float = _number(0)
    max_grad_norm: float = _number(0, strict=True)
    log_std_init: float = _number(-20, 2)

    @property
    def rollout(self) -> int:
        return self.num_envs * self.n_steps


@dataclass(frozen=True)
class QSettings(Settings):
    """What the two Q-learners share, under the names that Stable-Baselines3's DQN gives it.

    Exploration falls from its initial to its final rate over `exploration_fraction` of the run.
    """

    buffer_size: int = _integer(1, 10**8)
    train_freq: int = _integer(1, 10**6)
    gradient_steps: int = _integer(1, 10**6)
    tau: float = _number(0, 1)
    exploration_initial_eps: float = _number(0, 1)
    exploration_final_eps: float = _number(0, 1)
    exploration_fraction: float = _number(0, 1)

    @property
    def rollout(self) -> int:
        return self.num_envs * self.train_freq


@dataclass(frozen=True)
class DQNSettings(QSettings):
    """The rest of Stable-Baselines3's DQN."""

    learning_starts: int = _integer(0, 10**12)
    target_update_interval: int = _integer(1, 10**12)
    max_grad_norm: float = _number(0, strict=True)


@dataclass(frozen=True)
class RankerSettings(QSettings):
    """`buffer_size` and `batch_size` count single sources' moves, of which a step gives N.

    Attributes:
        embedding_size: the numbers learned for each class of sources.
    """

    embedding_size: int = _integer(1, 1024)


SETTINGS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "dqn": DQNSettings,
    "ranker": RankerSettings,
}
AGENT_NAMES = tuple(SETTINGS)


@cache
def _tuned() -> dict[str, Any]:
    return tomllib.loads(resources.files(__package__).joinpath("settings.toml").read_text("utf-8"))


def _joint_actions(scenario: Scenario) -> float:
    from isac_gym.compiled import count_joint_actions  # Loads numba, which `--help` must not.

    at_most = scenario.budget_rule == "at_most"
    return count_joint_actions(scenario.n_sources, scenario.budget, at_most, len(scenario.modes))


def refusal(agent: str, scenario: Scenario) -> str | None:
    """Return why an agent cannot take a scenario, or None if it can."""
    if agent == "dqn" and _joint_actions(scenario) > MAX_JOINT_ACTIONS:
        return (
            f"dqn needs an output for each joint action and accepts {MAX_JOINT_ACTIONS}; "
            f"{scenario.n_sources} sources with budget {scenario.budget} have too many "
            "(ppo and ranker can take them)"
        )
    return None


def _size_class(scenario: Scenario) -> str:
    if scenario.is_single:
        return "single"
    if scenario.n_sources < 10 and _joint_actions(scenario) <= 200:
        return "few"
    return "tens" if scenario.n_sources < 50 else "hundreds" if scenario.n_sources < 500 else "more"


def make_settings(agent: str, scenario: Scenario, overrides: Mapping[str, Any]) -> Settings:
    """Return the tuned settings for the scenario's size and task, with `overrides` on top."""
    build = SETTINGS[check_choice("agent", agent, AGENT_NAMES)]
    check_keys(f"{agent} setting", overrides, [each.name for each in fields(build)], TypeError)
    if reason := refusal(agent, scenario):
        raise ValueError(reason)
    tables = _tuned()[agent]
    task = next((name for name, task in PRESETS.items() if task.scenario == scenario), None)
    values = tables["all"] | tables.get(_size_class(scenario), {})
    if scenario.gamma == 1:
        # The horizon must span a few of the waits between two turns of a source.
        horizon = min(max(4 * scenario.n_sources / scenario.budget, 20), 200)
        values |= tables["average"] | {"discount": round(1 - 1 / horizon, 4)}
    settings = build(**values | tables.get(task, {}) | dict(overrides))
    if (settings.discount is None) == (scenario.gamma == 1):
        raise ValueError(
            "discount must be a number in (0, 1) at gamma=1, and is the scenario's own gamma "
            f"elsewhere; got discount={settings.discount} at gamma={scenario.gamma}"
        )
    return settings


def default_settings(agent: str, scenario: ScenarioLike) -> dict[str, Any]:
    """Return the tuned settings; each key is a keyword that `train` accepts."""
    return make_settings(agent, load_scenario(scenario), {}).as_dict()
