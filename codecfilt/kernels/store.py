"""Compiled kernels on disk. Whatever is damaged, or was compiled from other source, is simply not found."""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from codecfilt.kernels import snapshot
from codecfilt.kernels.folders import PACKAGE as _PACKAGE
from codecfilt.kernels.folders import is_trusted

_IMPORT = re.compile(rb"^from codecfilt([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_MACHINERY = Path(__file__).parent
_COMPILER = ("compiler.py",)
_CHECK_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        inside = [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        imported += [each for each in (inside if place.is_dir() else [place.with_suffix(".py")]) if each.is_file()]
    if path.parent == _MACHINERY:  # no code that this package imports from outside ends up in a kernel
        imported = [each for each in imported if each.parent == _MACHINERY]
    return source, imported


@functools.cache
def source_hash(path: Path) -> str | None:
    """Return a hash of a module and all that it imports from this package, whose steps and constants kernels take in.

    None says that those files are no longer the ones that were imported, as after an upgrade under a running program.
    """
    reached = [path, *(_MACHINERY / name for name in _COMPILER)]
    if not all(each.suffix == ".py" and each.is_file() for each in reached):
        return None if snapshot.has_changed(reached) else _installation_mark()
    for each in reached:
        reached += [other for other in dict.fromkeys(_source_and_imports(each)[1]) if other not in reached]
    if snapshot.has_changed(reached):
        return None
    return hashlib.sha256(b"\0".join(_source_and_imports(each)[0] for each in reached)).hexdigest()[:20]


@functools.cache
def _installation_mark() -> str:
    """Return the mark of a package without source: that of its compiled modules, or of what holds them."""
    holders = [*sorted(_PACKAGE.rglob("*.pyc")), *_PACKAGE.parents, Path(sys.executable or "")]
    marks = [(path.name, (s := path.stat()).st_size, s.st_mtime_ns) for path in holders if path.is_file()]
    return hashlib.sha256(repr(marks[-1:] if getattr(sys, "frozen", False) else marks).encode()).hexdigest()[:20]


class KernelStore:
    """Keeps one file for each compiled form of a function: a hash of the rest, then its code."""

    def __init__(self, folders: Sequence[Path], name: str, source: str) -> None:
        self._folders, self._name, self._source = folders, name, source
        # File names are kept short, since Windows allows a whole path 260 characters.
        self._family, self._edition = _digest(name, 10), _digest(source, 10)

    def load(self, key: Any) -> bytes | None:
        for path in self._paths(key):
            with contextlib.suppress(OSError), path.open("rb") as file:
                check, payload = file.read(_CHECK_BYTES), file.read()
                if is_trusted(os.fstat(file.fileno())) and check == _check(path, payload):
                    return payload
        return None

    def save(self, key: Any, payload: bytes) -> None:
        """Store the payload. A full or read-only folder is no error: the next run just compiles again."""
        for path in self._paths(key):
            partial = path.with_name(f"{os.urandom(6).hex()}.partial")
            with contextlib.suppress(OSError):
                try:
                    partial.touch(0o644)
                    partial.write_bytes(_check(path, payload) + payload)
                    os.replace(partial, path)
                finally:
                    partial.unlink(missing_ok=True)
                for other in path.parent.glob(f"{self._family}.*.kernel"):
                    if self._edition not in other.name:
                        other.unlink()
                return

    def is_empty(self) -> bool:
        return not any(any(folder.glob(f"{self._family}.{self._edition}.*.kernel")) for folder in self._folders)

    def symbol(self, key: Any) -> str:
        """Return a name that no other compiled form of any function has."""
        return f"{self._name}.{self._source}.{_digest(repr(key), 20)}"

    def _paths(self, key: Any) -> list[Path]:
        return [folder / f"{self._family}.{self._edition}.{_digest(repr(key), 16)}.kernel" for folder in self._folders]


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def _check(path: Path, payload: bytes) -> bytes:
    """Return a checksum of the payload and the file's name, so that a renamed file is rejected too."""
    return hashlib.sha256(path.name.encode() + payload).digest()
