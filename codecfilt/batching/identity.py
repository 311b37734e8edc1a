"""Telling whether two files have the same content, and whether a file has changed since it was last read."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from codecfilt.core import system
from codecfilt.core.control import UNCONTROLLED, Control

_SAMPLE_BYTES = 1 << 16
_PIECE_BYTES = 4 << 20  # a slow network delivers this within a second, so that a stop is seen soon


def pieces_of(path: Path, control: Control) -> Iterator[bytes]:
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            control.check()
            yield piece


def sha256_of(path: Path, control: Control = UNCONTROLLED) -> str:
    summed = hashlib.sha256()
    for piece in pieces_of(path, control):
        summed.update(piece)
    return summed.hexdigest()


def have_same_bytes(first: Path, second: Path, control: Control = UNCONTROLLED) -> bool:
    """Compare the files in full: a camera whose clock was never set writes many of one size and time."""
    if not (first.is_file() and second.is_file()) or first.stat().st_size != second.stat().st_size:
        return False
    return all(a == b for a, b in zip(pieces_of(first, control), pieces_of(second, control), strict=False))


def sampled_checksum(path: Path) -> dict[str, Any]:
    """Return a file's size, and a hash of 64 kB from each of its start, middle and end."""
    size, summed = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for offset in (0, size // 2, max(size - _SAMPLE_BYTES, 0)):
            file.seek(offset)
            summed.update(file.read(_SAMPLE_BYTES))
    return {"bytes": size, "sampled_sha256": summed.hexdigest()}


def checksum(path: Path) -> dict[str, Any] | None:
    """Return the size and the hashes that the state stores of an output, or None if there is no such file."""
    return sampled_checksum(path) | {"sha256": sha256_of(path)} if path.is_file() else None


def matches(stored: dict[str, Any] | None, found: dict[str, Any] | None) -> bool:
    """Compare two results of `checksum`. State before version 4 has only the sampled part."""
    return bool(stored and found and stored.items() <= found.items())


def status_of(path: Path) -> list[Any]:
    """Return what changes with any write. Programs can set the modification time back, but not the change time."""
    status = path.stat()
    return [status.st_mtime_ns, status.st_ctime_ns, status.st_ino, *sampled_checksum(path).values()]


@dataclass(frozen=True)
class SourceIdentity:
    """Says which source an output was made of."""

    path: str
    #: The hash of all its bytes. This alone decides whether two sources are the same video.
    sha256: str
    #: Its times, inode and sampled checksum. While these stay as they are, it need not be hashed again.
    status: list[Any]

    @classmethod
    def of(cls, path: Path, known: "SourceIdentity | None" = None, control: Control = UNCONTROLLED) -> "SourceIdentity":
        status = status_of(path)
        is_unchanged = known and known.status == status and system.HAS_CHANGE_TIME
        return cls(str(path), known.sha256 if known and is_unchanged else sha256_of(path, control), status)
