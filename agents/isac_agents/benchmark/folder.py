"""A benchmark on disk: `benchmark.json`, a record in `jobs/` for each job, and agents in `runs/`.

A job is finished once its record is in place, and that is written last and atomically.
"""

from pathlib import Path
from typing import Any

from isac_agents.benchmark.plan import Job, Plan
from isac_agents.benchmark.process import Reply
from isac_agents.storage import (
    first_difference,
    json_bytes,
    library_versions,
    read_record,
    write_atomically,
)

FORMAT_VERSION = 1
BENCHMARK_FILE = "benchmark.json"
TABLE_NAMES = ("results", "summary", "ages", "overall", "pairs", "training", "curves")
_OUTPUTS = {"jobs", "runs", "report.html", "gap.png"} | {
    f"{name}.{suffix}" for name in TABLE_NAMES for suffix in ("csv", "tex")
}


def claim(folder: Path, plan: Plan) -> None:
    """Start a benchmark in the folder, or check that the one in it is the same."""
    if (folder / BENCHMARK_FILE).exists():
        if difference := first_difference(read_benchmark(folder)["settings"], plan.settings):
            raise ValueError(
                f"{folder} holds a benchmark with other settings ({difference}); "
                "choose another folder"
            )
        return
    if taken := sorted(_OUTPUTS & {path.name for path in folder.iterdir()}):
        raise ValueError(f"{folder} holds {taken[0]} but no benchmark; choose another folder")
    record = {
        "format": FORMAT_VERSION,
        "versions": library_versions(),
        "settings": plan.settings,
        "skipped": plan.skipped,
        "jobs": [
            {"key": job.key, "scenario": job.task, "policy": job.policy, "seeds": job.seeds}
            for job in plan.jobs
        ],
    }
    write_atomically(folder / BENCHMARK_FILE, json_bytes(record))


def read_benchmark(folder: Path) -> dict[str, Any]:
    """Return the record of the benchmark in a folder."""
    if not (folder / BENCHMARK_FILE).is_file():
        raise ValueError(f"{folder} is not a benchmark: there is no {BENCHMARK_FILE} in it")
    record = read_record(folder / BENCHMARK_FILE, FORMAT_VERSION)
    if missing := {"versions", "settings", "skipped", "jobs"} - record.keys():
        raise ValueError(f"{folder / BENCHMARK_FILE} is damaged: no entry {min(missing)!r}")
    return record


def read_job(folder: Path, key: str) -> dict[str, Any] | None:
    """Return a job's record, which has an "error" if it failed; None if it has not run."""
    path = folder / "jobs" / f"{key}.json"
    try:
        return read_record(path, FORMAT_VERSION) if path.exists() else None
    except ValueError as error:
        raise ValueError(f"{error}; remove that file to run its job again") from None


def is_finished(folder: Path, job: Job) -> bool:
    """Whether the job has a result. One that failed has none, and runs again."""
    record = read_job(folder, job.key)
    return record is not None and "error" not in record


def save_job(folder: Path, job: Job, reply: Reply) -> None:
    """Store a reply."""
    record = reply.record if reply.error is None else {"error": reply.error, "trace": reply.trace}
    files = {f"runs/{job.key}/{name}": content for name, content in reply.files.items()}
    files[f"jobs/{job.key}.json"] = json_bytes({"format": FORMAT_VERSION, **record})
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content)
