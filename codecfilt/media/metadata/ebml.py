"""The elements of Matroska files (RFC 8794 and RFC 9559): reading them, and writing changed ones in their place."""

import io
import itertools
import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from codecfilt.media.metadata.trees import MOST_BYTES, MOST_RECORDS, Damaged, Node

SEGMENT, SEEK_HEAD, INFO, TRACKS, CHAPTERS, TAGS, CLUSTER = map(
    bytes.fromhex, ("18538067", "114d9b74", "1549a966", "1654ae6b", "1043a770", "1254c367", "1f43b675")
)
VOID, CRC, SEEK, SEEK_ID, SEEK_POSITION = map(bytes.fromhex, ("ec", "bf", "4dbb", "53ab", "53ac"))
ENTRY, VIDEO, PROJECTION, TAG, TARGETS, SIMPLE_TAG = map(bytes.fromhex, ("ae", "e0", "7670", "7373", "63c0", "67c8"))
EDITION, CHAPTER, CHAPTER_TRACK = map(bytes.fromhex, ("45b9", "b6", "8f"))
# The elements that are taken apart, within each kind of element. All others stay as bytes.
_NESTED = {
    TRACKS: (ENTRY,),
    ENTRY: (VIDEO,),
    VIDEO: (PROJECTION,),
    SEEK_HEAD: (SEEK,),
    TAGS: (TAG,),
    TAG: (TARGETS, SIMPLE_TAG),
    SIMPLE_TAG: (SIMPLE_TAG,),
    CHAPTERS: (EDITION,),
    EDITION: (CHAPTER,),
    CHAPTER: (CHAPTER, CHAPTER_TRACK),
}
_DEEPEST = 32  # tags and chapters may nest without end, and real ones do a few times


class Extent(NamedTuple):
    """Says where an element starts, where its content does, and where both end."""

    kind: bytes
    start: int
    content: int
    end: int


def _variable_integer(file: BinaryIO) -> bytes:
    first = file.read(1)
    if not any(first):
        raise Damaged
    return first + file.read(8 - first[0].bit_length())


def extent_at(file: BinaryIO, start: int, end: int) -> Extent:
    """Return the element that starts here. One that does not state its size, as in a stream, reaches to `end`."""
    file.seek(start)
    kind, length = _variable_integer(file), _variable_integer(file)
    unknown = (1 << 7 * len(length)) - 1
    size = int.from_bytes(length) & unknown
    return Extent(kind, start, file.tell(), end if size == unknown else file.tell() + size)


def extents(file: BinaryIO, start: int, end: int) -> Iterator[Extent]:
    """Yield the elements that lie side by side. The last may reach beyond the `end`."""
    while start < end:
        yield (found := extent_at(file, start, end))
        start = max(found.end, found.content)


def segment_of(file: BinaryIO) -> Extent:
    opening = itertools.islice(extents(file, 0, os.fstat(file.fileno()).st_size), MOST_RECORDS)
    for found in opening:
        if found.kind == SEGMENT:
            return found
    raise Damaged


def top_elements(file: BinaryIO) -> list[Extent]:
    """Return the segment's elements before its first cluster, and those that its seek heads point to."""
    segment, size = segment_of(file), os.fstat(file.fileno()).st_size
    opening = itertools.islice(extents(file, segment.content, min(segment.end, size)), MOST_RECORDS)
    found = {each.start: each for each in itertools.takewhile(lambda each: each.kind != CLUSTER, opening)}
    for _ in range(2):  # the first seek head may point to a second
        for head in [each for each in found.values() if each.kind == SEEK_HEAD][:2]:
            for seek in read(file, head).all(SEEK):
                start = segment.content + number(seek, SEEK_POSITION)
                if seek.find(SEEK_ID).data != CLUSTER and start < size:
                    found[start] = extent_at(file, start, size)
    return sorted(found.values(), key=lambda each: each.start)


def read(file: BinaryIO, extent: Extent) -> Node:
    size = extent.end - extent.content
    file.seek(extent.content)
    if not 0 <= size <= MOST_BYTES or len(data := file.read(size)) < size:
        raise Damaged
    return _parse(extent.kind, data, 0)


def _parse(kind: bytes, data: bytes, depth: int) -> Node:
    found = list(extents(io.BytesIO(data), 0, len(data)))
    if depth > _DEEPEST or (found and found[-1].end > len(data)):
        raise Damaged
    children = [
        _parse(inner, data[content:end], depth + 1)
        if inner in _NESTED.get(kind, ())
        else Node(inner, data[content:end])
        for inner, _, content, end in found
        if inner not in (CRC, VOID)
    ]
    return Node(kind, children=children)


def number(node: Node, kind: bytes) -> int:
    return int.from_bytes(node.find(kind).data[:8])


def text(node: Node, kind: bytes) -> str:
    return node.find(kind).data.rstrip(b"\0").decode(errors="replace")


def descendants(node: Node) -> Iterator[Node]:
    for child in node.children:
        yield child
        yield from descendants(child)


def to_bytes(*nodes: Node) -> bytes:
    parts: list[bytes] = []
    for node in nodes:
        content = node.data + to_bytes(*node.children)
        length = next(count for count in itertools.count(1) if len(content) < (1 << 7 * count) - 1)
        parts += node.kind, (len(content) | 1 << 7 * length).to_bytes(length), content
    return b"".join(parts)


def overwrite(file: BinaryIO, start: int, end: int, *nodes: Node) -> None:
    """Write elements in the place of others, and fill the rest with a void, which takes at least two bytes."""
    content = to_bytes(*nodes)
    if (spare := end - start - len(content)) < 0 or spare == 1:
        raise Damaged
    length = 1 if spare < 9 else 8
    size = spare - len(VOID) - length
    file.seek(start)
    file.write(content + (VOID + (size | 1 << 7 * length).to_bytes(length) + bytes(size) if spare else b""))
