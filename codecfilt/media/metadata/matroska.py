"""The elements of Matroska's tracks that FFmpeg, or PyAV, does not pass on (RFC 8794 and RFC 9559)."""

import io
import itertools
import os
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

from codecfilt.media.metadata.trees import MOST_BYTES, MOST_RECORDS, Damaged, Node

_SEGMENT, _TRACKS, _ENTRY, _VIDEO, _VOID, _CRC = map(bytes.fromhex, ("18538067", "1654ae6b", "ae", "e0", "ec", "bf"))
_TYPE, _CODEC, _NAME, _LANGUAGE_BCP47 = map(bytes.fromhex, ("83", "86", "536e", "22b59d"))
_PIXEL_WIDTH, _PIXEL_HEIGHT, _STEREO_MODE, _PROJECTION = map(bytes.fromhex, ("b0", "ba", "53b8", "7670"))
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _PROJECTION_TYPE = map(bytes.fromhex, ("54b0", "54ba", "54b2", "7671"))
_NESTED = {_TRACKS: _ENTRY, _ENTRY: _VIDEO, _VIDEO: _PROJECTION, _PROJECTION: b""}
_STREAM_TYPES = (1, 2, 0x11, 0x21)  # FFmpeg makes streams of video, audio, subtitles and metadata alone
_ASPECT_RATIO_UNIT = 3
# The display size is that of one eye. These modes set the eyes side by side, and those set one above the other.
_SIDE_BY_SIDE, _ONE_ABOVE = (1, 8, 9, 11), (2, 3, 6, 7)
_SPARE_BYTES = 64  # they hold the display size, and the void that fills what is left


class TrackCopy(NamedTuple):
    """Says what one track of the output gets."""

    language: str | None
    projection: Node | None = None
    #: The sample aspect ratio.
    aspect: Fraction | None = None

    @property
    def room(self) -> int:
        """Return by how many spaces the track's name is to be padded.

        The header later grows into these, so no media move.
        """
        added = len(self.language or "") + (len(_to_bytes(self.projection)) if self.projection else 0)
        return added + _SPARE_BYTES if any(self) else 0


def _variable_integer(file: BinaryIO) -> bytes:
    first = file.read(1)
    if not any(first):
        raise Damaged
    return first + file.read(8 - first[0].bit_length())


def _elements(file: BinaryIO, end: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each element's ID, start and size, with the file at its content. A segment is entered."""
    for _ in range(MOST_RECORDS):
        if (start := file.tell()) >= end:
            return
        kind, length = _variable_integer(file), _variable_integer(file)
        size, content = int.from_bytes(length) & ((1 << 7 * len(length)) - 1), file.tell()
        if kind != _SEGMENT:
            if content + size > end:
                raise Damaged
            yield kind, start, size
            file.seek(content + size)
    raise Damaged


def _parse(kind: bytes, data: bytes) -> Node:
    file, node = io.BytesIO(data), Node(kind)
    for inner, _, size in _elements(file, len(data)):
        content = file.read(size)
        node.children.append(_parse(inner, content) if inner == _NESTED[kind] else Node(inner, content))
    node.remove(_CRC, _VOID)
    return node


def _to_bytes(node: Node) -> bytes:
    content = node.data + b"".join(map(_to_bytes, node.children))
    length = next(count for count in itertools.count(1) if len(content) < (1 << 7 * count) - 1)
    return node.kind + (len(content) | 1 << 7 * length).to_bytes(length) + content


def _tracks(file: BinaryIO) -> tuple[Node, int]:
    """Return the tracks and their start, and leave the file at their end."""
    for kind, start, size in _elements(file, os.fstat(file.fileno()).st_size):
        if kind == _TRACKS and size <= MOST_BYTES:
            return _parse(kind, file.read(size)), start
    raise Damaged


def _number(node: Node, kind: bytes) -> int:
    return int.from_bytes(node.find(kind).data[:8])


def read_tracks(name: str) -> list[Node]:
    """Return a file's tracks in the order of FFmpeg's streams."""
    with open(name, "rb") as file:
        entries = _tracks(file)[0].all(_ENTRY)
    return [entry for entry in entries if _number(entry, _TYPE) in _STREAM_TYPES and entry.all(_CODEC)]


def language(entry: Node) -> str:
    return entry.find(_LANGUAGE_BCP47).data.rstrip(b"\0").decode("ascii", "replace")


def projection(entry: Node) -> Node | None:
    """Return a 360-degree mapping. A flat one only says the rotation, which FFmpeg writes."""
    found = entry.find(_VIDEO, _PROJECTION)
    return found if _number(found, _PROJECTION_TYPE) else None


def _display_size(video: Node, aspect: Fraction, in_pixels: bool) -> list[Node]:
    mode = _number(video, _STEREO_MODE)
    width = _number(video, _PIXEL_WIDTH) * aspect / (1 + (mode in _SIDE_BY_SIDE))
    height = Fraction(_number(video, _PIXEL_HEIGHT), 1 + (mode in _ONE_ABOVE))
    exact = width.denominator == height.denominator == 1
    values = (
        (round(width), round(height), 0)
        if in_pixels or exact
        else (*(width / height).as_integer_ratio(), _ASPECT_RATIO_UNIT)
    )
    kinds = _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT
    return [Node(kind, value.to_bytes(8)) for kind, value in zip(kinds, values, strict=True)]


def copy_into(path: Path, tracks: Sequence[TrackCopy], sizes_in_pixels: bool) -> None:
    """Change the tracks of a finished file, whose names have been padded by their `room`."""
    with path.open("rb+") as file:
        header, start = _tracks(file)
        length = file.tell() - start
        for track, entry in zip(tracks, header.all(_ENTRY), strict=True):
            if not track.room:
                continue
            name, video = entry.find(_NAME).data[: -track.room], entry.find(_VIDEO)
            entry.remove(_NAME)
            entry.put(
                [
                    Node(kind, text)
                    for kind, text in ((_NAME, name), (_LANGUAGE_BCP47, (track.language or "").encode()))
                    if text
                ]
            )
            video.put([track.projection] if track.projection else [])
            video.put(_display_size(video, track.aspect, sizes_in_pixels) if track.aspect else [])
        changed = _to_bytes(header)
        void = length - len(changed) - len(_VOID) - 8
        file.seek(start)
        file.write(changed + _VOID + (void | 1 << 56).to_bytes(8) + bytes(void))
