"""Slow and fast motion in the edit lists of MP4 and QuickTime files (ISO 14496-12, 8.6.6).

FFmpeg ignores an edit's speed, and takes its duration for the length of media to play. So it is shown a file in which
each edit lasts as long as its media do. It then applies the cuts, and we move its packets to the times that were meant.
"""

import bisect
import io
import struct
from dataclasses import dataclass, field
from fractions import Fraction

from codecfilt.core.errors import CodecfiltError
from codecfilt.media import timeline
from codecfilt.media.av_types import Packet
from codecfilt.media.metadata import boxes
from codecfilt.media.metadata.trees import Damaged

_ENTRIES = {0: struct.Struct(">Iii"), 1: struct.Struct(">Qqi")}  # by version: duration, media time, speed in 16.16
_NORMAL_SPEED = 1 << 16
_EMPTY_EDIT = -1  # as a media time


@dataclass
class SpeedMap:
    """Maps one track's time at normal speed to the time at which it is shown. Both are in seconds."""

    #: Where each edit starts on the two clocks, and after those where the last one ends.
    normal: list[Fraction] = field(default_factory=lambda: [Fraction(0)])
    shown: list[Fraction] = field(default_factory=lambda: [Fraction(0)])

    def _edit_at(self, starts: list[Fraction], time: Fraction) -> int:
        return min(max(bisect.bisect_right(starts, time) - 1, 0), len(starts) - 2)

    def _speed(self, edit: int) -> Fraction:
        return (self.normal[edit + 1] - self.normal[edit]) / (self.shown[edit + 1] - self.shown[edit])

    def speed_at(self, shown: Fraction) -> Fraction:
        return self._speed(self._edit_at(self.shown, shown))

    def shown_at(self, normal: Fraction) -> Fraction:
        edit = self._edit_at(self.normal, normal)
        return self.shown[edit] + (normal - self.normal[edit]) / self._speed(edit)

    def retime(self, packet: Packet) -> None:
        tick = timeline.tick_of(packet)
        end = None if packet.pts is None else packet.pts + (packet.duration or 0)
        packet.pts, packet.dts, end = (
            None if stamp is None else round(self.shown_at(stamp * tick) / tick)
            for stamp in (packet.pts, packet.dts, end)
        )
        if packet.pts is not None and end is not None:
            packet.duration = end - packet.pts


class AtNormalSpeed(io.FileIO):
    """The file as FFmpeg is to see it. `speeds` is empty, and nothing differs, unless some edit changes the speed."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        #: By track ID.
        self.speeds: dict[int, SpeedMap] = {}
        #: The bytes that replace the file's own, by their offset.
        self._patches: dict[int, bytes] = {}
        try:
            self._read_edit_lists()
        except (Damaged, StopIteration, struct.error, KeyError, ZeroDivisionError):  # FFmpeg copes, or says why not
            self.speeds, self._patches = {}, {}
        self.seek(0)

    def read(self, size: int | None = -1) -> bytes:
        start, data = self.tell(), bytearray(super().read(-1 if size is None else size))
        for offset, patch in self._patches.items():
            first, last = max(offset, start), min(offset + len(patch), start + len(data))
            if first < last:
                data[first - start : last - start] = patch[first - offset : last - offset]
        return bytes(data)

    def _read_edit_lists(self) -> None:
        def header_field(parent: boxes.Extent, kind: bytes) -> int:
            return boxes.after_times(boxes.read(self, next(boxes.children(self, parent, kind))).data)

        moov = next(boxes.children(self, None, b"moov"))
        time_scale = header_field(moov, b"mvhd")
        for trak in boxes.children(self, moov, b"trak"):
            for edts in boxes.children(self, trak, b"edts"):
                for elst in boxes.children(self, edts, b"elst"):
                    if speeds := self._read_edit_list(elst, time_scale):
                        self.speeds[header_field(trak, b"tkhd")] = speeds

    def _read_edit_list(self, elst: boxes.Extent, time_scale: int) -> SpeedMap | None:
        data = boxes.read(self, elst).data
        entry, speeds, patch = _ENTRIES[int.from_bytes(data[:1])], SpeedMap(), bytearray()
        edits = list(entry.iter_unpack(data[8:][: entry.size * int.from_bytes(data[4:8])]))
        # Some writers leave the speed of a lone edit at zero, and mean no still picture by that.
        changes = [speed for _, start, speed in edits if start != _EMPTY_EDIT and speed != _NORMAL_SPEED]
        if not changes or (not any(changes) and len(changes) == sum(start != _EMPTY_EDIT for _, start, _ in edits)):
            return None
        if min(changes) < 0:
            raise CodecfiltError(
                f"{self.name}: its edit list plays backward; export it from the program that made it", code="bad_input"
            )
        for duration, start, speed in edits:
            normal = duration if start == _EMPTY_EDIT else max(round(duration * speed / _NORMAL_SPEED), bool(duration))
            patch += entry.pack(normal, start, _NORMAL_SPEED)
            if duration:
                speeds.normal.append(speeds.normal[-1] + Fraction(normal, time_scale))
                speeds.shown.append(speeds.shown[-1] + Fraction(duration, time_scale))
        if len(speeds.shown) < 2:
            return None
        self._patches[elst.content + 8] = bytes(patch)
        return speeds
