"""XMP in MP4 and QuickTime files, where photo managers keep dates, ratings and keywords. FFmpeg passes over it."""

import contextlib
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")  # Adobe's, for a box at the top of an MP4
_MOST_BYTES = 16 << 20  # a larger packet is a damaged size
_MOST_BOXES = 100_000  # a fragmented film has fewer, and damage could make each byte one
_HEADER = struct.Struct(">I4s")


def _boxes(file: BinaryIO, start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each box's type, and where its content starts and ends. Stop at the first that does not fit."""
    for _ in range(_MOST_BOXES):
        file.seek(start)
        if end - start < _HEADER.size or len(header := file.read(16)) < _HEADER.size:
            return
        (size, kind), skipped = _HEADER.unpack_from(header), _HEADER.size
        if size == 1:
            size, skipped = int.from_bytes(header[8:]), 16
        if not skipped <= (size := size or end - start) <= end - start:
            return
        yield kind, start + skipped, start + size
        start += size


def _find(file: BinaryIO, start: int, end: int, inner: tuple[bytes, ...]) -> bytes | None:
    for kind, first, last in _boxes(file, start, end):
        if inner and kind == inner[0] and (found := _find(file, first, last, inner[1:])):
            return found
        file.seek(first)
        if last - first < _MOST_BYTES and (kind == b"XMP_" or (kind == b"uuid" and file.read(16) == _UUID)):
            return file.read(max(last - file.tell(), 0))
    return None


def read(name: str) -> bytes | None:
    """Return a file's packet, from the top or from QuickTime's user data."""
    with contextlib.suppress(OSError), open(name, "rb") as file:
        return _find(file, 0, os.fstat(file.fileno()).st_size, (b"moov", b"udta"))
    return None


def append(path: os.PathLike[str], packet: bytes) -> None:
    """Add the packet to a finished file. No offset in that changes."""
    with open(path, "ab") as file:
        file.write(_HEADER.pack(_HEADER.size + len(_UUID) + len(packet), b"uuid") + _UUID + packet)
