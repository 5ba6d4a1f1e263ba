"""From the arguments of a benchmark to its checked settings and its list of jobs."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isac_agents.benchmark.user_policy import UserPolicy, pack_policy
from isac_agents.settings import AGENT_NAMES, make_settings, refusal
from isac_baselines import POLICY_NAMES
from isac_baselines.interface import MAX_EPISODES, has_optimum
from isac_gym import SUITE_NAME, TASKS, Scenario, load_scenario
from isac_gym.interface import (
    ScenarioLike,
    brief,
    check_choice,
    check_integer,
    require_agents,
    scenario_to_dict,
)

MAX_SEEDS = 1000
Scenarios = ScenarioLike | Iterable[ScenarioLike] | Mapping[str, ScenarioLike]


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one piece of a benchmark.

    With no `policy`, it finds the two ends of the score. With `settings`, it trains that agent on
    one seed. Otherwise it evaluates a reference policy, or the user's `own`, on every seed.
    """

    task: str
    scenario: Scenario
    episodes: int
    policy: str | None = None
    seeds: tuple[int, ...] = ()
    settings: dict[str, Any] | None = None
    own: UserPolicy | None = field(default=None, repr=False)

    @property
    def key(self) -> str:
        """The job's place in a folder, as a relative path."""
        name = "_scale" if self.policy is None else _file_name(self.policy)
        return f"{_file_name(self.task)}/{name}" + (f".{self.seeds[0]}" if self.settings else "")


@dataclass(frozen=True)
class Plan:
    """The `settings` that decide the results, as JSON holds them, and the jobs that they give."""

    settings: dict[str, Any]
    jobs: list[Job]
    skipped: list[dict[str, str]]


def _file_name(name: str) -> str:
    """Return a name that any file system takes, and that no other name shares."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name):
        return name
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-")
    return f"{plain}+{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _check_name(kind: str, name: Any) -> str:
    if not isinstance(name, str) or not 1 <= len(name) <= 200 or not name.isprintable():
        raise ValueError(
            f"a {kind}'s name must be 1 to 200 printable characters, got {brief(name)}"
        )
    return name


def _named_scenarios(scenarios: Scenarios) -> dict[str, Scenario]:
    if isinstance(scenarios, Mapping):
        named = {name: load_scenario(each) for name, each in scenarios.items()}
    else:
        named = {}
        several = isinstance(scenarios, Iterable) and not isinstance(scenarios, str)
        given: Any = scenarios if several else [scenarios]
        for place, each in enumerate(given, 1):
            loaded = load_scenario(each)
            names = [f"scenario-{place}"]
            if not isinstance(each, Scenario):
                names = [Path(each).stem, os.fspath(each), *names]
            taken = {name: task.scenario for name, task in TASKS.items()} | named
            named[next(name for name in names if taken.get(name, loaded) == loaded)] = loaded
    if not named:
        raise ValueError("scenarios must hold at least one scenario")
    for name, scenario in named.items():
        if _check_name("scenario", name) in TASKS and TASKS[name].scenario != scenario:
            raise ValueError(f"{name!r} is the name of a preset; give this scenario another")
    return named


def _names(kind: str, given: Iterable[str] | str, known: tuple[str, ...]) -> list[str]:
    chosen = {
        check_choice(kind, name, known) for name in ([given] if isinstance(given, str) else given)
    }
    return [name for name in known if name in chosen]


def _own_policies(policies: Mapping[str, Any]) -> dict[str, UserPolicy]:
    if not isinstance(policies, Mapping):
        raise ValueError(f"policies must map each name to a policy, got {brief(policies)}")
    own = {}
    for name, spec in policies.items():
        if _check_name("policy", name) in POLICY_NAMES + AGENT_NAMES:
            raise ValueError(f"{name!r} is the name of a built-in policy; give yours another")
        own[name] = pack_policy(spec)
        own[name].open()  # A mistake shows now, and not after hours of other jobs.
    return own


def default_episodes(scenario: Scenario) -> int:
    """Return episodes that give intervals of about one width at any N: sources average out too."""
    return min(max(50_000 // scenario.n_sources, 50), 10_000)


def make_plan(
    scenarios: Scenarios,
    agents: Iterable[str],
    references: Iterable[str],
    policies: Mapping[str, Any],
    seeds: int,
    steps: int | None,
    episodes: int | None,
) -> Plan:
    """Check the arguments of `run_benchmark`, and list its jobs."""
    named = _named_scenarios(scenarios)
    agents = _names("agent", agents, AGENT_NAMES)
    references = _names("reference policy", references, POLICY_NAMES)
    all_seeds = tuple(range(check_integer("seeds", seeds, 1, MAX_SEEDS)))
    overrides = {} if steps is None else {"steps": check_integer("steps", steps, 1)}
    if episodes is not None:
        episodes = check_integer("episodes", episodes, 2, MAX_EPISODES)
    if agents:
        require_agents("training an agent")
    own = _own_policies(policies)
    if not (agents or references or own):
        raise ValueError("there is nothing to run: name an agent or a policy")
    jobs, skipped, tasks = [], [], {}
    for task, scenario in named.items():
        count, trained = episodes or default_episodes(scenario), {}
        jobs.append(Job(task, scenario, count))
        for name in [*references, *agents, *own]:
            reason = refusal(name, scenario)
            if name == "optimal" and not has_optimum(scenario):
                reason = "too many states for the exact optimum; gaps are to the lower bound"
            if reason:
                skipped.append({"scenario": task, "policy": name, "reason": reason})
            elif name in agents:
                chosen = trained[name] = make_settings(name, scenario, overrides).as_dict()
                jobs += [Job(task, scenario, count, name, (seed,), chosen) for seed in all_seeds]
            else:
                jobs.append(Job(task, scenario, count, name, all_seeds, own=own.get(name)))
        tasks[task] = {"scenario": scenario_to_dict(scenario), "episodes": count, "agents": trained}
    settings = {
        "suite": SUITE_NAME,
        "seeds": list(all_seeds),
        "policies": [*references, *agents, *own],
        "own_policies": {name: policy.identity() for name, policy in own.items()},
        "scenarios": tasks,
    }
    return Plan(settings, jobs, skipped)
