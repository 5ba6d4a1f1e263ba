"""The Gymnasium ids. Entry points are strings, so that importing the package loads no numba."""

from typing import Any

import gymnasium as gym

from isac_gym.tasks import TASKS

EPISODE_SLOTS = 200


def _register(env_id: str, single: bool, **kwargs: Any) -> None:
    module, name = ("single_source", "SingleSource") if single else ("multi_source", "MultiSource")
    gym.register(
        env_id,
        entry_point=f"isac_gym.{module}:{name}Env",
        vector_entry_point=f"isac_gym.vector:{name}VectorEnv",
        max_episode_steps=EPISODE_SLOTS,
        kwargs=kwargs,
    )


def register_environments() -> None:
    """Register the two general ids, and one for each task of the suite."""
    _register("isac_gym/SingleSource-v0", single=True)
    _register("isac_gym/MultiSource-v0", single=False)
    for name, task in TASKS.items():
        _register(task.env_id, task.scenario.is_single, scenario=name)
