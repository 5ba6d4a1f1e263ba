"""Episodes on the environments' kernel. Episode e of a seed has the same luck for every policy."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from isac_baselines.policies.reference import Policy
from isac_baselines.scoring.controllers import Controller, next_modes
from isac_baselines.solvers.limits import MAX_SLOTS
from isac_gym import Scenario
from isac_gym.compiled import Batch, Slot, in_threads, shares, spread_seed, streams_from
from isac_gym.interface import TooLargeError

Summary = TypeVar("Summary")
# A slot's monitor ages before the move, its modes, and what the move gave.
Step = tuple[np.ndarray, np.ndarray, Slot]

MAX_EPISODES = 10**8
# Sources in one batch: enough to hide the cost of a call, few enough to stay in the cache.
_BATCH_SOURCES = 2**15


def horizon(gamma: float, weight: float = 1e-8) -> int:
    """Return the number of slots after which only `weight` of J is left."""
    slots = max(1, math.ceil(math.log(weight) / math.log(gamma)))
    if slots > MAX_SLOTS:
        raise TooLargeError(
            f"gamma={gamma} needs {slots} slots, and at most {MAX_SLOTS} are accepted"
        )
    return slots


def slot_weights(gamma: float, slots: int) -> np.ndarray:
    """Return each slot's weight in J. The last stands for all later ones, so they sum to 1."""
    weights = (1 - gamma) * gamma ** np.arange(slots)
    weights[-1] /= 1 - gamma
    return weights


def run_episodes(
    controller: Controller,
    scenario: Scenario,
    episodes: int,
    slots: int,
    seed: int,
    summarise: Callable[[Iterator[Step]], Summary],
) -> list[Summary]:
    """Run the episodes in batches, and return a summary of each batch's steps, in order."""
    first_seed = spread_seed(seed)
    batches = math.ceil(episodes * scenario.n_sources / _BATCH_SOURCES)

    def steps(start: int, stop: int) -> Iterator[Step]:
        batch, state = Batch([scenario], stop - start), None
        batch.stream[:] = streams_from(range(first_seed + start, first_seed + stop))
        for slot in range(slots):
            monitor_age = batch.ages[0].copy()
            modes, state = next_modes(controller, batch, slot, state)
            yield monitor_age, modes, batch.step(modes)

    def run(part: tuple[int, int]) -> Summary:
        return summarise(steps(*part))

    parts = shares(episodes, batches)
    # Other people's policies are not known to be safe in threads.
    return in_threads(run, parts) if isinstance(controller, Policy) else list(map(run, parts))


def simulate_costs(
    controller: Controller, scenario: Scenario, episodes: int, slots: int, seed: int
) -> np.ndarray:
    """Return the discounted cost of each episode, on the scale of J."""
    weights = slot_weights(scenario.gamma, slots)

    def discounted(steps: Iterator[Step]) -> np.ndarray:
        terms = (-weight * slot.reward for weight, (_, _, slot) in zip(weights, steps, strict=True))
        return np.asarray(sum(terms))

    return np.concatenate(run_episodes(controller, scenario, episodes, slots, seed, discounted))
