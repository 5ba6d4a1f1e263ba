"""From the arguments of `gym.make` and `reset` to a scenario, a space and start ages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from isac_gym.checks import brief, check_keys
from isac_gym.dynamics import AGE_LIMIT
from isac_gym.scenario import Scenario
from isac_gym.scenario_file import ScenarioLike, load_scenario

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


def age_caps(scenarios: Sequence[Scenario]) -> NDArray[np.int32]:
    """Return the highest age of each source, shaped (scenarios, N)."""
    caps = [[source.max_age or AGE_LIMIT for source in each.sources] for each in scenarios]
    return np.array(caps, dtype=np.int32)


def observation_space(caps: NDArray[np.int32]) -> spaces.Space[Any]:
    """Return the space of `[m0, b0, m1, b1, ...]` that covers every row of `caps`."""
    # Gymnasium warns of a Box whose bounds are equal, as they would be at a cap of 1.
    high = np.repeat(np.maximum(caps.max(axis=0), 2), 2).astype(np.float32)
    return spaces.Box(np.ones_like(high), high, dtype=np.float32)


def check_ages(name: str, value: Any, caps: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return one observation or a batch as whole ages, shaped (rows, N, 2).

    `caps` has one row for all observations, or one for each.
    """
    width = 2 * caps.shape[1]
    try:
        ages = np.asarray(value)
    except ValueError:
        ages = np.empty(0)
    shaped = ages.ndim in (1, 2) and ages.shape[-1] == width and ages.dtype.kind in "iuf"
    if not shaped or (ages.ndim == 2 and len(caps) not in (1, len(ages))):
        raise ValueError(
            f"{name} must be {width} numbers [m0, b0, m1, b1, ...], or a row of them for each "
            f"member of a batch, got {brief(value)}"
        )
    ages = ages.reshape(-1, width // 2, 2)
    monitor, station = ages[..., 0], ages[..., 1]
    whole = (monitor == np.floor(monitor)) & (station == np.floor(station))
    good = whole & (station >= 1) & (station <= monitor) & (monitor <= caps)
    if not good.all():
        row, source = np.argwhere(~good)[0]
        raise ValueError(
            f"{name} must hold whole ages with 1 <= b <= m <= {caps[row % len(caps), source]}, "
            f"got (m, b) = {tuple(ages[row % len(ages), source].tolist())} for source {source}"
        )
    return ages.astype(np.int32)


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
