"""A benchmark's folder as tables."""

import base64
import itertools
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from isac_agents.benchmark.aggregate import Row, age_table, overall_table, summary_table
from isac_agents.benchmark.folder import read_benchmark, read_job
from isac_baselines import Evaluation, Reference, paired_difference
from isac_gym.interface import MODE_NAMES

# By scenario and seed, then by policy.
_Evaluations = dict[tuple[str, int], dict[str, Evaluation]]


@dataclass(frozen=True)
class Results:
    """What a benchmark found.

    Attributes:
        tables: the rows of each CSV file, by its name: "results", "summary", "ages", "overall",
            "pairs", "training" and "curves". A cell with no value is None.
        maps: by scenario and policy, a single source's action and regret in each young state.
        failures: the jobs that failed or have not run, each with a "reason".
        skipped: the policies that cannot take a scenario, each with a "reason".
        settings: the scenarios, seeds, episodes and agents' settings.
        versions: those of the libraries that started the benchmark.
    """

    tables: dict[str, list[Row]]
    maps: dict[str, dict[str, dict[str, Any]]]
    failures: list[Row]
    skipped: list[Row]
    settings: dict[str, Any]
    versions: dict[str, str]


def load_results(path: str | os.PathLike[str]) -> Results:
    """Return the results in a benchmark's folder, finished or not."""
    try:
        return _load(Path(path))
    except (KeyError, TypeError) as error:
        raise ValueError(f"the benchmark in {path} is damaged: {error!r}") from None


def _load(folder: Path) -> Results:
    benchmark = read_benchmark(folder)
    scales, rows, training, curves, failures = {}, [], [], [], []
    maps: dict[str, dict[str, Any]] = defaultdict(dict)
    evaluations: _Evaluations = defaultdict(dict)
    for job in benchmark["jobs"]:
        task, policy = job["scenario"], job["policy"]
        names = {"scenario": task, "policy": policy or "(reference cost)"}
        record = read_job(folder, job["key"]) or {"error": "it has not run yet"}
        if "error" in record:
            failures.append(names | {"seeds": job["seeds"], "reason": record["error"]})
            continue
        if record.get("map"):
            maps[task].setdefault(policy or "optimal", record["map"] | {"seeds": job["seeds"]})
        if policy is None:
            scales[task] = record
            continue
        for run in record["runs"]:
            rows.append(names | _row(run, scales.get(task)))
            evaluations[task, run["seed"]][policy] = _evaluation(run)
        if "curve" in record:
            names["seed"] = job["seeds"][0]
            training.append(names | {"steps": record["steps"], "seconds": record["seconds"]})
            curves += [names | point for point in record["curve"]]
    for row in rows:
        own = evaluations[row["scenario"], row["seed"]]
        pair = _pair(own[row["policy"]], own["whittle"]) if "whittle" in own else {}
        row["vs_whittle_percent"] = pair.get("difference_percent")
        row["vs_whittle_half_width_percent"] = pair.get("half_width_percent")
    tables = {
        "results": rows,
        "summary": summary_table(rows),
        "ages": age_table(rows),
        "overall": overall_table(rows),
        "pairs": _pairs(evaluations),
        "training": training,
        "curves": curves,
    }
    stored = (benchmark[key] for key in ("skipped", "settings", "versions"))
    return Results(tables, dict(maps), failures, *stored)


def _row(run: dict[str, Any], scale: dict[str, Any] | None) -> Row:
    row = {key: run[key] for key in ("seed", "cost", "half_width")}
    row |= dict.fromkeys(
        ("gap_percent", "gap_half_width_percent", "reference", "reference_cost", "score")
    )
    if scale is not None:
        best, zero = Reference(scale["reference_cost"], scale["reference"]), scale["zero_cost"]
        row["gap_percent"] = best.gap_percent(run["cost"])
        row["gap_half_width_percent"] = 100 * run["half_width"] / best.cost
        row["reference_cost"], row["reference"] = best
        if (
            zero - best.cost > 1e-7 * best.cost
        ):  # Else chance is already optimal: there is no scale.
            row["score"] = (zero - run["cost"]) / (zero - best.cost)
    row |= {k: run[k] for k in ("method", "mean_age", "peak_age", "age_p95", "operating_cost")}
    return row | {
        f"share_{m}": share for m, share in zip(MODE_NAMES, run["mode_share"], strict=True)
    }


def _evaluation(run: dict[str, Any]) -> Evaluation:
    samples = run["samples"] and np.frombuffer(base64.b64decode(run["samples"]), "<f8")
    return Evaluation(run["cost"], run["half_width"], run["method"], run["seed"], samples)


def _pair(first: Evaluation, second: Evaluation) -> Row:
    difference, half_width = paired_difference(first, second)
    return {
        "difference": difference,
        "half_width": half_width,
        "difference_percent": 100 * difference / second.cost,
        "half_width_percent": 100 * half_width / second.cost,
    }


def _pairs(evaluations: _Evaluations) -> list[Row]:
    return [
        {"scenario": task, "policy": policy, "versus": other, "seed": seed}
        | _pair(own[policy], own[other])
        for (task, seed), own in evaluations.items()
        for other, policy in itertools.combinations(own, 2)
    ]
