"""A solved class on the terminal: its facts, and the young corner of each table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from isac_baselines import conditions, truncation_bound
from isac_cli.solve.classes import Solved
from isac_cli.tables import Sheet, sheet
from isac_cli.terminal import console, show_sheet
from isac_gym import Arm

_MAP_AGE, _INDEX_AGE, _ARM_ROWS, SHOWN_LINK_STATES = 24, 8, 24, 4


def by_link_state(solved: Solved, table: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return a source's table[m, b] for each of the first link states, after words for a title."""
    if table.ndim == 2:
        return [("", table)]
    words = ", link seen in state" if solved.bound is not None else ", link state"
    return [(f"{words} {s}", table[..., s]) for s in range(table.shape[2])[:SHOWN_LINK_STATES]]


def show_class(label: int, solved: Solved) -> None:
    """Print one class."""
    out, source = console(), solved.source
    out.print(f"\nClass {label}: {solved.members} × {source}", style="bold")
    out.print("\n".join([*_costs(solved), *_theorems(solved), *_indexability(solved)]))
    if isinstance(source, Arm):
        show_sheet("Optimum and Whittle index", _arm_sheet(solved))
        if len(source.states) > _ARM_ROWS:
            out.print(f"{len(source.states) - _ARM_ROWS} more states are in --json.")
        return
    for where, action in by_link_state(solved, solved.best.action):
        title = f"Optimal action if served in every slot{where} (S sense, J joint, C comm)"
        out.print(f"\n{title}", style="bold")
        out.print("\n".join(_map_lines(solved, action)))
    for where, index in by_link_state(solved, solved.whittle.index) if solved.whittle else ():
        ages = range(1, min(len(index) - 1, _INDEX_AGE) + 1)
        rows = [
            {"b": b} | {f"m={m}": round(index[m, b], 3) if m >= b else None for m in ages}
            for b in ages
        ]
        show_sheet(f"Whittle index{where}", sheet(rows))
    if source.link_states > SHOWN_LINK_STATES:
        out.print(f"\n{source.link_states - SHOWN_LINK_STATES} more link states are in --json.")


def _costs(solved: Solved) -> Iterator[str]:
    found = f"J = {solved.best.cost:.6f}, Bellman residual {solved.best.residual:.1e}"
    if solved.bound is None:
        yield f"{'Alone, and free to idle' if solved.idle else 'Served in every slot'}: {found}"
        return
    yield f"Served in every slot: J ≥ {solved.bound:.6f}"
    yield "The link is hidden, so the optimum depends on the whole history, and no table holds it"
    yield "All that follows is for the same source with its link seen"
    yield f"Served in every slot, with its link seen: {found}"


def _theorems(solved: Solved) -> Iterator[str]:
    source, best, gamma = solved.source, solved.best, solved.gamma
    if isinstance(source, Arm):
        yield "The paper's theorems and AWIP do not apply to an Arm, which has no ages"
        return
    if best.outside:
        yield f"The paper's theorems and AWIP do not apply to {best.outside}"
    if gamma == 1 or source.penalty is not None:
        return
    error = (1 - gamma) * truncation_bound(gamma, best.max_age, source.weight)
    cap = f"the cap of {best.max_age} lowers J by at most {error:.1e}"
    if best.outside:
        # Ages grow by at most one a slot with arrivals and links too, which is all the bound needs.
        yield f"With a discount and no penalty, {cap}"
        return
    holds = conditions(source, gamma)
    needs = {
        "λ2 ≤ λ0 ≤ λ1": holds.success_ordered,
        "c0 ≤ c1 ≤ c2": holds.cost_ordered,
        "the limit on γ": holds.gamma_assumption,
    }
    broken = " and ".join(need for need, met in needs.items() if not met)
    verdict = f"does not apply (it needs {broken})" if broken else "applies"
    form = "has" if best.ordered else "does not have"
    yield f"Theorem 1 (two thresholds) {verdict}; the solved map {form} that form"
    yield f"Theorem 2: {cap}"
    verdict = "applies" if holds.theorem_3 else "does not apply (it needs γ ≤ 1 / (1 + max λ))"
    yield f"Theorem 3 (indexability) {verdict}"


def _indexability(solved: Solved) -> Iterator[str]:
    whittle = solved.whittle
    if whittle is None:
        yield f"No Whittle index: {solved.no_index}"
        return
    cap = f" at a cap of {whittle.max_age}" if whittle.max_age else ""
    if whittle.indexable:
        yield f"Indexable{cap}" + (
            "" if solved.awip is None else ", so Theorem 4 bounds AWIP's error"
        )
    else:
        state, subsidies = whittle.violations[0]
        switches = ", ".join(f"{subsidy:.4g}" for subsidy in subsidies)
        yield (
            f"Not indexable{cap}, in {len(whittle.violations)} states: {state} switches between "
            f"served and idle at subsidies {switches}"
        )
    if solved.awip is not None:
        yield f"AWIP's largest error: {np.nanmax(np.abs(solved.awip - whittle.index)):.3g}"


def _map_lines(solved: Solved, action: np.ndarray) -> Iterator[str]:
    top, thresholds = min(len(action) - 1, _MAP_AGE), not solved.best.outside
    width = max(2 * top, 11)
    yield f"  b  {f'm = 1 to {top}':<{width}}{'  τ1   τ2' if thresholds else ''}".rstrip()
    for b in range(1, min(top, _MAP_AGE // 2) + 1):
        cells = " ".join("SCJ"[action[m, b]] if m >= b else " " for m in range(1, top + 1))
        taus = " ".join(f"{tau[b]:>4}" for tau in solved.best.thresholds) if thresholds else ""
        yield f"{b:>3}  {cells:<{width}}{taus}".rstrip()


def _arm_sheet(solved: Solved) -> Sheet:
    arm, best, whittle = solved.source, solved.best, solved.whittle
    # A relative value of 0 comes out as rounding noise, which seven digits would show.
    value = np.where(np.abs(best.value) < 1e-13 * np.abs(best.value).max(), 0.0, best.value)
    rows: list[dict[str, Any]] = []
    for row, state in enumerate(arm.states[:_ARM_ROWS].tolist()):
        # The fields' names are the user's, so as keys they could collide with ours.
        rows.append(
            {f"field {place}": field for place, field in enumerate(state)}
            | {"optimal mode": arm.modes[best.action[row]]}
            | {"value V" if solved.gamma < 1 else "relative value": float(value[row])}
            | {"index": whittle and float(whittle.index[row])}
            | {"mode at the index": whittle and arm.modes[whittle.mode[row]]}
        )
    table = sheet(rows)
    return table._replace(headings=[*arm.fields, *table.headings[len(arm.fields) :]])
