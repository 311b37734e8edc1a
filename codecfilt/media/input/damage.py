"""Keeps count of what went wrong in reading a video stream."""

import os
import re
from dataclasses import dataclass
from fractions import Fraction

from codecfilt.media import log
from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.video import fraction

#: Demuxers that skip what they cannot parse, and say so in the log alone.
RESYNCING = ("matroska,webm", "flv")
# Their packets may hold frames that are never shown, so only the decoder knows which were bad.
_HIDING_CODECS = ("vp8", "vp9", "av1")
# The first bytes of an MP4, FLV, ASF, Matroska, AVI and Ogg file.
_FILE_START = re.compile(
    rb"\0\0\0[\x10-\x40]ftyp|FLV\x01.\0\0\0\x09|\x30\x26\xb2\x75\x8e\x66\xcf\x11"
    rb"|\x1a\x45\xdf\xa3.{1,8}\x42\x86|RIFF....AVI |OggS\0\x02",
    re.DOTALL,
)
_MOST_TRAILER_BYTES = 64 << 20  # what follows a file's last packet, such as its index, is smaller than this
# A broken packet counter and a gap in time within this many packets, of all streams, count as one dropout.
_NEAR_PACKETS = 60


@dataclass
class Damage:
    #: The frames that the packets hold, where a field counts as half. `packets` counts the packets themselves.
    coded: float = 0
    packets: int = 0
    pictures: int = 0
    corrupt: int = 0
    #: Pictures that do not fit the hash which the stream has for them.
    wrong_hashes: int = 0
    read_error: str = ""
    #: Why the connection to a camera or server broke.
    hung_up: str = ""
    #: Where the last packet that was read ends in the file, whatever its stream.
    last_byte: int = 0
    #: After a seek, counts no longer add up to the whole stream's.
    sought: bool = False
    #: Packets that the decoder refused.
    refused: int = 0
    dropouts: int = 0
    _seen: int = 0
    _broken_at: int | None = None
    _next_dts: int | None = None
    _gap_at: int | None = None

    def hear(self, messages: list[log.Message]) -> None:
        if complaints := [message for message in messages if message.source in RESYNCING]:
            self.read_error = self.read_error or log.reason(None, complaints)

    def see(self, packet: Packet, video: int) -> None:
        """Finds the dropouts of a transport stream, which decoders may conceal without a word.

        Its packet counters also break where recordings are joined, but there the video goes on with a keyframe,
        and seldom just a few whole frames later.
        """
        self._seen += 1
        if packet.pos is not None:
            self.last_byte = max(self.last_byte, packet.pos + packet.size)
        self._broken_at = self._seen if packet.is_corrupt else self._broken_at
        if packet.stream.index == video and packet.dts is not None and packet.duration:
            gap = 0 if self._next_dts is None else packet.dts - self._next_dts
            same_recording = gap > packet.duration and not gap % packet.duration and gap * packet.time_base < 1
            if same_recording if packet.is_keyframe else gap >= packet.duration:
                self._gap_at = self._seen
            self._next_dts = packet.dts + packet.duration
        if self._gap_at and self._broken_at and abs(self._gap_at - self._broken_at) < _NEAR_PACKETS:
            self.dropouts, self._broken_at, self._gap_at = self.dropouts + 1, None, None

    def is_last_frame_only(self) -> bool:
        """Return whether only the last frame is damaged, as when a recording is stopped in the middle of one."""
        return (
            max(int(self.coded) - self.pictures, self.refused) + self.corrupt + self.wrong_hashes <= 1
            and not self.dropouts
        )

    def faults(self, name: str, stream: Stream, end: Fraction | None, rate: Fraction) -> list[str]:
        """Return what is wrong with the stream, in words.

        `end` is its real end in seconds, or None if that was not reached.
        """
        faults = []
        counts_add_up = end is not None and not self.sought
        hiding = stream.codec_context.codec.canonical_name in _HIDING_CODECS
        if missing := max(int(self.coded) - self.pictures, 0) if counts_add_up and not hiding else self.refused:
            faults.append(f"{missing} of {int(self.coded)} frames could not be decoded")
        if self.corrupt:
            faults.append(f"{self.corrupt} frame{'s' * (self.corrupt > 1)} decoded with errors")
        if self.wrong_hashes:
            faults.append("some frames do not fit their picture hashes")
        return faults + self.gaps(name, stream, end, rate)

    def gaps(self, name: str, stream: Stream, end: Fraction | None, rate: Fraction) -> list[str]:
        """Return the faults that show without decoding."""
        faults = [f"part of it could not be read ({self.read_error})"] if self.read_error else []
        faults += [f"frames are missing at {self.dropouts} dropout{'s' * (self.dropouts > 1)}"] if self.dropouts else []
        if end is None:
            return faults
        stated = self._stated_end(stream)
        if stated is not None and stated - end > 2 / rate:
            faults.append(f"it ends {float(stated - end):.2f} s before its stated length")
        if stream.container.format.name == "yuv4mpegpipe" and os.path.isfile(name):
            rest = os.path.getsize(name) - self.last_byte
            faults += [f"its last {rest} bytes are not a whole frame"] if rest > len(b"FRAME\n") else []
        return faults

    def has_second_recording(self, name: str) -> bool:
        """Return whether another file begins behind the last packet, once the demuxer has found no more."""
        if not (self.last_byte and os.path.isfile(name)):
            return False
        with open(name, "rb") as file:
            file.seek(self.last_byte)
            return bool(_FILE_START.search(file.read(_MOST_TRAILER_BYTES)))

    def _stated_end(self, stream: Stream) -> Fraction | None:
        """Return the end in seconds that the file states for this very stream.

        Other lengths are guesses, or the audio's.
        """
        demuxer, tick = stream.container.format.name, fraction(stream.time_base) or 0
        if demuxer.startswith("mov") and not self.sought and self.packets < len(stream.index_entries):
            return Fraction((stream.start_time or 0) + (stream.duration or 0)) * tick
        if demuxer == "avi" and stream.frames:
            return Fraction(stream.frames) * tick
        clock = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", ""))
        if demuxer.startswith("matroska") and clock:
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + Fraction(clock[3])
        return None
