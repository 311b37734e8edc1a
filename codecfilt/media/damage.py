"""Keeps count of what went wrong in reading a video stream."""

import os
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from codecfilt.media.video import fraction


@dataclass
class Damage:
    #: Frames' worth of packets, and all packets.
    coded: float = 0
    packets: int = 0
    pictures: int = 0
    corrupt: int = 0
    read_error: str = ""
    last_byte: int = 0
    #: After a seek, counts no longer add up to the whole stream's.
    sought: bool = False

    def faults(self, name: str, stream: Any, end: Fraction | None, rate: Fraction) -> list[str]:
        """`end` is the time at which the stream turned out to end; None if it was not read that far."""
        faults = []
        if end is not None and not self.sought and int(self.coded) > self.pictures:
            faults.append(f"{int(self.coded) - self.pictures} of {int(self.coded)} frames could not be decoded")
        if self.corrupt:
            faults.append(f"{self.corrupt} frames decoded with errors")
        return faults + self.gaps(name, stream, end, rate)

    def gaps(self, name: str, stream: Any, end: Fraction | None, rate: Fraction) -> list[str]:
        """The faults that show without decoding."""
        faults = [f"part of it could not be read ({self.read_error})"] if self.read_error else []
        if end is None:
            return faults
        stated = self._stated_end(stream)
        if stated is not None and stated - end > 2 / rate:
            faults.append(f"it ends {float(stated - end):.2f} s before its stated length")
        if stream.container.format.name == "yuv4mpegpipe" and os.path.isfile(name):
            rest = os.path.getsize(name) - self.last_byte
            faults += [f"its last {rest} bytes are not a whole frame"] if rest > len(b"FRAME\n") else []
        return faults

    def _stated_end(self, stream: Any) -> Fraction | None:
        """Only what the file states for this very stream counts; other lengths are guesses, or the sound's."""
        demuxer, tick = stream.container.format.name, fraction(stream.time_base) or 0
        if demuxer.startswith("mov") and not self.sought and self.packets < len(stream.index_entries):
            return Fraction((stream.start_time or 0) + (stream.duration or 0)) * tick
        if demuxer == "avi" and stream.frames:
            return Fraction(stream.frames) * tick
        clock = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", ""))
        if demuxer.startswith("matroska") and clock:
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + Fraction(clock[3])
        return None
