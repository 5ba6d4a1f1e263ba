"""Theorem 2: what a cap on the ages costs, and which cap a solver should use."""

import math
from dataclasses import replace

from isac_baselines.solvers.limits import check_source
from isac_gym import Source
from isac_gym.interface import AGE_LIMIT, TooLargeError, check_gamma, check_integer, check_number

# A cap up to this is always kept as it is.
KEPT_CAP = 200


def truncation_level(gamma: float, tolerance: float) -> int:
    """Return the least cap A whose error in J, at weight 1, is at most `tolerance` per slot."""
    gamma = check_gamma(gamma)
    tolerance = check_number("tolerance", tolerance, 0, strict=True)
    level = (math.log(tolerance) + math.log1p(-gamma)) / math.log(gamma)
    # Where the bound meets the tolerance exactly, rounding must not add one.
    return max(1, math.ceil(level * (1 - 1e-14)))


def truncation_bound(gamma: float, max_age: int, weight: float = 1.0) -> float:
    """Return weight · γ^A / (1 − γ)², the most by which a cap lowers V(1, 1)."""
    gamma = check_gamma(gamma)
    weight = check_number("weight", weight, 0, strict=True)
    return weight * gamma ** check_integer("max_age", max_age, 1, AGE_LIMIT) / (1 - gamma) ** 2


def solver_cap(source: Source, gamma: float, tolerance: float, limit: int, solver: str) -> int:
    """Return the source's own cap, or Theorem 2's if it has none; refuse one past `limit`."""
    tolerance = check_number("tolerance", tolerance, 0, strict=True)
    cap = check_source(source).max_age
    advice = "lower max_age"
    if cap is None:
        cap = truncation_level(gamma, min(max(tolerance / source.weight, 1e-300), 1e300))
        advice = f"gamma={gamma} and tolerance={tolerance:g} ask for it: set max_age or a tolerance"
    if cap > limit:
        raise TooLargeError(
            f"a cap (max_age) of {cap} is too large for {solver}, which accepts up to {limit} "
            f"within its time and memory; {advice}"
        )
    return cap


def capped(source: Source, gamma: float, tolerance: float, most: int = AGE_LIMIT) -> Source:
    """Return the source with a cap, at most `most`, lowered to where J cannot tell the difference.

    Past the cap a policy may also choose other modes, so their costs count beside the weight.
    """
    own = check_source(source).max_age or AGE_LIMIT
    if own <= min(KEPT_CAP, most):
        return source
    scale = source.weight + (1 - gamma) * max(source.cost) / gamma
    level = truncation_level(gamma, max(tolerance / max(scale, 1.0), 1e-300))
    return replace(source, max_age=min(own, level, most))


def cap_of(source: Source) -> int:
    """Return the highest age that a source can reach."""
    return source.max_age or AGE_LIMIT
