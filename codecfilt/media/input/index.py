"""What a file's packets tell without being decoded: where its frames are, and what lies in an excerpt."""

import contextlib
import os
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import timeline
from codecfilt.media.av_types import Packet
from codecfilt.media.input.demuxer import Demuxer


@dataclass(frozen=True)
class FrameIndex:
    """Holds the times of the frames within --start and --duration, in order of presentation."""

    pts: Array
    is_key: Array


def index_frames(name: str, settings: Settings, control: Control = UNCONTROLLED) -> FrameIndex | None:
    """Return None if frames cannot be found again by their timestamps, or the file is damaged."""
    with Demuxer(name, settings, Notices(silent=True), control) as source:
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
        gaps = source.damage.gaps(name, source.stream, end * source.time_base, source.rate)
        if source.clock.jumps or gaps or source.damage.has_second_recording(name):
            return None
    pts, is_key = np.array(sorted(entries), np.int64).reshape(-1, 2).T
    return FrameIndex(pts, is_key.astype(bool)) if len(pts) and np.all(np.diff(pts) > 0) else None


def subtitles_showing(name: str, settings: Settings) -> list[Packet]:
    """Return the packets of subtitles that begin before --start and end after it."""
    found = []
    with Demuxer(name, settings, Notices(silent=True)) as source:
        begin = source.begin or 0

        def look_at(packet: Packet) -> None:
            if packet.stream.type == "subtitle" and packet.pts is not None:
                start, end = (ticks * packet.time_base for ticks in (packet.pts, packet.pts + (packet.duration or 0)))
                found.extend([packet] * (start < begin < end))

        source.listeners.append(look_at)
        source.stream.discard = av.stream.Discard.nonkey  # its keyframes are enough to say how far reading has got
        source.read_until(begin + Fraction(timeline.INTERLEAVING))
    return found


def excerpt_bytes(name: str, settings: Settings) -> int | None:
    """Return what all streams take within --start and --duration.

    None without those, or if packets do not say their times.
    """
    if not (settings.start or settings.duration) or not os.path.isfile(name):
        return None
    total = 0
    with Demuxer(name, settings, Notices(silent=True)) as source:

        def count(packet: Packet) -> None:
            nonlocal total
            total += packet.size * (packet.pts is not None and source.shows(packet))

        source.listeners.append(count)
        if source.begin is not None and source.can_seek and not timeline.is_broadcast(source.container):
            with contextlib.suppress(av.FFmpegError):  # then it is read from the start
                source.seek(int(source.begin / source.time_base))
        for packet in source.packets():
            count(packet)
            if source.end is not None and (packet.dts or 0) * source.time_base > source.end + timeline.INTERLEAVING:
                break
    return total or None
