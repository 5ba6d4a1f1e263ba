"""The parameters of a problem: `Source` and `Scenario`."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

from isac_gym.model.age_table import age_table
from isac_gym.model.dynamics import AGE_LIMIT, MODE_NAMES
from isac_gym.model.table import Table
from isac_gym.support.checks import (
    MAX_SOURCES,
    brief,
    check_choice,
    check_gamma,
    check_integer,
    check_number,
)

BUDGET_RULES = ("exact", "at_most")


def _ordered(name: str, values: Any, wanted: str, most: int) -> tuple[Any, ...]:
    """Return up to `most + 1` items of an ordered collection, so that an endless one ends."""
    if not isinstance(values, str | bytes | Mapping | Set):
        try:
            return tuple(itertools.islice(values, most + 1))
        except TypeError:
            pass
    raise ValueError(f"{name} must be {wanted}, got {brief(values)}")


def _per_mode(name: str, values: Iterable[float], high: float) -> tuple[float, ...]:
    accepted = "in [0, 1]" if high == 1 else ">= 0"
    wanted = f"3 numbers {accepted}, for sense, comm and joint"
    items = _ordered(name, values, wanted, 3)
    if len(items) != 3:
        raise ValueError(f"{name} must be {wanted}, got {brief(values)}")
    return tuple(check_number(f"{name}[{mode}]", item, 0, high) for mode, item in enumerate(items))


@dataclass(frozen=True)
class Source:
    """One process, watched by a monitor through the base station.

    Attributes:
        success: the probabilities (λ0, λ1, λ2) that sense, comm and joint succeed.
        cost: their costs (c0, c1, c2), each finite and at least 0.
        max_age: the cap A to which both ages are clipped, or None for no cap.
        weight: the cost of one slot of age at the monitor; 1 in the paper.
    """

    success: Sequence[float]
    cost: Sequence[float]
    max_age: int | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        store = object.__setattr__
        store(self, "success", _per_mode("success", self.success, 1))
        store(self, "cost", _per_mode("cost", self.cost, math.inf))
        store(self, "weight", check_number("weight", self.weight, 0, strict=True))
        if self.max_age is not None:
            store(self, "max_age", check_integer("max_age", self.max_age, 1, AGE_LIMIT))

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's model."""
        return True

    @property
    def link_states(self) -> int:
        """The number of states of the link."""
        return 1

    def table(self) -> Table:
        """Return a capped source as solvers see it, with rows in order of m and then b."""
        if self.max_age is None:
            raise ValueError("a finite model needs a source with a max_age")
        return age_table(self.success, self.cost, self.weight, self.max_age)


@dataclass(frozen=True)
class Scenario:
    """Sources that share one base station. One source is the case N = M = 1.

    Attributes:
        sources: the N sources. Their order settles ties: the lowest position wins.
        gamma: the discount factor γ, in (0, 1).
        budget: M, the number of sources served in a slot.
        budget_rule: "exact" serves exactly M sources; "at_most" may serve fewer.
    """

    sources: Sequence[Source]
    gamma: float
    budget: int = 1
    budget_rule: str = "exact"

    def __post_init__(self) -> None:
        wanted = f"a list of 1 to {MAX_SOURCES} Source objects"
        sources = _ordered("sources", self.sources, wanted, MAX_SOURCES)
        if not 1 <= len(sources) <= MAX_SOURCES or not all(isinstance(s, Source) for s in sources):
            raise ValueError(f"sources must be {wanted}, got {brief(sources)}")
        store = object.__setattr__
        store(self, "sources", sources)
        store(self, "gamma", check_gamma(self.gamma))
        store(self, "budget", check_integer("budget", self.budget, 1, len(sources)))
        check_choice("budget_rule", self.budget_rule, BUDGET_RULES)

    def __repr__(self) -> str:
        sources = repr(self.sources) if self.n_sources <= 10 else f"<{self.n_sources} sources>"
        return (
            f"Scenario(sources={sources}, gamma={self.gamma}, budget={self.budget}, "
            f"budget_rule={self.budget_rule!r})"
        )

    @property
    def n_sources(self) -> int:
        """N, the number of sources."""
        return len(self.sources)

    @property
    def is_single(self) -> bool:
        """Whether this is the three-action problem: one source, which may not idle."""
        return self.n_sources == 1 and self.budget_rule == "exact"

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the modes. The last is idle."""
        return MODE_NAMES

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the numbers that an observation shows of each source."""
        return ("m", "b")

    @property
    def has_ages(self) -> bool:
        """Whether the sources are `Source` objects."""
        return True

    def classes(self) -> tuple[tuple[Source, ...], tuple[int, ...]]:
        """Return the distinct sources in order of appearance, and each source's place in them."""
        places: dict[Source, int] = {}
        labels = tuple(places.setdefault(source, len(places)) for source in self.sources)
        return tuple(places), labels

    def resized(self, n_sources: int, budget: int | None = None) -> "Scenario":
        """Repeat or cut the list of sources to `n_sources`. The budget keeps its share of them."""
        n_sources = check_integer("n_sources", n_sources, 1, MAX_SOURCES)
        if budget is None:
            budget = max(1, round(self.budget * n_sources / self.n_sources))
        sources = tuple(itertools.islice(itertools.cycle(self.sources), n_sources))
        return replace(self, sources=sources, budget=budget)
