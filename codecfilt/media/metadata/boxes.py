"""The boxes of MP4 and QuickTime files (ISO 14496-12): reading them, and writing a changed `moov` back."""

import contextlib
import io
import itertools
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from codecfilt.media.metadata.trees import MOST_BYTES, MOST_RECORDS, Damaged, Node

_HEADER = struct.Struct(">I4s")
_MOST_32_BITS = (1 << 32) - 1
_PIECE_BYTES = 8 << 20
# The boxes that are taken apart, within each kind of box. All others stay as bytes.
_NESTED = {
    b"moov": (b"trak", b"udta", b"meta"),
    b"trak": (b"mdia", b"udta", b"meta", b"tref"),
    b"mdia": (b"minf",),
    b"minf": (b"stbl",),
    b"udta": (b"meta",),
    b"meta": (b"ilst",),
}


class Extent(NamedTuple):
    """Says where a box starts, where its content does, and where both end."""

    kind: bytes
    start: int
    content: int
    end: int


def extents(file: BinaryIO, end: int, start: int = 0) -> Iterator[Extent]:
    """Yield the boxes that lie side by side from the offset `start` on. The last may reach beyond the `end`."""
    while end - start >= _HEADER.size:
        file.seek(start)
        header = file.read(16)
        (size, kind), skipped = _HEADER.unpack_from(header), _HEADER.size
        if not any(header):  # QuickTime ends some lists with zeros
            return
        if size == 1:
            size, skipped = int.from_bytes(header[8:]), 16
        if (size := size or end - start) < skipped:
            raise Damaged
        yield Extent(kind, start, start + skipped, start + size)
        start += size


def parse(data: bytes, parent: bytes = b"") -> list[Node]:
    found = list(itertools.islice(extents(io.BytesIO(data), len(data)), MOST_RECORDS))
    if len(found) == MOST_RECORDS or (found and found[-1].end > len(data)):
        raise Damaged
    return [_box(kind, data[content:end], kind in _NESTED.get(parent, ())) for kind, _, content, end in found]


def _box(kind: bytes, data: bytes, nested: bool) -> Node:
    if not nested:
        return Node(kind, data)
    flags = 4 * (kind == b"meta" and data[4:8] != b"hdlr")  # ISO's has a version and flags, and QuickTime's has none
    return Node(kind, data[:flags], parse(data[flags:], kind))


def children(file: BinaryIO, parent: Extent | None, kind: bytes) -> Iterator[Extent]:
    """Yield the boxes of one kind that lie directly in `parent`, or with None at the top of the file."""
    start, end = (parent.content, parent.end) if parent else (0, file.seek(0, os.SEEK_END))
    return (box for box in itertools.islice(extents(file, end, start), 100 * MOST_RECORDS) if box.kind == kind)


def after_times(header: bytes) -> int:
    """Return the field that follows a header's two times: the time scale in `mvhd`, and the track's ID in `tkhd`."""
    return int.from_bytes(header[20:24] if header[:1] == b"\1" else header[12:16])


def read(file: BinaryIO, extent: Extent) -> Node:
    size = extent.end - extent.content
    file.seek(extent.content)
    if size > MOST_BYTES or len(data := file.read(size)) < size:
        raise Damaged
    return _box(extent.kind, data, extent.kind in (b"moov", b"meta"))


def count_tags(name: str) -> int:
    """Return the number of items in all of a file's tag lists; 0 if it is no MP4 or QuickTime file."""

    def within(parent: Extent) -> int:
        if parent.kind == b"ilst":
            return sum(1 for _ in extents(file, parent.end, parent.content))
        file.seek(parent.content + 4)
        flags = 4 * (parent.kind == b"meta" and file.read(4) != b"hdlr")
        inner = itertools.islice(extents(file, parent.end, parent.content + flags), MOST_RECORDS)
        return sum(
            within(box) for box in inner if box.kind in _NESTED[parent.kind] and box.kind not in (b"mdia", b"tref")
        )

    if not os.path.isfile(name):
        return 0
    with contextlib.suppress(Damaged, OSError, ValueError, OverflowError, struct.error), open(name, "rb") as file:
        return sum(map(within, itertools.islice(children(file, None, b"moov"), 1)))
    return 0


def to_bytes(*nodes: Node) -> bytes:
    contents = (node.data + to_bytes(*node.children) for node in nodes)
    return b"".join(
        _HEADER.pack(_HEADER.size + len(content), node.kind) + content
        for node, content in zip(nodes, contents, strict=True)
    )


def edit(path: Path, change: Callable[[Node], None], appended: list[Node], between: Callable[[], None]) -> None:
    """Change the `moov` that ends a file, and move it before the media, so that playing can start at once.

    `between` is called now and then while the media are moved.
    """
    with path.open("rb+") as file:
        first, *_, last = extents(file, os.fstat(file.fileno()).st_size)
        change(moov := read(file, last))
        header = _with_offsets_shifted(moov, last.start)
        for end in range(last.start, first.end, -_PIECE_BYTES):
            between()
            start = file.seek(max(end - _PIECE_BYTES, first.end))
            piece = file.read(end - start)
            file.seek(start + len(header))
            file.write(piece)
        file.seek(first.end)
        file.write(header)
        file.seek(last.start + len(header))
        file.write(to_bytes(*appended))
        file.truncate()


def _with_offsets_shifted(moov: Node, media_end: int) -> bytes:
    """Return the `moov` for a file in which the media lie later by its own size."""
    tables = [box for trak in moov.all(b"trak") for box in trak.find(b"mdia", b"minf", b"stbl").all(b"stco", b"co64")]
    offsets = [np.frombuffer(box.data, ">u4" if box.kind == b"stco" else ">u8", offset=8) for box in tables]
    is_large = media_end + 2 * len(to_bytes(moov)) > _MOST_32_BITS

    def shifted(by: int) -> bytes:
        for box, values in zip(tables, offsets, strict=True):
            box.kind, form = (b"co64", ">u8") if is_large else (b"stco", ">u4")
            box.data = box.data[:8] + (values.astype(np.int64) + by).astype(form).tobytes()
        return to_bytes(moov)

    return shifted(len(shifted(0)))
