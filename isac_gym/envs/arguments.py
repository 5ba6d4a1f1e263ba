"""From the arguments of `gym.make` and `reset` to a scenario, a space and start ages."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isac_gym.engine.layout import check_ages
from isac_gym.files.scenario_file import ScenarioLike, load_scenario
from isac_gym.scenario import Scenario
from isac_gym.support.checks import brief, check_keys

_SOURCE_KEYS = ("success", "cost", "max_age", "weight")
_SHARED_KEYS = ("scenario", "gamma", "render_mode", "max_episode_steps")
_MULTI_KEYS = ("n_sources", "budget", "budget_rule", "action_mode", "on_infeasible")


def _override(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    per_source = {key: changes[key] for key in _SOURCE_KEYS if key in changes}
    if per_source:
        classes, labels = scenario.classes()
        changed = [replace(source, **per_source) for source in classes]
        scenario = replace(scenario, sources=[changed[label] for label in labels])
    if "n_sources" in changes:
        scenario = scenario.resized(changes["n_sources"], changes.get("budget"))
    shared = {key: changes[key] for key in ("gamma", "budget", "budget_rule") if key in changes}
    return replace(scenario, **shared) if shared else scenario


def single_scenario(scenario: ScenarioLike, changes: Mapping[str, Any]) -> Scenario:
    """Return the scenario of a single-source environment, with the keywords applied."""
    check_keys("keyword", changes, _SOURCE_KEYS + _SHARED_KEYS, TypeError)
    loaded = load_scenario(scenario)
    if not loaded.is_single:
        raise ValueError(
            f"scenario must have 1 source and budget_rule 'exact', got {loaded.n_sources} and "
            f"{loaded.budget_rule!r}; use isac_gym/MultiSource-v0"
        )
    return _override(loaded, changes)


def multi_scenario(scenario: ScenarioLike, changes: Mapping[str, Any]) -> Scenario:
    """Return the scenario of a multi-source environment, with the keywords applied."""
    check_keys("keyword", changes, _MULTI_KEYS + _SOURCE_KEYS + _SHARED_KEYS, TypeError)
    return _override(load_scenario(scenario), changes)


def start_ages(
    options: Mapping[str, Any] | None,
    caps: NDArray[np.int32],
    members: int = 1,
    known: tuple[str, ...] = ("ages",),
) -> NDArray[np.int32]:
    """Return the ages that `reset(options=...)` asks for, shaped (1 or members, N, 2)."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict or None, got {brief(options)}")
    check_keys("reset option", options or (), known)
    if not options or "ages" not in options:
        return np.ones((1, caps.shape[1], 2), dtype=np.int32)
    ages = check_ages("ages", options["ages"], caps)
    if len(ages) not in (1, members):
        raise ValueError(f"ages must have 1 or {members} rows, got {len(ages)}")
    return ages
