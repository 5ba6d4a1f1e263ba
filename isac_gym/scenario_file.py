"""Scenarios by name, as TOML files and as plain dictionaries."""

import itertools
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from isac_gym.checks import MAX_SOURCES, brief, check_integer, check_keys, suggestion
from isac_gym.scenario import Scenario, Source
from isac_gym.tasks import TASKS

FORMAT_VERSION = 1
ScenarioLike = Scenario | str | os.PathLike[str]


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Return the scenario with this preset's name or in this TOML file; a Scenario passes."""
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            f"scenario must be a Scenario, a preset's name or a path, got {brief(scenario)}"
        )
    if scenario in TASKS:
        return TASKS[str(scenario)].scenario
    path = Path(scenario)
    if not path.is_file():
        raise ValueError(
            f"scenario {str(scenario)!r} is neither a file nor a preset"
            f"{suggestion(scenario, TASKS)}; presets: {', '.join(TASKS)}"
        )
    try:
        return scenario_from_dict(tomllib.loads(path.read_text(encoding="utf-8")))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_scenario(scenario: ScenarioLike, path: str | os.PathLike[str]) -> None:
    """Write a TOML file from which `load_scenario` gives an equal scenario."""
    data = scenario_to_dict(load_scenario(scenario))
    tables = data.pop("sources")
    lines = [f"{key} = {json.dumps(value)}" for key, value in data.items()]
    for table in tables:
        lines += ["", "[[sources]]", *(f"{key} = {json.dumps(v)}" for key, v in table.items())]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """Return the scenario in the layout of its file, fit for JSON too."""
    tables = []
    for source, run in itertools.groupby(scenario.sources):
        table: dict[str, Any] = {
            "count": len(list(run)),
            "success": list(source.success),
            "cost": list(source.cost),
            "weight": source.weight,
        }
        tables.append(table if source.max_age is None else table | {"max_age": source.max_age})
    return {
        "format": FORMAT_VERSION,
        "gamma": scenario.gamma,
        "budget": scenario.budget,
        "budget_rule": scenario.budget_rule,
        "sources": tables,
    }


def scenario_from_dict(data: dict[str, Any]) -> Scenario:
    """Build a scenario from the layout of its file."""
    check_keys("key", data, ("format", "gamma", "budget", "budget_rule", "sources"))
    check_integer("format", data.get("format", FORMAT_VERSION), 1, FORMAT_VERSION)
    sources: list[Source] = []
    for table in data.get("sources", []):
        check_keys("key", table, ("count", "success", "cost", "max_age", "weight"))
        count = check_integer("count", table.get("count", 1), 1, MAX_SOURCES - len(sources))
        cap, weight = table.get("max_age"), table.get("weight", 1.0)
        sources += [Source(table.get("success"), table.get("cost"), cap, weight)] * count
    rule = data.get("budget_rule", "exact")
    return Scenario(sources, data.get("gamma"), data.get("budget", 1), rule)
