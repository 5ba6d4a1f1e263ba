"""One policy's cost and gap, for `evaluate` and `train`."""

import sys
from contextlib import redirect_stdout
from typing import Any

import click

from isac_agents.interface import default_episodes, isolated, pack_policy
from isac_baselines import POLICY_NAMES, evaluate, reference
from isac_cli.terminal import working
from isac_gym import Scenario
from isac_gym.interface import check_integer


def assess(
    policy: Any,
    scenario: Scenario,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Evaluate a policy, or what a string names, as a benchmark does."""
    episodes = default_episodes(scenario) if episodes is None else episodes
    # What a user's policy prints must not end up in the JSON.
    with working("evaluating"), redirect_stdout(sys.stderr):
        if isinstance(policy, str) and policy not in POLICY_NAMES:
            policy = pack_policy(policy).open()
        with isolated(check_integer("seed", seed, 0)):
            result = evaluate(policy, scenario, method, episodes, seed)
        best = reference(scenario)
    return {
        "cost": result.cost,
        "half_width": result.half_width,
        "gap_percent": best.gap_percent(result.cost),
        "reference": best.kind,
        "reference_cost": best.cost,
        "method": result.method,
        "episodes": None if result.samples is None else episodes,
        "seed": result.seed,
    }


def show_assessment(record: dict[str, Any]) -> None:
    """Print what `assess` returned."""
    cost, gap = f"{record['cost']:.6f} (exact)", f"{record['gap_percent']:z.3f}%"
    if record["method"] != "exact":
        interval = f"99%, {record['episodes']} episodes"
        cost = f"{record['cost']:.6f} ± {record['half_width']:.6f} ({interval})"
        gap += f" ± {100 * record['half_width'] / record['reference_cost']:.3f}%"
    best = "the optimum" if record["reference"] == "optimal" else "the lower bound"
    click.echo(f"cost J  {cost}\ngap     {gap} to {best}, {record['reference_cost']:.6f}")
