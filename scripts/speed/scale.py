"""How time and memory grow with the cap and with the number of sources."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from isac_baselines import approximate_index, evaluate, lower_bound, solve, whittle_index
from isac_gym import Scenario, Source, load_scenario
from speed.timing import Table, duration

_POLICIES = ("whittle", "awip", "lagrangian", "greedy", "round_robin", "random")


def _watch(work: Callable[..., Any], small: tuple, real: tuple) -> tuple[Any, float, str]:
    work(*small)
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def sample() -> None:
        while not done.wait(0.002):
            seen.append(process.memory_info().rss)

    threading.Thread(target=sample).start()
    started = time.perf_counter()
    result = work(*real)
    seconds = time.perf_counter() - started
    done.set()
    return result, seconds, f"{(max(*seen, process.memory_info().rss) - seen[0]) / 1e6:.1f} MB"


def _measured(work: Callable[..., Any], small: tuple, real: tuple) -> tuple[Any, float, str]:
    """Return the result, the time and the added memory, in a new process warmed up on `small`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watch, work, small, real).result()


def caps() -> Table:
    """One source of the paper's reliable class, at γ = 0.9."""
    sizes, source = (50, 100, 200), load_scenario("paper-nonindexable").sources[1]
    yield "solver", *(f"A = {cap}" for cap in sizes)
    for solver in (solve, whittle_index, approximate_index):
        small = (replace(source, max_age=5), 0.9)
        found = [_measured(solver, small, (replace(source, max_age=cap), 0.9)) for cap in sizes]
        yield f"`{solver.__name__}`", *(f"{duration(each[1])}, {each[2]}" for each in found)


def _everything(n_sources: int) -> float:
    random = np.random.default_rng(0)
    sources = [
        Source(random.uniform(0.3, 0.95, 3).tolist(), random.uniform(0, 8, 3).tolist(), 50, weight)
        for weight in random.uniform(0.3, 3, n_sources)
    ]
    scenario = Scenario(sources, 0.9, n_sources // 5)
    costs = [evaluate(name, scenario, episodes=1000).cost for name in _POLICIES]
    return 100 * (min(costs) / lower_bound(scenario) - 1)


def unlike_sources() -> Table:
    """The bound, six policies and 1,000 episodes of each, for sources that all differ."""
    yield "N", "time", "added memory", "best gap to the bound"
    for n_sources in (100, 300, 1000):
        gap, seconds, memory = _measured(_everything, (10,), (n_sources,))
        yield str(n_sources), duration(seconds), memory, f"{gap:.3f}%"
