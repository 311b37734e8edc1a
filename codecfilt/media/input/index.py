"""Where a file's frames are, found without decoding them."""

from dataclasses import dataclass

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input.demuxer import Demuxer


@dataclass(frozen=True)
class FrameIndex:
    """Of the frames within --start and --duration, in order of presentation."""

    pts: Array
    is_key: Array


def index_frames(name: str, settings: Settings) -> FrameIndex | None:
    """None if frames cannot be found again by their timestamps, or the file is damaged."""
    with Demuxer(name, settings, Notices(silent=True)) as source:
        if not source.can_seek:
            return None
        entries, last_dts, end = [], None, 0
        for packet in source.packets():
            backward = packet.dts is not None and last_dts is not None and packet.dts < last_dts
            if packet.pts is None or backward or packet.is_corrupt or source.is_field(packet):
                return None
            last_dts, end = packet.dts, max(end, packet.pts + (packet.duration or 0))
            if source.shows(packet):
                entries.append((packet.pts, packet.is_keyframe))
        if source.clock.jumps or source.damage.gaps(name, source.stream, end * source.time_base, source.rate):
            return None
    pts, is_key = np.array(sorted(entries), np.int64).reshape(-1, 2).T
    return FrameIndex(pts, is_key.astype(bool)) if len(pts) and np.all(np.diff(pts) > 0) else None
