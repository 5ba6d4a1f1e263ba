"""Statistics over the seeds of a task, and over the tasks of a suite."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, median
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from isac_gym.interface import MODE_NAMES

Row = dict[str, Any]

_RESAMPLES = 2000
_AGE_COLUMNS = (
    *("mean_age", "peak_age", "age_p95", "operating_cost"),
    *(f"share_{mode}" for mode in MODE_NAMES),
)


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows by their values of `keys`, in order of appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return dict(groups)


def _over(statistic: Callable[[list[float]], float], rows: list[Row], key: str) -> float | None:
    values = [row[key] for row in rows if row[key] is not None]
    return statistic(values) if values else None


def summary_table(rows: list[Row]) -> list[Row]:
    """Return a row for each scenario and policy: medians over the seeds, and the worst gap."""
    return [
        {"scenario": task, "policy": policy, "seeds": len(own)}
        | {
            key: _over(median, own, key)
            for key in ("cost", "half_width", "gap_percent", "gap_half_width_percent")
        }
        | {"worst_gap_percent": _over(max, own, "gap_percent"), "reference": own[0]["reference"]}
        | {
            key: _over(median, own, key)
            for key in ("score", "vs_whittle_percent", "vs_whittle_half_width_percent")
        }
        | {"warned_seeds": sum(row["warnings"] is not None for row in own) or None}
        for (task, policy), own in grouped(rows, "scenario", "policy").items()
    ]


def age_table(rows: list[Row]) -> list[Row]:
    """Return the undiscounted figures of each scenario and policy, as means over the seeds."""
    return [
        {"scenario": task, "policy": policy} | {key: _over(fmean, own, key) for key in _AGE_COLUMNS}
        for (task, policy), own in grouped(rows, "scenario", "policy").items()
        if own[0]["mean_age"] is not None
    ]


def interquartile_mean(scores: Sequence[Sequence[float]]) -> tuple[float, float, float]:
    """Return the mean of the middle half of all `scores[task][seed]`, and its 95% interval.

    The bootstrap redraws the seeds within each task, since the tasks are fixed.
    """
    random = np.random.default_rng(0)
    redrawn = np.hstack([random.choice(task, (_RESAMPLES, len(task))) for task in scores])
    low, high = np.quantile(trim_mean(redrawn, 0.25, axis=1), [0.025, 0.975])
    return float(trim_mean(np.concatenate(scores), 0.25)), float(low), float(high)


def overall_table(rows: list[Row]) -> list[Row]:
    """Return each policy's interquartile mean score. One seed gives no interval."""
    scored, table = [row for row in rows if row["score"] is not None], []
    for (policy,), own in grouped(scored, "policy").items():
        scores = [[row["score"] for row in task] for task in grouped(own, "scenario").values()]
        mean, low, high = interquartile_mean(scores)
        interval = {"low": low, "high": high}
        table.append(
            {"policy": policy, "tasks": len(scores), "iqm_score": mean}
            | (interval if min(map(len, scores)) > 1 else dict.fromkeys(interval))
        )
    # Only policies that ran on the same tasks compare, so those that ran on all come first.
    return sorted(table, key=lambda row: (-row["tasks"], -row["iqm_score"]))
