"""The pictures of a solved class."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from isac_baselines.interface import modes_by_belief
from isac_cli import figures
from isac_cli.solve.classes import Solved
from isac_cli.solve.text import by_link_state
from isac_gym import IDLE, Arm
from isac_gym.interface import MODE_COLOURS, MODE_NAMES

_BELIEFS, _BELIEF_AGES, _MOST_CELLS, _MOST_KEYS = np.linspace(0, 1, 201), 20, 10**6, 12
_IDLE_COLOUR = "#cccccc"


def class_pictures(solved: Solved, single: bool) -> dict[str, Figure]:
    """Return a class's figures by the ending of their names."""
    if isinstance(solved.source, Arm):
        return {"": _arm_figure(solved)}
    pictures = {"": _source_figure(solved, "optimal action" if single else "best if always served")}
    if solved.bound is not None and solved.source.link_states == 2:
        pictures["-beliefs"] = _belief_figure(solved)
    return pictures


def _numbers(solved: Solved) -> dict[str, np.ndarray]:
    tables = {"optimal value V" if solved.gamma < 1 else "relative value": solved.best.value}
    return tables | ({"Whittle index": solved.whittle.index} if solved.whittle else {})


def _note_infinities(axes: Axes, table: np.ndarray) -> None:
    if count := np.isinf(table).sum():
        text = f"infinite, and not drawn, in {count} states"
        axes.text(0.02, 0.98, text, transform=axes.transAxes, va="top", backgroundcolor="white")


def _source_figure(solved: Solved, title: str) -> Figure:
    actions, numbers = by_link_state(solved, solved.best.action), _numbers(solved)
    across = 1 + len(numbers)
    figure, axes = figures.panels(across * len(actions), across)
    for own, (where, action) in zip(axes[::across], actions, strict=True):
        figures.action_map(own, action, title + where)
    for column, (name, table) in enumerate(numbers.items(), 1):
        finite = table[np.isfinite(table)]
        # One scale for all link states, so that they can be compared.
        scale = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
        parts = by_link_state(solved, table)
        for own, (where, part) in zip(axes[column::across], parts, strict=True):
            figures.heat_map(own, part, name + where, **scale)
            _note_infinities(own, part)
    return figure


def _belief_figure(solved: Solved) -> Figure:
    """Draw lagrangian's mode against the belief, where the station's data is newest and oldest."""
    ages = np.arange(1, min(solved.best.max_age, _BELIEF_AGES) + 1)
    figure, all_axes = figures.panels(2, height=4.2)
    stations = {"b = 1": np.ones_like(ages), "b = m": ages}
    for axes, (name, station) in zip(all_axes, stations.items(), strict=True):
        modes = modes_by_belief(solved.source, solved.gamma, ages, station, _BELIEFS)
        colours = ListedColormap(MODE_COLOURS[:IDLE])
        axes.pcolormesh(ages, _BELIEFS, modes.T, cmap=colours, vmin=-0.5, vmax=IDLE - 0.5)
        axes.set(xlabel="age at the monitor, m", ylabel="belief in link state 1", ylim=(0, 1))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_title(f"lagrangian if always served, {name}", fontsize=11)
    keys = [Patch(color=MODE_COLOURS[mode], label=MODE_NAMES[mode]) for mode in range(IDLE)]
    figure.legend(handles=keys, loc="outside lower center", ncols=IDLE, frameon=False)
    return figure


def _literal(name: str) -> str:
    """Return a user's name as a label that matplotlib neither reads as a formula nor drops."""
    return " " + name[:30].replace("$", r"\$")


def _by_state(axes: Axes, arm: Arm, table: np.ndarray, **style: Any) -> Any:
    """Draw a number for each state: over two fields as colours, and else as heights."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=2))
    if len(arm.fields) == 2:
        (xs, across), (ys, up) = (np.unique(each, return_inverse=True) for each in arm.states.T)
        if len(xs) * len(ys) <= _MOST_CELLS and min(len(xs), len(ys)) > 1:
            cells = np.full((len(ys), len(xs)), np.nan)
            cells[up, across] = table
            axes.set(xlabel=_literal(arm.fields[0]), ylabel=_literal(arm.fields[1]))
            return axes.pcolormesh(xs, ys, np.ma.masked_invalid(cells), rasterized=True, **style)
    one = len(arm.fields) == 1
    places, shown = arm.states[:, 0] if one else np.arange(len(table)), np.isfinite(table)
    colours = {"c": table[shown], **style} if style else {}
    axes.scatter(places[shown], table[shown], s=18, rasterized=True, **colours)
    axes.set(xlabel=_literal(arm.fields[0]) if one else "row")
    return None


def _arm_figure(solved: Solved) -> Figure:
    arm, numbers, action = solved.source, _numbers(solved), solved.best.action
    figure, (first, *others) = figures.panels(1 + len(numbers), height=4.2)
    active = len(arm.modes) - 1
    spread = colormaps["turbo"](np.linspace(0.05, 0.95, active))
    colours: list[Any] = [*(MODE_COLOURS[:active] if active <= IDLE else spread), _IDLE_COLOUR]
    if not _by_state(
        first, arm, action, cmap=ListedColormap(colours), vmin=-0.5, vmax=active + 0.5
    ):
        first.set(ylabel="mode's number", ylim=(-0.5, active + 0.5))
    first.set_title("optimal mode" + ", alone and free to idle" * solved.idle, fontsize=11)
    used = np.unique(action)[:_MOST_KEYS]
    keys = [Patch(color=colours[mode], label=_literal(arm.modes[mode])) for mode in used]
    figure.legend(handles=keys, loc="outside lower left", ncols=6, frameon=False)
    for axes, (name, table) in zip(others, numbers.items(), strict=True):
        if mesh := _by_state(axes, arm, table):
            figure.colorbar(mesh, ax=axes, shrink=0.85)
        axes.set_title(name, fontsize=11)
        _note_infinities(axes, table)
    return figure
