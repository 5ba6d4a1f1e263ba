"""A benchmark's results for people: in the terminal, as LaTeX, and as one HTML page."""

import base64
import json
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from isac_agents import Results
from isac_agents.interface import grouped, write_atomically, write_tables
from isac_cli import figures
from isac_cli.tables import Rows, Sheet, latex, sheet
from isac_cli.terminal import console, show_sheet

_TERMINAL_COLUMNS = (
    "policy",
    "cost",
    "gap_percent",
    "gap_half_width_percent",
    "worst_gap_percent",
    "score",
)
# A page of more plots than this is too large for a browser, and for matplotlib.
_MOST_PLOTS = 60


def _heading(results: Results, task: str) -> str:
    row = next(row for row in results.tables["results"] if row["scenario"] == task)
    if row["reference"] is None:
        return "no reference cost"
    best = "optimum" if row["reference"] == "optimal" else "lower bound"
    return f"gaps to the {best}, J = {row['reference_cost']:.6f}"


def show_results(results: Results) -> None:
    """Print a table for each task, and the scores over all of them."""
    tasks = grouped(results.tables["summary"], "scenario")
    for (task,), rows in tasks.items():
        show_sheet(f"{task}: {_heading(results, task)}", sheet(rows, _TERMINAL_COLUMNS))
    if len(tasks) > 1 and results.tables["overall"]:
        show_sheet("Over the tasks", sheet(results.tables["overall"]))
    seeds = len(results.settings["seeds"])
    console().print(
        f"\nMedians over the seeds ({seeds}). A score of 1 is the best J, and 0 is random "
        "(uniform where M = N)."
    )
    for (policy, reason), rows in grouped(results.skipped, "policy", "reason").items():
        console().print(f"No {policy} on {', '.join(row['scenario'] for row in rows)}: {reason}")


def _inline(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _own(rows: Rows, task: str) -> Sheet | None:
    own = [
        row | {"scenario": None, "reference": None}
        for row in map(dict, rows)
        if row["scenario"] == task
    ]
    return sheet(own) if own else None


def _section(results: Results, task: str, plotted: bool) -> dict[str, Any]:
    maps = results.maps.get(task, {})
    learned = [name for name in maps if name != "optimal" and "optimal" in maps and plotted]
    pictures = {
        name: _inline(
            figures.encode(figures.learned_beside_optimal(name, maps[name], maps["optimal"]))
        )
        for name in learned
    }
    return {
        "name": task,
        "heading": _heading(results, task),
        "maps": pictures,
        **{name: _own(results.tables[name], task) for name in ("summary", "ages", "training")},
    }


def write_report(results: Results, folder: Path) -> None:
    """Write the CSV and LaTeX tables, `gap.png` and `report.html`."""
    write_tables(results, folder)
    tables = results.tables
    for name in ("results", "summary", "ages", "overall", "pairs", "training"):
        if tables[name]:
            write_atomically(folder / f"{name}.tex", latex(sheet(tables[name])).encode())
    tasks = [task for (task,) in grouped(tables["summary"], "scenario")]
    plot = None
    if shown := [row for row in tables["summary"] if row["scenario"] in tasks[:_MOST_PLOTS]]:
        plot = figures.encode(figures.gap_curves(tables["curves"], shown))
        write_atomically(folder / "gap.png", plot)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    html = page.render(
        results=results,
        overall=sheet(tables["overall"]) if tables["overall"] else None,
        plot=plot and _inline(plot),
        unplotted=len(tasks[_MOST_PLOTS:]),
        sections=[_section(results, task, i < _MOST_PLOTS) for i, task in enumerate(tasks)],
        settings=json.dumps(results.settings, indent=1, ensure_ascii=False),
    )
    write_atomically(folder / "report.html", html.encode(errors="xmlcharrefreplace"))
