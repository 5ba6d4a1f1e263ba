"""Who is how far from what: the ranking on each task, and its table in the terminal."""

from collections.abc import Iterator
from typing import NamedTuple

from isac_agents import Results
from isac_agents.interface import Row, grouped
from isac_cli.tables import sheet
from isac_cli.terminal import console, show_sheet

_WHAT = {
    "optimal": "the exact optimum",
    "whittle": "Whittle's index",
    "awip": "approximate index",
    "lagrangian": "the bound's prices",
    "greedy": "oldest first",
    "round_robin": "sources in turn",
    "random": "sources by chance",
    "uniform": "modes by chance too",
    "myopic": "one slot ahead",
    "max_weight": "max-weight rule",
    "blind": "ignores the links",
}
# These choose only whom to serve, and take each mode from the source's own optimum.
_SCHEDULES = ("greedy", "round_robin", "random", "max_weight")
_COLUMNS = (
    *("policy", "gap_percent", "gap_half_width_percent", "worst_gap_percent"),
    *("cost", "score", "what"),
)


class Standings(NamedTuple):
    """One task's policies, best first.

    Attributes:
        rows: those of the summary, each with "what" the policy is.
        idle: the schedules that have nothing to decide here, and are left out of `rows`.
        best: "optimum" or "lower bound"; None if the task has no reference cost.
        heading: the task's size, and what its gaps are measured from.
    """

    task: str
    rows: list[Row]
    idle: list[Row]
    best: str | None
    heading: str

    @property
    def note(self) -> str | None:
        """Why the `idle` policies are not ranked."""
        if not self.idle:
            return None
        return (
            f"Not ranked: {', '.join(row['policy'] for row in self.idle)}. Such a rule picks only "
            "whom to serve, and takes its modes from a solver; here every source is served, so it "
            "has nothing to decide. The policy that acts by chance is uniform."
        )


def standings(results: Results) -> Iterator[Standings]:
    """Yield the standings of each task that has a result."""
    first = {
        task: rows[0] for (task,), rows in grouped(results.tables["results"], "scenario").items()
    }
    for (task,), summary in grouped(results.tables["summary"], "scenario").items():
        entry, own = results.settings["scenarios"][task], results.settings["own_policies"]
        scenario = entry["scenario"]
        size = sum(source.get("count", 1) for source in scenario["sources"])
        all_served = size == scenario["budget"] and scenario["budget_rule"] == "exact"
        rows, idle = [], []
        for row in sorted(summary, key=lambda row: row["cost"]):
            name = row["policy"]
            what = "yours" if name in own else _WHAT.get(name, "learned")
            if all_served and name == "uniform":
                what = "modes by chance"
            if all_served and name in _SCHEDULES and name not in own:
                idle.append(row | {"what": "a solver's modes"})
            else:
                rows.append(row | {"what": what})
        idle.sort(key=lambda row: _SCHEDULES.index(row["policy"]))
        rows.sort(key=lambda row: row["policy"] != "optimal")  # Rounding must not unseat it.
        best = {"optimal": "optimum", "lower_bound": "lower bound"}.get(first[task]["reference"])
        rule = "at most " if scenario["budget_rule"] == "at_most" else ""
        heading = "1 source" if size == 1 else f"{size} sources, {rule}{scenario['budget']} served"
        heading += "; average cost" if scenario["gamma"] == 1 else ""
        heading += (
            f"; gaps to the {best}, J = {first[task]['reference_cost']:.6f}"
            if best
            else "; no reference cost"
        )
        yield Standings(task, rows, idle, best, heading)


def overall_note(tasks: list[Standings]) -> str:
    """Return which policies the mean score flatters, if any."""
    names = dict.fromkeys(row["policy"] for task in tasks for row in task.idle)
    if not names:
        return ""
    return (
        f"The mean flatters {', '.join(names)}: it counts the tasks on which they are not ranked, "
        "where their scores are a solver's."
    )


def warning_lines(results: Results, task: str) -> list[str]:
    """Return a line for each warning on a task, with the policy and the seeds that gave it."""
    own = [each for each in results.warnings if each["scenario"] == task]
    lines = []
    for (policy, message), each in grouped(own, "policy", "message").items():
        seeds = ", ".join(str(seed) for part in each for seed in part["seeds"])
        lines.append(f"{policy} (seeds: {seeds or '-'}): {message}")
    return lines


def show_results(results: Results) -> None:
    """Print a table for each task, and the scores over all of them."""
    out, tasks = console(), list(standings(results))
    for each in tasks:
        rows = each.rows or each.idle
        marked = [r | {"policy": r["policy"] + " !"} if r.get("warned_seeds") else r for r in rows]
        show_sheet(f"{each.task}: {each.heading}", sheet(marked, _COLUMNS))
        if each.rows and each.note:
            out.print(each.note, soft_wrap=False)
        for line in warning_lines(results, each.task):
            out.print(f"! {line}")
    if len(tasks) > 1 and results.tables["overall"]:
        show_sheet("Over the tasks", sheet(results.tables["overall"]))
        if note := overall_note(tasks):
            out.print(note, soft_wrap=False)
    out.print(
        f"\nMedians over the seeds ({len(results.settings['seeds'])}); lower J is better. A score "
        "of 1 is the best J, and 0 is random (uniform where every source is served).",
        soft_wrap=False,
    )
    for (policy, reason), rows in grouped(results.skipped, "policy", "reason").items():
        out.print(f"No {policy} on {', '.join(row['scenario'] for row in rows)}: {reason}")
