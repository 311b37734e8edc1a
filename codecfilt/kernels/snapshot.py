"""The sizes and times of the package's files when it was imported. Kernels are hashed only at their first use."""

import contextlib
import os
from collections.abc import Iterable

_stamps: dict[str, tuple[int, int] | None] = {}


def _stamp(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


def note(path: str | os.PathLike[str]) -> None:
    if os.fspath(path) not in _stamps:
        _stamps[os.fspath(path)] = _stamp(path)


def take(folder: str = os.path.dirname(os.path.dirname(__file__))) -> None:
    """Note every module of the package, which takes under a millisecond. A package in an archive has none."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                note(entry.path)
            elif entry.is_dir() and entry.name != "__pycache__":
                take(entry.path)


def has_changed(paths: Iterable[os.PathLike[str]]) -> bool:
    return any(_stamps[name] != _stamp(name) for name in map(os.fspath, paths) if name in _stamps)
