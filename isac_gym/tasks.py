"""The presets, which are also the benchmark suite. A released task never changes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

from isac_gym.scenario import Scenario, Source

SUITE_NAME = "isac-suite-v0"


@dataclass(frozen=True)
class Task:
    """A scenario with its Gymnasium id and a line on what it tests."""

    env_id: str
    tests: str
    scenario: Scenario


def _cycle(classes: list[Source], n: int, budget: int, gamma: float, rule: str) -> Scenario:
    return Scenario(classes, gamma, budget_rule=rule).resized(n, budget)


# Cheap first, then alternating: greedy breaks ties by position, and the paper's gaps need this.
_PAPER = [
    Source((0.60, 0.80, 0.55), (5, 5, 5), max_age=50),
    Source((0.95, 0.98, 0.90), (7, 7, 7), max_age=50),
]

TASKS: Mapping[str, Task] = MappingProxyType(
    {
        "paper-single": Task(
            "isac_gym/PaperSingle-v0",
            "The paper's single source: a sanity check that a simple rule nearly solves",
            Scenario([Source((0.75, 0.95, 0.65), (5, 5.5, 6), max_age=50)], gamma=0.85),
        ),
        "paper-small": Task(
            "isac_gym/PaperSmall-v0",
            "The paper's small-scale table: scheduling against an exact optimum",
            _cycle([replace(source, max_age=10) for source in _PAPER], 4, 2, 0.5, "exact"),
        ),
        "paper-indexable": Task(
            "isac_gym/PaperIndexable-v0",
            "The paper's indexable regime: the first few slots decide the cost",
            _cycle(_PAPER, 10, 5, 0.5, "exact"),
        ),
        "paper-nonindexable": Task(
            "isac_gym/PaperNonindexable-v0",
            "The paper's second regime: a tight budget, and sources that are not indexable",
            _cycle(_PAPER, 10, 2, 0.9, "exact"),
        ),
        "single-costly-link": Task(
            "isac_gym/SingleCostlyLink-v0",
            "Sensing is free and sending is dear: learn to wait for the right moment",
            Scenario([Source((0.6, 0.65, 0.25), (0, 10.5, 11), max_age=50)], gamma=0.95),
        ),
        "single-three-modes": Task(
            "isac_gym/SingleThreeModes-v0",
            "Equally reliable modes: the optimum needs all three",
            Scenario([Source((0.65, 0.65, 0.65), (4, 12, 12), max_age=50)], gamma=0.95),
        ),
    }
)
