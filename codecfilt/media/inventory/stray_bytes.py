"""Finds bytes that belong to no track and no header. Some dashcams write their route between the frames."""

import contextlib
import itertools
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media.metadata import boxes, ebml, quicktime
from codecfilt.media.metadata.source_header import SourceHeader
from codecfilt.media.metadata.trees import Damaged, Node

_LEAST_BYTES = 32  # a shorter gap between samples is alignment, or a box's header
_LOOKED_AT_BYTES = 1 << 20  # of each gap
# While it records, a camera puts headers between the samples so that the file outlasts a crash.
_RECOVERY_BOXES = (b"moov", b"hoov", b"moof", b"hoof", b"wide", b"free", b"mdat")


def _chunks(table: Node) -> Array:
    """Return the start and the end of each chunk of a sample table, as two rows."""
    offsets = next(iter(table.all(b"stco", b"co64")), Node(b"stco", bytes(8)))
    starts = np.frombuffer(offsets.data, ">u4" if offsets.kind == b"stco" else ">u8", offset=8).astype(np.int64)
    if not len(starts):
        return np.zeros((2, 0), np.int64)
    runs = np.frombuffer(table.find(b"stsc").data, ">u4", offset=8).reshape(-1, 3).astype(np.int64)
    samples = runs[np.searchsorted(runs[:, 0], np.arange(len(starts)) + 1, "right") - 1, 1]
    sizes = table.find(b"stsz").data
    if (same_size := int.from_bytes(sizes[4:8])) == 1:  # QuickTime's PCM counts samples and not bytes
        return np.array([starts, np.full_like(starts, -1)])
    if same_size:
        return np.array([starts, starts + samples * same_size])
    summed = np.cumsum([0, *np.frombuffer(sizes, ">u4", offset=12)], dtype=np.int64)
    return np.array([starts, starts + np.diff(summed[np.minimum(np.cumsum([0, *samples]), len(summed) - 1)])])


def _gaps(file: BinaryIO, moov: Node) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each stretch of `mdat` that no sample covers."""
    tables = [_chunks(trak.find(b"mdia", b"minf", b"stbl")) for trak in moov.all(b"trak")]
    chunks = np.concatenate(tables, axis=1)
    starts, ends = chunks[:, np.argsort(chunks[0])]
    ends = np.maximum.accumulate(np.where(ends < 0, np.append(starts[1:], np.iinfo(np.int64).max), ends))
    for media in list(boxes.children(file, None, b"mdat")):
        inside = slice(*np.searchsorted(starts, (media.content, media.end)))
        gaps = np.array([np.append(media.content, ends[inside]), np.append(starts[inside], media.end)]).T
        yield from gaps[gaps[:, 1] - gaps[:, 0] >= _LEAST_BYTES].tolist()


def _holds_content(file: BinaryIO, start: int, end: int) -> bool:
    with contextlib.suppress(Damaged, struct.error):
        for box in itertools.takewhile(lambda box: box.kind in _RECOVERY_BOXES, boxes.extents(file, end, start)):
            is_padding = box.kind == b"free"
            start = box.content if is_padding or box.kind == b"mdat" else box.end
            if is_padding:
                break
    file.seek(start)
    return start < end and quicktime.holds_content(file.read(min(end - start, _LOOKED_AT_BYTES)))


def has_stray_bytes(name: str, header: SourceHeader) -> bool:
    """Return whether an MP4 has content between its samples, or a Matroska file after its segment."""
    with open(name, "rb") as file:
        if header.elements:
            file.seek(min(ebml.segment_of(file).end, os.fstat(file.fileno()).st_size))
            return quicktime.holds_content(file.read(_LOOKED_AT_BYTES))
        if not header.boxes or header.boxes.moov.all(b"mvex") or next(boxes.children(file, None, b"meta"), None):
            return False  # fragments and HEIF's items have tables of their own, which cover their media
        try:
            return any(_holds_content(file, *gap) for gap in _gaps(file, header.boxes.moov))
        except (ValueError, IndexError, OverflowError, struct.error):  # with a damaged table, nothing is accounted for
            return True
