"""`run_benchmark`: scenarios × policies × seeds, resumable."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path

from isac_agents.benchmark.folder import TABLE_NAMES, claim, is_finished, save_job
from isac_agents.benchmark.job import run_job
from isac_agents.benchmark.plan import Scenarios, make_plan
from isac_agents.benchmark.results import Results, load_results
from isac_agents.benchmark.workers import run_locally, run_on_dask
from isac_agents.storage import csv_bytes, locked, write_atomically
from isac_baselines import POLICY_NAMES
from isac_gym.compiled import core_count
from isac_gym.interface import brief, check_integer


def run_benchmark(
    scenarios: Scenarios,
    out: str | os.PathLike[str],
    *,
    agents: Iterable[str] = (),
    references: Iterable[str] = POLICY_NAMES,
    policies: Mapping[str, str | os.PathLike[str]] | None = None,
    seeds: int = 3,
    steps: int | None = None,
    episodes: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Results:
    """Evaluate every policy on every scenario, store all in `out`, and return the tables.

    The same call resumes an interrupted benchmark, and runs failed jobs again.

    Args:
        scenarios: one or several, or a mapping from a name to each.
        agents: those to train, of "ppo", "dqn" and "ranker".
        references: the reference policies to include.
        policies: your own, by name: a saved run's folder, a Stable-Baselines3 zip,
            "module:function" or "file.py:function".
        seeds: how many, from 0. Seed k trains an agent, and picks the luck of every simulation.
        steps: replaces each agent's tuned number.
        episodes: of each simulation; by default 50,000 / N, between 50 and 10,000.
        workers: local processes; by default one for each core.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        progress: called with the jobs done and the jobs in all.
    """
    workers = core_count() if workers is None else check_integer("workers", workers, 1, 1024)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise ValueError(f"scheduler must be an address, tcp://host:port, got {brief(scheduler)}")
    plan = make_plan(scenarios, agents, references, policies or {}, seeds, steps, episodes)
    folder, report = Path(out), progress or (lambda done, total: None)
    with locked(folder):
        claim(folder, plan)
        jobs = [job for job in plan.jobs if not is_finished(folder, job)]
        # Scales first, so that every later result can be shown; then the long jobs.
        jobs.sort(key=lambda job: (job.policy is not None, job.settings is None))
        done = len(plan.jobs) - len(jobs)
        report(done, len(plan.jobs))
        if scheduler is None or not jobs:
            replies = run_locally(run_job, jobs, workers, max(1, core_count() // workers))
        else:
            replies = run_on_dask(run_job, jobs, scheduler)
        with closing(replies):
            for job, reply in replies:
                save_job(folder, job, reply)
                report(done := done + 1, len(plan.jobs))
        results = load_results(folder)
        write_tables(results, folder)
    return results


def write_tables(results: Results, folder: Path) -> None:
    """Write each table that has rows as a CSV file."""
    for name in TABLE_NAMES:
        if rows := results.tables[name]:
            write_atomically(folder / f"{name}.csv", csv_bytes(rows))
