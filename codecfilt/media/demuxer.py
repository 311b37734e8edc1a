"""An input's packets, and the excerpt of it that was asked for."""

import os
import threading
from collections.abc import Callable, Iterator
from fractions import Fraction
from types import TracebackType
from typing import Any, Self

import av

from codecfilt.errors import UsageError
from codecfilt.media import log, opening
from codecfilt.media.damage import Damage
from codecfilt.media.video import fraction
from codecfilt.notices import Notices
from codecfilt.settings import Settings

_DEFAULT_RATE = Fraction(25)
_MAX_RATE = 1000  # from here up, a stream's stated rate is its clock's, not its frames'
_SEEKABLE = ("mov", "matroska", "mpegts", "yuv4mpegpipe", "nut", "ivf", "flv", "mxf")
# A demuxer that fails this often in a row has lost its way for good.
_MAX_READ_ERRORS = 20
# Sound may be stored this far behind the picture, so reading goes on a little past the end of an excerpt.
_INTERLEAVE_SECONDS = 2


class Demuxer:
    """Yields the packets of one video stream, and hands those of all others to `on_packet`."""

    def __init__(self, name: str, settings: Settings, notices: Notices) -> None:
        self.name, self._settings, self._notices = name, settings, notices
        self.container = opening.open_input(name, settings, notices)
        self._busy = threading.RLock()  # the container may not be closed while another thread reads from it
        self._closed = False
        try:
            self.stream = opening.choose_video(name, self.container, settings.video_stream)
            rates = fraction(self.stream.guessed_rate), fraction(self.stream.average_rate)
            self.stated_rate = next((rate for rate in rates if rate and rate < _MAX_RATE), None)
            self.rate = self.stated_rate or _DEFAULT_RATE
            if settings.input_rate and self.rate != settings.input_rate:
                raise UsageError(f"{name}: it has a frame rate of its own; --input-rate is for raw video and pictures")
        except BaseException:
            self.close()
            raise
        self.codec = self.stream.codec_context.codec.canonical_name
        self.time_base = fraction(self.stream.time_base) or Fraction(1, 90000)
        origin = Fraction(self.container.start_time or 0, av.time_base)
        self.start = Fraction(settings.start).limit_denominator(10**6)
        #: The excerpt, in seconds on the source's clock; None where it is open.
        self.begin = origin + self.start if self.start else None
        self.end = (
            origin + self.start + Fraction(settings.duration).limit_denominator(10**6) if settings.duration else None
        )
        #: What is taken from every timestamp, so that an excerpt begins at zero.
        self.shift = self.begin or Fraction(0)
        #: Called on the reading thread.
        self.on_packet: Callable[[Any], None] | None = None
        self.damage = Damage()
        self._position: Fraction | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        self._closed = True
        if self._busy.acquire(timeout=0.5):  # else it is stuck on a silent pipe, and goes with its thread
            self.container.close()
            self._busy.release()

    @property
    def seconds(self) -> float | None:
        """The stated length of the excerpt."""
        if self.stream.duration:
            whole = float(self.stream.duration * self.time_base)
        elif self.container.duration:
            whole = self.container.duration / av.time_base
        else:
            return self._settings.duration
        return min(max(whole - self._settings.start, 0), self._settings.duration or whole)

    @property
    def expected_frames(self) -> int | None:
        if self.stream.frames and self.begin is None and self.end is None:
            return self.stream.frames
        return round(self.seconds * self.rate) if self.seconds else None

    @property
    def can_seek(self) -> bool:
        """Whether a frame can be found by its presentation time."""
        demuxer = self.container.format.name
        in_order = demuxer == "avi" and not self.stream.codec_context.has_b_frames
        return os.path.isfile(self.name) and (demuxer.startswith(_SEEKABLE) or in_order)

    def is_field(self, packet: Any) -> bool:
        """Broadcast streams may carry each field of a frame in a packet of its own."""
        return self.container.format.name == "mpegts" and 2 * (packet.duration or 0) * self.time_base * self.rate == 1

    def packets(self) -> Iterator[Any]:
        """From where the last call stopped, up to the end or to damage that the demuxer cannot get past."""
        failures, packets = 0, None
        while failures < _MAX_READ_ERRORS:
            with self._busy:
                if self._closed:
                    return
                try:
                    packets = packets or self.container.demux()
                    packet = next(packets)
                except (StopIteration, IndexError):  # the second, if a stream appeared after the header
                    return
                except av.FFmpegError as error:
                    failures, packets, self.damage.read_error = failures + 1, None, log.reason(error)
                    continue
                if not packet.size:
                    continue
                if packet.stream.index != self.stream.index:
                    if self.on_packet:
                        self.on_packet(packet)
                    continue
                self._count(packet)
            failures = 0
            yield packet

    def read_until(self, time: Fraction | None) -> None:
        """Pass on the other streams' packets up to `time`, or with None up to the end of the excerpt."""
        if time is None and self.end is not None:
            time = self.end + _INTERLEAVE_SECONDS
        packets = self.packets()
        while self.on_packet and (time is None or self._position is None or self._position <= time):
            if next(packets, None) is None:
                return

    def _count(self, packet: Any) -> None:
        self.damage.packets += 1
        self.damage.coded += 0 if packet.is_discard else 0.5 if self.is_field(packet) else 1
        self.damage.last_byte = (packet.pos or 0) + packet.size
        if packet.dts is not None:
            self._position = packet.dts * self.time_base
