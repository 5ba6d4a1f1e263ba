"""All that a learner may know: what it reads of a scenario, and what it sees by acting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isac_agents.views.memory import Floats, Traces
from isac_gym import Arm, Scenario
from isac_gym.compiled import MultiSourceVectorEnv

# The sizes of a class's costs are read off this many of its youngest ages, or first rows.
_AGES, _ROWS = 10, 64


class Costs(NamedTuple):
    """By class: a usual cost of a slot, the size of its changes, and each mode's own cost."""

    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    of_modes: NDArray[np.float64]


def _costs(source: Any) -> tuple[float, float, Any]:
    if isinstance(source, Arm):
        costs = source.table().costs
        young, of_modes = costs[:_ROWS], np.zeros(costs.shape[1])
    else:
        costs = source.weight * np.array(source.penalty or range(1, _AGES + 1), np.float64)
        young, of_modes = costs[:_AGES], np.array([*source.cost, 0])
    spread = young.mean() - young.min() or costs.mean() - costs.min()
    return young.mean(), max(spread, of_modes.mean() / 4) or 1.0, of_modes


def known_costs(scenario: Scenario) -> Costs:
    """Return what the costs, weights and penalties tell of each class."""
    costs = Costs(*map(np.array, zip(*map(_costs, scenario.classes()[0]), strict=True)))
    if not 1e-30 < costs.scale.min() <= max(costs.scale.max(), np.abs(costs.centre).max()) < 1e30:
        size = "small" if costs.scale.min() <= 1e-30 else "large"
        raise ValueError(f"cost and weight are too {size} for float32; scale both by one factor")
    return costs


def may_idle(scenario: Scenario) -> bool:
    """Whether a source can go unserved."""
    return scenario.budget_rule == "at_most" or scenario.budget < scenario.n_sources


def known_labels(agent: str, trained_on: Scenario, scenario: Scenario) -> NDArray[np.int64]:
    """Return each source's class among those of the training, or say that it is new."""
    known = {source: label for label, source in enumerate(trained_on.classes()[0])}
    classes, labels = scenario.classes()
    for label, source in enumerate(classes):
        if source not in known:
            raise ValueError(
                f"this {agent} does not fit the scenario: source {labels.index(label)}, {source}, "
                f"is none of the {len(known)} classes that it has learned"
            )
    return np.array([known[source] for source in classes])[list(labels)]


class Experience:
    """Copies of a scenario that give observations, costs and outcomes, and nothing else."""

    def __init__(
        self, scenario: Scenario, copies: int, memory: Sequence[float] | None = None
    ) -> None:
        self._env = MultiSourceVectorEnv(copies, [scenario], max_episode_steps=-1)
        self.traces = Traces(scenario, memory)
        self._counts = self.traces.blank(copies)
        self.bounds = self.traces.bounds(self._env.single_observation_space)

    def reset(self, seed: int | None = None) -> Floats:
        """Start all copies anew. Return their fields and traces, as [copy, source, number]."""
        self._counts[:] = 0
        return self.traces.show(self._env.reset(seed=seed)[0], self._counts)

    def step(self, modes: np.ndarray) -> tuple[Floats, NDArray[np.float64], Any]:
        """Return what is shown next, each source's cost, and its success; None for arms."""
        observations, *_, info = self._env.step(modes)
        return self.traces.show(observations, self._counts), info["cost"], info.get("success")
