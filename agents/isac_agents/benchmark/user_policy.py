"""A user's own policy, packed so that a worker with no shared disk can open it."""

import hashlib
import importlib
import importlib.util
import io
import json
import os
import re
import sys
import tempfile
import types
import zipfile
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

from isac_agents.settings import AGENT_NAMES
from isac_baselines import POLICY_NAMES
from isac_gym.interface import brief, require_agents, suggestion

_IMPORT_PATH = re.compile(r"(.+\.py|[\w.]+):([\w.]+)")
_ALGORITHMS = {
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
}


@dataclass(frozen=True)
class UserPolicy:
    """The files of a saved run, a Stable-Baselines3 zip or a module, and where they came from."""

    kind: str
    origin: Path
    files: dict[str, bytes] = field(repr=False)
    module: str = ""
    attribute: str = ""

    def identity(self) -> dict[str, str]:
        """Return what tells this policy from any other, wherever its files lie."""
        digest = hashlib.sha256(b"".join(self.files.values())).hexdigest()
        return {"kind": self.kind, "attribute": self.attribute, "sha256": digest}

    def open(self) -> Any:
        """Return the policy, in a form that `evaluate` takes."""
        if self.kind == "module":
            return _attribute(self._import(), self.attribute)
        require_agents(f"the policy in {self.origin}")
        if self.kind == "sb3":
            return _sb3_model(self.origin, self.files[self.origin.name])
        from isac_agents.learners.saved_run import load_agent

        with tempfile.TemporaryDirectory() as folder:
            for name, content in self.files.items():
                Path(folder, name).write_bytes(content)
            try:
                return load_agent(folder)
            except ValueError as error:
                raise ValueError(str(error).replace(folder, str(self.origin))) from None

    def _import(self) -> types.ModuleType:
        """Run a lone file afresh from the packed source; import a package's module as usual."""
        try:
            if (
                "." in self.module
                or self.origin.name == "__init__.py"
                or self.origin.suffix != ".py"
            ):
                return importlib.import_module(self.module)
            if str(self.origin.parent) not in sys.path:
                sys.path.append(str(self.origin.parent))
            # A name of its own, so that a file called random.py replaces no other module.
            module = types.ModuleType(f"_isac_policy_{self.module}")
            module.__file__, sys.modules[module.__name__] = str(self.origin), module
            exec(compile(self.files[self.origin.name], self.origin, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise ValueError(
                f"importing {self.origin} raised {type(error).__name__}: {error}"
            ) from error
        return module


def pack_policy(spec: str | os.PathLike[str]) -> UserPolicy:
    """Read a saved run's folder, a Stable-Baselines3 zip, `module:name` or `file.py:name`."""
    text = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ""
    if text and os.path.isdir(text):
        return _pack_run(Path(text))
    for path in (text, text + ".zip"):  # SB3 adds the suffix when it saves.
        if os.path.isfile(path):
            return UserPolicy("sb3", Path(path), {Path(path).name: Path(path).read_bytes()})
    if text in AGENT_NAMES:
        raise ValueError(f"{text} must be trained first: give the --out folder of isac-gym train")
    if match := _IMPORT_PATH.fullmatch(text):
        origin = _find_module(match[1])
        module = origin.stem if match[1].endswith(".py") else match[1]
        return UserPolicy("module", origin, {origin.name: origin.read_bytes()}, module, match[2])
    raise ValueError(
        f"policy {text!r} does not exist{suggestion(text, POLICY_NAMES)}: it must be a saved run's "
        f"folder, a Stable-Baselines3 zip, module:function, or one of {', '.join(POLICY_NAMES)}"
        if text
        else f"a policy must be given as a path or as module:function, got {brief(spec)}"
    )


def _pack_run(folder: Path) -> UserPolicy:
    if not (folder / "run.json").is_file():
        raise ValueError(f"{folder} is not a saved run: there is no run.json in it")
    paths = [folder / "run.json", *sorted(folder.glob("weights-*.pt"))]
    return UserPolicy("run", folder, {path.name: path.read_bytes() for path in paths})


def _find_module(name: str) -> Path:
    if name.endswith(".py"):
        origin: str | None = name
    else:
        if os.getcwd() not in sys.path:  # A console script, unlike `python`, does not look there.
            sys.path.append(os.getcwd())
        importlib.invalidate_caches()
        try:
            origin = getattr(importlib.util.find_spec(name), "origin", None)
        except (ImportError, ValueError):
            origin = None
    if origin is None or not os.path.isfile(origin):
        raise ValueError(f"policy module {name!r} is neither installed nor in {os.getcwd()}")
    return Path(origin).resolve()


def _attribute(module: types.ModuleType, name: str) -> Any:
    try:
        found = reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ValueError(
            f"{module.__file__} has no {name!r}{suggestion(name, dir(module))}"
        ) from None
    if not callable(getattr(found, "predict", found)):
        raise ValueError(f"{name} in {module.__file__} must be a function or have a predict method")
    return found


def _sb3_model(origin: Path, content: bytes) -> Any:
    import stable_baselines3

    try:
        data = json.loads(zipfile.ZipFile(io.BytesIO(content)).read("data"))
        # The zip does not name its algorithm, but its policy's module does.
        home = data["policy_class"]["__module__"]
        algorithm = _ALGORITHMS.get(home, "PPO" if "clip_range" in data else "A2C")
        if home.startswith("sb3_contrib"):
            raise ValueError("load a model of sb3_contrib in a module, and give module:model")
        model = getattr(stable_baselines3, algorithm).load(io.BytesIO(content), device="cpu")
    except Exception as error:
        raise ValueError(
            f"{origin} cannot be read as a Stable-Baselines3 model: {error} "
            "(a function is given as file.py:function)"
        ) from None
    return model
