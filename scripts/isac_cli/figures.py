"""The figures. They use no pyplot, so they need no display and keep no global state."""

import io
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from isac_agents.interface import Row, grouped
from isac_gym.interface import IDLE, MODE_COLOURS, MODE_NAMES

_COLOURS = {
    "ppo": "#0072b2",
    "dqn": "#d55e00",
    "ranker": "#009e73",
    "whittle": "#000000",
    "awip": "#cc79a7",
    "lagrangian": "#56b4e9",
    "greedy": "#e69f00",
    "random": "#777777",
    "optimal": "#117733",
    "round_robin": "#882255",
    "uniform": "#bbbbbb",
}
_OWN_COLOURS = ("#332288", "#ee3377", "#999933", "#44aa99")
_MARKERS = {"whittle": "o", "awip": "x", "greedy": "s", "random": "^"}


def encode(figure: Figure, suffix: str = "png") -> bytes:
    """Return the figure as a PNG or PDF file."""
    with warnings.catch_warnings():  # A name in another script gets boxes, and no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=110)
    return buffer.getvalue()


def panels(count: int, across: int = 3, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes."""
    across = min(count, across)
    down = -(-count // across)
    figure = Figure(figsize=(4.7 * across, height * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(count)]


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text if len(text) <= 50 else text[:49] + "…", parse_math=False, fontsize=11)


def _by_age(axes: Axes, table: np.ndarray, title: str, **style: Any) -> Any:
    """Draw table[m, b] with m across, leaving out what is not a state."""
    edge = len(table) - 0.5
    cells = np.ma.masked_where(np.triu(np.ones(table.shape, bool), 1), table)[1:, 1:].T
    extent = (0.5, edge, 0.5, edge)
    image = axes.imshow(cells, origin="lower", extent=extent, interpolation="nearest", **style)
    axes.set(xlabel="age at the monitor, m", ylabel="age at the base station, b")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    _title(axes, title)
    return image


def action_map(axes: Axes, action: np.ndarray, title: str) -> None:
    """Draw action[m, b]."""
    _by_age(axes, action, title, cmap=ListedColormap(MODE_COLOURS[:IDLE]), vmin=-0.5, vmax=2.5)
    keys = [Patch(color=MODE_COLOURS[mode], label=MODE_NAMES[mode]) for mode in range(IDLE)]
    axes.legend(handles=keys, loc="upper left", frameon=False)


def heat_map(axes: Axes, table: np.ndarray, title: str, **style: Any) -> None:
    """Draw a number for each state."""
    axes.figure.colorbar(_by_age(axes, table, title, **style), ax=axes, shrink=0.85)


def value_surface(value: np.ndarray) -> Figure:
    """Return V[m, b] as a surface, beside the same from above."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes: Any = figure.add_subplot(1, 2, 1, projection="3d")
    m, b = np.nonzero(np.isfinite(value))
    axes.plot_trisurf(m, b, value[m, b], cmap="viridis", antialiased=False, linewidth=0)
    axes.set(xlabel="m", ylabel="b", zlabel="V")
    axes.view_init(25, -125)
    heat_map(figure.add_subplot(1, 2, 2), value, "optimal value V")
    return figure


def cost_against_size(rows: list[Row], title: str) -> Figure:
    """Return J against N for each policy, with its 99% intervals."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot()
    for (policy,), own in grouped(rows, "policy").items():
        n, cost, half_width = ([row[k] for row in own] for k in ("n_sources", "cost", "half_width"))
        style: dict[str, Any] = {
            "color": _COLOURS[policy],
            "marker": _MARKERS[policy],
            "mfc": "none",
        }
        line = "--" if policy == "awip" else "-"
        axes.errorbar(n, cost, half_width, label=policy, capsize=3, linestyle=line, **style)
    axes.set(xlabel="sources, N", ylabel="discounted cost per source, J", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def gap_curves(curves: list[Row], summary: list[Row]) -> Figure:
    """Return each task's gap against training steps, over the levels of the fixed policies."""
    tasks = grouped(summary, "scenario")
    figure, all_axes = panels(len(tasks), height=3.8 if len(tasks) <= 3 else 3.2)
    keys: dict[str, Any] = {}
    others = [name for (name,) in grouped(summary, "policy") if name not in _COLOURS]
    colours = _COLOURS | dict(zip(others, itertools.cycle(_OWN_COLOURS)))
    for axes, ((task,), rows) in zip(all_axes, tasks.items(), strict=True):
        own = [point for point in curves if point["scenario"] == task]
        agents = grouped(own, "policy")
        for place, row in enumerate(rows):
            name = row["policy"]
            if (name,) not in agents and row["gap_percent"] is not None:
                # Offset dashes keep policies of equal cost visible.
                dashes = (3 * place, (3, 4))
                keys[name] = axes.axhline(row["gap_percent"], c=colours[name], ls=dashes, lw=1.3)
        for (name,), points in agents.items():
            keys[name] = _band(axes, points, _COLOURS[name])
        axes.set_yscale("symlog", linthresh=0.1)
        gaps = [row["gap_percent"] or 0 for row in (*rows, *own)]
        axes.set_ylim(min(-0.01, min(gaps) * 1.2), max(1, max(gaps) * 1.5))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        if not own:
            axes.set_xticks([])
        best = "optimum" if rows[0]["reference"] == "optimal" else "lower bound"
        axes.set(xlabel="training steps", ylabel=f"gap to the {best}, %")
        _title(axes, task)
    if keys:
        labels = [name[:30].replace("$", r"\$") for name in keys]
        columns = 3 * min(len(tasks), 3)
        figure.legend(
            keys.values(), labels, loc="outside lower center", ncols=columns, frameon=False
        )
    return figure


def _band(axes: Axes, points: list[Row], colour: str) -> Any:
    """Draw the median over the seeds, within their range."""
    by_step = grouped(points, "steps")
    steps = [step for (step,) in by_step]
    gaps = ([point["gap_percent"] for point in each] for each in by_step.values())
    low, middle, high = np.array([np.quantile(each, [0, 0.5, 1]) for each in gaps]).T
    axes.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
    return axes.plot(steps, middle, color=colour, linewidth=2)[0]


def learned_beside_optimal(
    name: str, learned: Mapping[str, Any], best: Mapping[str, Any]
) -> Figure:
    """Return a policy's action map, the optimal one, and the regret of each state."""

    def table(flat: list[float]) -> np.ndarray:
        cells = np.zeros((learned["max_age"] + 1,) * 2)
        cells[1:, 1:][np.tril_indices(learned["max_age"])] = flat
        return cells

    figure, (left, middle, right) = panels(3)
    action_map(left, table(learned["action"]), name)
    action_map(middle, table(best["action"]), "optimal")
    top = max(*learned["regret"], 1e-3)
    heat_map(right, table(learned["regret"]), "regret, Q − V", cmap="YlOrRd", vmin=0, vmax=top)
    return figure
