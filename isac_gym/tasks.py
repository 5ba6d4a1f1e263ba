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

# Unlike in reliability, cost and weight, so that the oldest source is often the wrong one to serve.
_MIXED = [
    Source((0.90, 0.95, 0.85), (2, 3, 4), max_age=40, weight=3.0),
    Source((0.50, 0.70, 0.30), (1, 2, 6), max_age=40, weight=1.0),
    Source((0.85, 0.90, 0.80), (6, 8, 9), max_age=40, weight=0.3),
    Source((0.70, 0.45, 0.40), (0, 4, 4), max_age=40, weight=2.0),
    Source((0.35, 0.85, 0.30), (3, 1, 8), max_age=40, weight=0.6),
]
# Service is dear enough that an empty slot is sometimes the best use of the budget.
_THRIFTY = [
    Source((0.90, 0.90, 0.75), (6, 10, 12), max_age=40, weight=2.0),
    Source((0.60, 0.80, 0.55), (1, 9, 9), max_age=40, weight=1.0),
    Source((0.95, 0.60, 0.50), (4, 4, 12), max_age=40, weight=0.5),
    Source((0.45, 0.95, 0.40), (5, 2, 10), max_age=40, weight=1.5),
    Source((0.80, 0.85, 0.70), (12, 14, 16), max_age=40, weight=0.4),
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
        "mixed-10": Task(
            "isac_gym/Mixed10-v0",
            "Five unlike classes: tell sources apart, while single outcomes still matter",
            _cycle(_MIXED, 10, 3, 0.9, "exact"),
        ),
        "mixed-100": Task(
            "isac_gym/Mixed100-v0",
            "The same classes on a tighter budget: beyond a flat network",
            _cycle(_MIXED, 100, 20, 0.9, "exact"),
        ),
        "mixed-1000": Task(
            "isac_gym/Mixed1000-v0",
            "The same classes at scale, with one slot for every ten sources",
            _cycle(_MIXED, 1000, 100, 0.9, "exact"),
        ),
        "thrifty-10": Task(
            "isac_gym/Thrifty10-v0",
            "Dear service under 'at_most': learn when to leave the budget unused",
            _cycle(_THRIFTY, 10, 2, 0.9, "at_most"),
        ),
        "thrifty-100": Task(
            "isac_gym/Thrifty100-v0",
            "The same classes, with a budget that binds only once the sources have aged",
            _cycle(_THRIFTY, 100, 15, 0.9, "at_most"),
        ),
        "thrifty-1000": Task(
            "isac_gym/Thrifty1000-v0",
            "The same classes at scale: serve early, before the budget grows scarce",
            _cycle(_THRIFTY, 1000, 100, 0.9, "at_most"),
        ),
    }
)
