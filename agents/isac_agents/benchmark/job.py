"""What a worker does with one job. It reads no file and writes none: all travels in the reply."""

import base64
import math
import traceback
from dataclasses import asdict
from typing import Any

import numpy as np

from isac_agents.benchmark.plan import Job
from isac_agents.benchmark.process import Reply
from isac_agents.isolation import isolated
from isac_agents.storage import library_versions
from isac_baselines import age_metrics, evaluate, make_policy, reference, solve
from isac_baselines.interface import (
    KEPT_CAP,
    TOLERANCE,
    NotStationaryError,
    capped,
    controller_for,
    single_actions,
    state_ages,
)
from isac_gym import Scenario

# Action maps end here: a good policy almost never lets an age grow further.
_MAP_AGE = 20


def run_job(job: Job) -> Reply:
    """Return the job's record and files, or the error that stopped it."""
    try:
        record, files = (_scale(job), {}) if job.policy is None else _evaluate(job, job.policy)
    except (Exception, SystemExit) as error:
        return Reply(error=f"{type(error).__name__}: {error}", trace=traceback.format_exc())
    return Reply(record | {"versions": library_versions()}, files)


def _scale(job: Job) -> dict[str, Any]:
    scenario = job.scenario
    best = reference(scenario)
    # Where all sources are served, `random` has nothing to draw and plays the optimal modes.
    zero = "uniform" if scenario.budget == scenario.n_sources else "random"
    record = {
        "reference": best.kind,
        "reference_cost": best.cost,
        "zero": zero,
        "zero_cost": evaluate(zero, scenario, "exact").cost,
    }
    return record | ({"map": _action_map("optimal", scenario)} if scenario.is_single else {})


def _evaluate(job: Job, name: str) -> tuple[dict[str, Any], dict[str, bytes]]:
    scenario, files = job.scenario, {}
    record: dict[str, Any] = {}
    policy: Any
    if job.settings is not None:
        from isac_agents.learners.saved_run import run_files
        from isac_agents.learners.training import train

        policy = train(scenario, name, seed=job.seeds[0], **job.settings)
        curve = [point._asdict() for point in policy.curve]
        record = {"steps": policy.steps, "seconds": policy.seconds, "curve": curve}
        files = run_files(policy)
    else:
        policy = job.own.open() if job.own else make_policy(name, scenario)
    runs, result = [], None
    for seed in job.seeds:
        with isolated(seed):
            if result is None or result.method != "exact":
                result = evaluate(policy, scenario, episodes=job.episodes, seed=seed)
            ages = age_metrics(policy, scenario, max(job.episodes // 10, 2), seed=seed)
        samples = None if result.samples is None else result.samples.astype("<f8").tobytes()
        runs.append(
            {
                "seed": seed,
                "cost": result.cost,
                "half_width": result.half_width,
                "method": result.method,
                "samples": None if samples is None else base64.b64encode(samples).decode(),
                **asdict(ages),
                "peak_age": None if math.isnan(ages.peak_age) else ages.peak_age,
            }
        )
    if scenario.is_single and (job.own or job.settings):
        with isolated(0):
            record["map"] = _action_map(policy, scenario)
    return record | {"runs": runs}, files


def _action_map(policy: Any, scenario: Scenario) -> dict[str, Any] | None:
    """Return the action in each young state, in order of m and then b, and its regret Q − V."""
    best = solve(
        capped(scenario.sources[0], scenario.gamma, TOLERANCE, 5 * KEPT_CAP), scenario.gamma
    )
    cap = min(best.max_age, _MAP_AGE)
    try:
        actions = single_actions(controller_for(policy, scenario), cap)
    except NotStationaryError:
        return None
    q = best.q[state_ages(cap)]
    regret = q[np.arange(len(q)), actions] - q.min(axis=1)
    return {"max_age": cap, "action": actions.tolist(), "regret": regret.tolist()}
