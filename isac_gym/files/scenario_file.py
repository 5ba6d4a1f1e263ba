"""Scenarios by name, as TOML files and as plain dictionaries."""

import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

from isac_gym.files.toml_text import COMMA_HINT, MAX_FILE_BYTES, read_toml
from isac_gym.scenario import Scenario, Source
from isac_gym.support.checks import (
    MAX_SOURCES,
    TooLargeError,
    brief,
    check_integer,
    check_keys,
    suggestion,
)
from isac_gym.tasks import TASKS

FORMAT_VERSION = 1
ScenarioLike = Scenario | str | os.PathLike[str]

_SCENARIO_KEYS = ("format", "gamma", "budget", "budget_rule", "sources")
_SOURCE_KEYS = ("count", "success", "cost", "max_age", "weight")


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Return the scenario with this preset's name or in this TOML file; a Scenario passes."""
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            f"scenario must be a Scenario, a preset's name or a path, got {brief(scenario)}"
        )
    if isinstance(scenario, str) and scenario in TASKS:
        return TASKS[scenario].scenario
    path = Path(scenario)
    if not os.path.isfile(path):
        raise ValueError(
            f"scenario {str(scenario)!r} is neither a file nor a preset"
            f"{suggestion(scenario, TASKS)}; presets: {', '.join(TASKS)}"
        )
    try:
        return scenario_from_dict(read_toml(path))
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"{path}: {error}") from None


def save_scenario(scenario: ScenarioLike, path: str | os.PathLike[str]) -> None:
    """Write a TOML file from which `load_scenario` gives an equal scenario."""
    data = scenario_to_dict(load_scenario(scenario))
    tables = data.pop("sources")
    lines = [f"{key} = {json.dumps(value)}" for key, value in data.items()]
    for table in tables:
        lines += ["", "[[sources]]", *(f"{key} = {json.dumps(v)}" for key, v in table.items())]
    content = ("\n".join(lines) + "\n").encode()
    if len(content) > MAX_FILE_BYTES:
        raise TooLargeError(f"the file would pass the limit of {MAX_FILE_BYTES // 10**6} MB")
    Path(path).write_bytes(content)


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """Return the scenario in the layout of its file, fit for JSON too."""
    if not scenario.has_ages or not all(source.is_plain for source in scenario.sources):
        raise ValueError("scenario files hold only the paper's sources so far")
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
    data = _lower_keys(data)
    version = check_integer("format", _whole(data, "format", FORMAT_VERSION), 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format is {version}, and this release reads up to {FORMAT_VERSION}; upgrade isac-gym"
        )
    if misplaced := [key for key in data if key in _SOURCE_KEYS]:
        raise ValueError(f"{misplaced[0]} belongs under a [[sources]] line")
    check_keys("key", data, _SCENARIO_KEYS)
    tables = data.get("sources")
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise ValueError(
            "sources must be one or more [[sources]] tables, each with success and cost"
        )
    sources: list[Source] = []
    for place, table in enumerate(tables, 1):
        try:
            source, count = _source(_lower_keys(table))
        except ValueError as error:
            raise ValueError(f"in [[sources]] table {place}, {error}") from None
        if len(sources) + count > MAX_SOURCES:
            raise TooLargeError(f"the counts must add up to at most {MAX_SOURCES} sources")
        sources += [source] * count
    _check_fractions("gamma", [_required(data, "gamma")])
    rule = data.get("budget_rule", "exact")
    rule = rule.strip().lower() if isinstance(rule, str) else rule
    return Scenario(sources, data["gamma"], _whole(data, "budget", 1), rule)


def _source(table: dict[str, Any]) -> tuple[Source, int]:
    if misplaced := [key for key in table if key in _SCENARIO_KEYS]:
        raise ValueError(f"{misplaced[0]} belongs above the first [[sources]] line")
    check_keys("key", table, _SOURCE_KEYS)
    for key in ("success", "cost"):
        values = _required(table, key)
        if isinstance(values, list) and 3 < len(values) <= 6:
            raise ValueError(f"{key} must be 3 numbers, got {brief(values)}; {COMMA_HINT}")
    if isinstance(table["success"], list):
        _check_fractions("success", table["success"])
    cap, weight = _whole(table, "max_age", None), table.get("weight", 1.0)
    if isinstance(cap, str | float):
        raise ValueError(f"max_age must be an integer, or left out for no cap, got {brief(cap)}")
    source = Source(table["success"], table["cost"], cap, weight)
    return source, check_integer("count", _whole(table, "count", 1), 1, MAX_SOURCES)


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.strip().lower() in lowered:
            raise ValueError(f"key {brief(key)} is given twice, in different cases")
        lowered[key.strip().lower()] = value
    return lowered


def _required(table: dict[str, Any], key: str) -> Any:
    if key not in table:
        raise ValueError(f"{key} is missing")
    return table[key]


def _whole(table: dict[str, Any], key: str, default: int | None) -> Any:
    """Return the entry, as an int if it is a whole number written with a point."""
    value = table.get(key, default)
    if re.fullmatch(r"\d{1,3}\.\d{3}", text := getattr(value, "text", "")):
        raise ValueError(f"{key} = {text} may hold a thousands separator; write digits alone")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_fractions(key: str, values: list[Any]) -> None:
    for value in values:
        if isinstance(value, int | float) and 2 <= value <= 100:
            raise ValueError(
                f"{key} must be between 0 and 1, got {value:g}; "
                f"if that is a percentage, write {value / 100:g}"
            )
