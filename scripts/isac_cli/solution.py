"""`isac-gym solve`: all that is known exactly about a scenario and each class of its sources."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isac_baselines import (
    Solution,
    WhittleTable,
    approximate_index,
    conditions,
    reference,
    solve,
    truncation_bound,
    whittle_index,
)
from isac_baselines.interface import KEPT_CAP, capped
from isac_cli.tables import sheet
from isac_cli.terminal import console, show_sheet, working
from isac_gym import Scenario, Source
from isac_gym.compiled import in_threads

# The terminal and the pictures show this many classes; JSON holds them all.
_SHOWN_CLASSES, _MAP_AGE, _INDEX_AGE = 10, 24, 8


class _Solved(NamedTuple):
    source: Source
    members: int
    best: Solution
    whittle: WhittleTable
    awip: np.ndarray


def _triangle(table: np.ndarray) -> list[list[Any]]:
    """Return the table as lists indexed [m][b], with None where there is no state."""
    return [[None, *table[m, 1 : m + 1].tolist()] if m else [] for m in range(len(table))]


class Overview:
    """A scenario's reference cost, and each class of its sources solved on its own."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._classes, labels = scenario.classes()
        self._counts = np.bincount(labels).tolist()
        with working("solving"):
            self.reference = reference(scenario)
            self._shown = in_threads(self._solve, range(len(self._classes))[:_SHOWN_CLASSES])

    def _solve(self, label: int) -> _Solved:
        source, gamma = self._classes[label], self.scenario.gamma
        best = solve(capped(source, gamma, 1e-8) if source.max_age else source, gamma)
        finite = capped(source, gamma, 1e-8, KEPT_CAP)
        tables = whittle_index(finite, gamma), approximate_index(finite, gamma).index
        return _Solved(source, self._counts[label], best, *tables)

    def record(self) -> dict[str, Any]:
        """Return everything, as JSON holds it."""
        with working("solving"):
            rest = in_threads(self._solve, range(_SHOWN_CLASSES, len(self._classes)))
        return {
            **{
                k: getattr(self.scenario, k)
                for k in ("n_sources", "budget", "budget_rule", "gamma")
            },
            "cost": self.reference.cost,
            "reference": self.reference.kind,
            "classes": [self._class_record(each) for each in self._shown + rest],
        }

    def _class_record(self, solved: _Solved) -> dict[str, Any]:
        best, whittle = solved.best, solved.whittle
        holds = conditions(solved.source, self.scenario.gamma)
        return {
            "source": asdict(solved.source),
            "count": solved.members,
            **{key: getattr(best, key) for key in ("cost", "max_age", "residual", "ordered")},
            "conditions": asdict(holds)
            | {"theorem_1": holds.theorem_1, "theorem_3": holds.theorem_3},
            "thresholds": {
                k: [None, *v[1:].tolist()] for k, v in best.thresholds._asdict().items()
            },
            "value": _triangle(best.value),
            "action": _triangle(best.action),
            "indexable": whittle.indexable,
            "violations": [violation._asdict() for violation in whittle.violations],
            "whittle_index": _triangle(whittle.index),
            "whittle_mode": _triangle(whittle.mode),
            "approximate_index": _triangle(solved.awip),
        }

    def show(self) -> None:
        """Print the young corner of each table."""
        out, scenario = console(), self.scenario
        best = "Optimal J" if self.reference.kind == "optimal" else "Lower bound on J"
        size = f"N = {scenario.n_sources}, M = {scenario.budget} ({scenario.budget_rule})"
        out.print(f"{size}, γ = {scenario.gamma}\n{best}: {self.reference.cost:.6f}", style="bold")
        for label, solved in enumerate(self._shown):
            out.print(f"\nClass {label}: {solved.members} × {solved.source}", style="bold")
            out.print("\n".join(self._facts(solved)))
            out.print(
                "\nOptimal action if served in every slot (S sense, J joint, C comm)", style="bold"
            )
            out.print("\n".join(_map_lines(solved.best)))
            ages = range(1, min(solved.whittle.max_age, _INDEX_AGE) + 1)
            index = solved.whittle.index
            rows = [
                {"b": b} | {f"m={m}": round(index[m, b], 3) if m >= b else None for m in ages}
                for b in ages
            ]
            show_sheet("Whittle index", sheet(rows))
        if hidden := len(self._classes) - len(self._shown):
            out.print(f"\n{hidden} more classes are in --json.")

    def _facts(self, solved: _Solved) -> Iterator[str]:
        best, whittle, gamma = solved.best, solved.whittle, self.scenario.gamma
        holds = conditions(solved.source, gamma)
        yield f"Served in every slot: J = {best.cost:.6f}, Bellman residual {best.residual:.1e}"
        needs = {
            "λ2 ≤ λ0 ≤ λ1": holds.success_ordered,
            "c0 ≤ c1 ≤ c2": holds.cost_ordered,
            "the limit on γ": holds.gamma_assumption,
        }
        broken = " and ".join(need for need, met in needs.items() if not met)
        verdict = f"does not apply (it needs {broken})" if broken else "applies"
        form = "has" if best.ordered else "does not have"
        yield f"Theorem 1 (two thresholds) {verdict}; the solved map {form} that form"
        error = (1 - gamma) * truncation_bound(gamma, best.max_age, solved.source.weight)
        yield f"Theorem 2: the cap of {best.max_age} lowers J by at most {error:.1e}"
        verdict = "applies" if holds.theorem_3 else "does not apply (it needs γ ≤ 1 / (1 + max λ))"
        yield f"Theorem 3 (indexability) {verdict}"
        if whittle.indexable:
            yield f"Indexable at a cap of {whittle.max_age}, so Theorem 4 bounds AWIP's error"
        else:
            state, subsidies = whittle.violations[0]
            switches = ", ".join(f"{subsidy:.4g}" for subsidy in subsidies)
            yield (
                f"Not indexable at a cap of {whittle.max_age}, in {len(whittle.violations)} "
                f"states: {state} switches between served and idle at subsidies {switches}"
            )
        yield f"AWIP's largest error: {np.nanmax(np.abs(solved.awip - whittle.index)):.3g}"

    def save_pictures(self, folder: Path) -> None:
        """Write each class's action map, values and Whittle index."""
        from isac_cli import figures

        folder.mkdir(parents=True, exist_ok=True)
        for label, solved in enumerate(self._shown):
            figure, (left, middle, right) = figures.panels(3)
            figures.action_map(left, solved.best.action, "optimal action")
            figures.heat_map(middle, solved.best.value, "optimal value V")
            figures.heat_map(right, solved.whittle.index, "Whittle index")
            for suffix in ("png", "pdf"):
                (folder / f"class-{label}.{suffix}").write_bytes(figures.encode(figure, suffix))


def _map_lines(best: Solution) -> Iterator[str]:
    top = min(best.max_age, _MAP_AGE)
    yield f"  b  {f'm = 1 to {top}':<{max(2 * top, 11)}}  τ1   τ2"
    for b in range(1, min(top, _MAP_AGE // 2) + 1):
        cells = " ".join("SCJ"[best.action[m, b]] if m >= b else " " for m in range(1, top + 1))
        tau1, tau2 = (threshold[b] for threshold in best.thresholds)
        yield f"{b:>3}  {cells:<{max(2 * top, 11)}}{tau1:>4} {tau2:>4}"
