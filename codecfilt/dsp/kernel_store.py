"""Compiled kernels on disk. Whatever is damaged, or was compiled from other source, is simply not found."""

import contextlib
import functools
import hashlib
import os
import re
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from codecfilt([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_COMPILER = ("compiler.py",)
_CHECK_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        inside = [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        imported += [each for each in (inside if place.is_dir() else [place.with_suffix(".py")]) if each.is_file()]
    return source, imported


@functools.cache
def source_hash(path: Path) -> str:
    """Of a module and all that it imports from this package, since kernels take in their steps and constants."""
    reached = [path, *(_PACKAGE / "dsp" / name for name in _COMPILER)]
    for each in reached:
        reached += [other for other in dict.fromkeys(_source_and_imports(each)[1]) if other not in reached]
    return hashlib.sha256(b"\0".join(_source_and_imports(each)[0] for each in reached)).hexdigest()[:20]


@functools.cache
def cache_folder() -> Path:
    """The first of these that can be written to."""
    asked = os.environ.get("NUMBA_CACHE_DIR")
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "codecfilt")
    for folder in (*([Path(asked, "codecfilt").absolute()] if asked else []), _PACKAGE / "__pycache__", personal):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return _PACKAGE / "__pycache__"  # it may hold kernels from when the package was installed


class KernelStore:
    """One file for each compiled form of a function: a hash of the rest, then its code."""

    def __init__(self, folder: Path, name: str, source: str) -> None:
        self._folder, self._name, self._source = folder, name, source

    def load(self, key: Any) -> bytes | None:
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        check, payload = content[:_CHECK_BYTES], content[_CHECK_BYTES:]
        return payload if check == _check(path, payload) else None

    def save(self, key: Any, payload: bytes) -> None:
        """A full or read-only folder costs the next run its wait, and nothing else."""
        path = self._path(key)
        partial = path.with_name(f"{os.urandom(6).hex()}.partial")
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(_check(path, payload) + payload)
                os.replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)
            for other in self._folder.glob(f"{self._name}.*.kernel"):
                if self._source not in other.name:
                    other.unlink()

    def is_empty(self) -> bool:
        return not any(self._folder.glob(f"{self._name}.{self._source}.*.kernel"))

    def symbol(self, key: Any) -> str:
        """A name that no other compiled form of any function has."""
        return f"{self._name}.{self._source}.{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}"

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self.symbol(key)}.kernel"


def _check(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one kernel cannot stand in for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()
