"""What saved runs and benchmark folders share: atomic files, format versions and a lock."""

import csv
import io
import json
import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock

import isac_gym
from isac_gym.interface import brief

_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy", "stable_baselines3", "torch")


def library_versions() -> dict[str, str]:
    """Return the versions of Python, this package and the installed libraries that it uses."""
    versions = {"python": platform.python_version(), "isac-gym": isac_gym.__version__}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def write_atomically(path: Path, content: bytes) -> None:
    """Leave at `path` either what was there or all of `content`, even if the power fails."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def json_bytes(record: Mapping[str, Any]) -> bytes:
    """Return a record as strict JSON."""
    return (json.dumps(record, indent=1, allow_nan=False) + "\n").encode()


def csv_bytes(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Return rows as CSV. Text that a spreadsheet would run as a formula gets a leading `'`."""

    def inert(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if formula else cell

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(inert, row.values()) for row in rows)])
    return text.getvalue().encode()


def read_record(path: Path, newest: int) -> dict[str, Any]:
    """Return a JSON record whose "format" is at most `newest`."""
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} was not written by isac-gym: it has no format version")
    if version > newest:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {newest}; upgrade isac-gym"
        )
    return record


def first_difference(stored: Any, wanted: Any, name: str = "") -> str | None:
    """Describe the first place where two JSON values differ, or return None if they do not."""
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() == wanted.keys():
        inner = (first_difference(stored[k], wanted[k], f"{name}.{k}".lstrip(".")) for k in stored)
        return next(filter(None, inner), None)
    if isinstance(stored, dict) and isinstance(wanted, dict):
        stored, wanted = list(stored), list(wanted)
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        return first_difference(dict(enumerate(stored)), dict(enumerate(wanted)), name)
    return None if stored == wanted else f"{name} is {brief(stored)} there, {brief(wanted)} here"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder and keep other processes from writing to it. A kill frees the lock."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"another process is writing to {folder}") from None
    try:
        yield
    finally:
        lock.release()
