"""Where a file's frames are, found without decoding them."""

import os
from dataclasses import dataclass

import numpy as np

from codecfilt.frame import Array
from codecfilt.media.reader import Reader
from codecfilt.notices import Notices
from codecfilt.settings import Settings

# Demuxers that store presentation times and can seek by them.
_SEEKABLE = ("mov", "matroska", "mpegts", "yuv4mpegpipe", "nut", "ivf", "flv", "mxf")


@dataclass(frozen=True)
class FrameIndex:
    """Of the frames within --start and --duration, in order of presentation."""

    pts: Array
    is_key: Array


def index_frames(name: str, settings: Settings) -> FrameIndex | None:
    """None if frames cannot be found again by their timestamps."""
    if not os.path.isfile(name):
        return None
    with Reader(name, settings, Notices(silent=True)) as reader:
        demuxer = reader.container.format.name
        intra_avi = demuxer == "avi" and reader.stream.codec_context.codec.intra_only
        if not (demuxer.startswith(_SEEKABLE) or intra_avi):
            return None
        entries, last_dts = [], None
        for packet in reader.packets():
            backward = packet.dts is not None and last_dts is not None and packet.dts < last_dts
            if packet.pts is None or backward or packet.is_corrupt or reader.is_field(packet):
                return None
            last_dts = packet.dts
            time = packet.pts * reader.time_base
            if (
                not packet.is_discard
                and (reader.begin is None or time >= reader.begin)
                and (reader.end is None or time < reader.end)
            ):
                entries.append((packet.pts, packet.is_keyframe))
    pts, is_key = np.array(sorted(entries), np.int64).reshape(-1, 2).T
    return FrameIndex(pts, is_key.astype(bool)) if len(pts) and np.all(np.diff(pts) > 0) else None
