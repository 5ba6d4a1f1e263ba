"""Attributes of every environment. To set one takes effect, or is refused."""

import os
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from isac_gym.render.viewer import Viewer, make_viewer
from isac_gym.scenario import Scenario

# Of the attributes in a pickled environment. The first release's have none.
PICKLE_FORMAT = 2


class Fixed:
    """An attribute that is set once, since spaces, kernels and meters are built from it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is None:
            return self
        try:
            return vars(env)[self._name]
        except KeyError:
            raise AttributeError(self._name) from None

    def __set__(self, env: Any, value: Any) -> None:
        if self._name in vars(env) and vars(env)[self._name] != value:
            raise AttributeError(
                f"{self._name} cannot be changed in an environment that exists; make a new one"
            )
        vars(env)[self._name] = value


class Settings:
    """The `render_mode` and `spec` of an environment, batched or not."""

    _viewer: Viewer | None = None

    def _scenarios(self) -> tuple[Scenario, ...]:
        """Return each member's scenario."""
        raise NotImplementedError

    def _show_start(self) -> None:
        """Begin the viewer's trace at the present state, if there is one yet."""
        raise NotImplementedError

    @property
    def render_mode(self) -> str | None:
        """How `render` draws. If it is set in an episode, the picture begins at that slot."""
        return vars(self).get("render_mode")

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if "render_mode" in vars(self) and mode == self.render_mode:
            return
        scenarios = self._scenarios()
        viewer = make_viewer(mode, len(scenarios), scenarios[0])
        if self._viewer is not None:
            self._viewer.close()
        self._viewer, vars(self)["render_mode"] = viewer, mode
        self._show_start()

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium made the environment, with keywords that JSON and pickle can hold."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if isinstance(spec, EnvSpec):
            keywords = {key: _storable(value) for key, value in spec.kwargs.items()}
            if callable(keywords.get("penalty")):
                tables = (s.penalty for each in set(self._scenarios()) for s in each.sources)
                keywords["penalty"] = list(max(tables, key=len))
            spec = replace(spec, kwargs=keywords)
        vars(self)["spec"] = spec


def _storable(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_storable, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range):
        return list(value)
    return value.value if isinstance(value, Enum) else value
