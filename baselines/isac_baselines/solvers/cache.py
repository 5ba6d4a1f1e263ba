"""Remembers the tables of recent sources, since policies, bounds and scores ask for the same."""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache, wraps
from typing import Any, TypeVar

from isac_baselines.solvers.limits import check_source
from isac_baselines.solvers.rows import row_count

Result = TypeVar("Result")

_MOST_ROWS, _ENTRIES = 50_000, 32


def remembered(compute: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function of a finite source and more. Each caller gets a copy of its own."""
    cached = lru_cache(_ENTRIES, typed=True)(compute)

    @wraps(compute)
    def look_up(source: Any, *arguments: Any, **keywords: Any) -> Result:
        if row_count(check_source(source)) > _MOST_ROWS:
            return compute(source, *arguments, **keywords)
        return deepcopy(cached(source, *arguments, **keywords))

    return look_up
