"""A clear error where an optional dependency is missing."""

import importlib.util


def require(what: str, extra: str, *modules: str) -> None:
    """Raise an ImportError that names the extra to install, unless all `modules` are there."""
    for module in modules:
        try:
            found = importlib.util.find_spec(module) is not None
        except (ImportError, ValueError):
            found = False
        if not found:
            raise ImportError(
                f"{what} needs {module}, which comes with the extra isac-gym[{extra}]: "
                f'in a clone of the project, run pip install ".[{extra}]"'
            )


def require_agents(what: str) -> None:
    """Require Stable-Baselines3 and torch."""
    require(what, "agents", "torch", "stable_baselines3")
