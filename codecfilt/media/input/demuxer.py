"""An input's packets, and the excerpt of it that was asked for."""

import contextlib
import operator
import os
import re
import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from types import TracebackType
from typing import Self

import av

from codecfilt.core import memory
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.read_ahead import ReadAhead
from codecfilt.core.settings import Settings
from codecfilt.core.system import PIPE_BYTES
from codecfilt.media import log, names, timeline
from codecfilt.media.av_types import Packet, Stream, copy_of
from codecfilt.media.input import live, network, opening, selection
from codecfilt.media.input.damage import RESYNCING, Damage
from codecfilt.media.input.edit_lists import AtNormalSpeed, SpeedMap
from codecfilt.media.video import VideoInfo, describe, fraction, tagged_field_order

_DEFAULT_RATE = Fraction(25)
_MAX_RATE = 1000  # A stated frame rate of this or more is really the stream's clock rate.
_SEEKABLE = ("mov", "matroska", "mpegts", "yuv4mpegpipe", "nut", "ivf", "flv", "mxf")
# Reading ends after this many errors in a row, from which no demuxer recovers.
_MAX_READ_ERRORS = 20
_REORDERED = 5  # the first frame to be shown is among this many packets from the first keyframe on
_LONGEST_LEAD_IN = 600  # The first keyframe is looked for in this many packets, which is longer than any usual GOP.
_JUMPS_NAMED = 5
# Demuxers of bare streams whose headers may state a frame rate. Those in `_UNTIMED` can state none.
_TIMED_BY_HEADERS = ("h264", "hevc", "vvc", "obu", "av1")
_UNTIMED = ("rawvideo", "image2", "mjpeg", "mpjpeg")
# In FFmpeg's listing, the further lines of a tag are indented more deeply than this, whatever they hold.
_STREAM_HEADING = re.compile(r"^ {2,4}Stream #0:(\d+)", re.MULTILINE)
_WITHOUT_FIELDS = ("hevc", "av1", "vp8", "vp9")  # their frames cannot say that they hold two fields
# Bytes that are read ahead from a camera, which does not wait for us. At 8 Mb/s this rides out a minute, such as the
# first run's compiling.
_CAMERA_BYTES = 64 << 20


class Demuxer:
    """Yields the packets of one video stream, and hands those of all others to its `listeners`.

    A stop by the `control` ends live input, and cancels the reading of a file.
    `thorough` is as for `opening.open_input`. `excerpt` is a start and a duration in seconds, to read in place of
    those of the settings.
    """

    def __init__(
        self,
        name: str,
        settings: Settings,
        notices: Notices,
        control: Control = UNCONTROLLED,
        thorough: bool = False,
        excerpt: tuple[float, float | None] | None = None,
    ) -> None:
        self.name, self._settings, self.notices = names.as_path(name), settings, notices
        self.damage = Damage()
        self._start, self._duration = excerpt or (settings.start, settings.duration)
        opening.check_input(self.name, settings)
        self._pipe = live.Pipe(self.name, control.stop) if live.is_pipe(self.name) else None
        self._connection: ReadAhead[Packet] | None = None
        self.control, self._pace = control, live.Pace()
        try:
            self.container = opening.open_input(self.name, settings, notices, self.damage, self._pipe, thorough)
        except BaseException:
            self._end_reading()
            raise
        self._busy = threading.RLock()  # the container may not be closed while another thread reads from it
        self._closed = False
        #: By stream index, for the tracks whose edit lists change their speed.
        self.speeds: dict[int, SpeedMap] = {}
        self._edited_file: AtNormalSpeed | None = None
        try:
            self._follow_edit_speeds()
            #: The indexes of the streams that --map selects, in the output's order; None for all.
            self.selected = (
                selection.selected(name, list(self.container.streams), settings.map)
                if self.container.streams.video
                else None
            )
            self.stream = opening.choose_video(name, self.container, self._video_number())
            rates = [fraction(self.stream.guessed_rate), fraction(self.stream.average_rate)]
            if self.container.format.name in _TIMED_BY_HEADERS:  # FFmpeg's own guess may be the rate of fields
                rates.insert(0, fraction(self.stream.codec_context.framerate))
            self.stated_rate = next((rate for rate in rates if rate and rate < _MAX_RATE), None)
            self.rate = self.stated_rate or _DEFAULT_RATE
            if settings.input_rate and self.rate != settings.input_rate:
                raise UsageError(f"{name}: it has a frame rate of its own; --input-rate is for raw video and pictures")
        except BaseException:
            self.close()
            raise
        self.codec = self.stream.codec_context.codec.canonical_name
        self._field_order = tagged_field_order(self.stream) if self.codec in _WITHOUT_FIELDS else ""
        self.time_base = fraction(self.stream.time_base) or Fraction(1, 90000)
        # Streams that start late may not move the clock: those who read the video alone do not see them.
        with (
            Demuxer(name, settings, Notices(silent=True), excerpt=excerpt)
            if thorough
            else contextlib.nullcontext() as hasty
        ):
            origin = hasty.origin if hasty else Fraction(self.container.start_time or 0, av.time_base)
        self.origin: Fraction = origin
        self.start = Fraction(self._start).limit_denominator(10**6)
        #: The excerpt, in seconds on the source's clock; None where it is open.
        self.begin = origin + self.start if self.start else None
        self.end = origin + self.start + Fraction(self._duration).limit_denominator(10**6) if self._duration else None
        #: Each is called, on the reading thread, with every packet of the other streams, and may change that packet.
        self.listeners: list[Callable[[Packet], None]] = []
        steady = [s.index for s in self.container.streams if s.type in ("audio", "video") and not opening.is_cover(s)]
        broadcast = timeline.is_broadcast(self.container)
        self.clock = timeline.Clock(
            steady, self.stream.index, 1 / self.rate, broadcast, self._warn_of_jump, keep_gaps=settings.copy_ts
        )
        self._ready: deque[Packet] = deque()
        self._demuxing: Iterator[Packet] | None = None
        self._position: Fraction | None = None
        #: The latest presentation time among the video's packets so far.
        self.latest_pts: int | None = None
        #: What is taken from every timestamp, so that an excerpt or a broadcast begins at zero.
        self.shift: Fraction = Fraction(0)
        if hasty:
            self.shift = hasty.shift
        elif self.begin is None or settings.copy_ts:
            self.shift = timeline.zero_of(self.container, self._first_shown(), settings.copy_ts)
        else:
            self.shift = self.begin

    def _video_number(self) -> int | None:
        """Return which of the video streams is to be filtered, if an option says that."""
        if self._settings.video_stream is not None or not self.selected:
            return self._settings.video_stream
        numbers = {s.index: n for n, s in enumerate(self.container.streams.video) if not opening.is_cover(s)}
        return next(numbers[index] for index in self.selected if index in numbers)

    def is_selected(self, stream: Stream) -> bool:
        return self.selected is None or stream.index in self.selected or stream.index == self.stream.index

    def _follow_edit_speeds(self) -> None:
        """Open an MP4 or QuickTime file anew if its edit lists hold slow or fast motion."""
        if not (self.container.format.name.startswith("mov") and os.path.isfile(self.name)):
            return
        self._edited_file = file = AtNormalSpeed(self.name)
        if not file.speeds:
            file.close()
            return
        self.container.close()
        self.container = opening.open_input(self.name, self._settings, self.notices, self.damage, file)
        self.speeds = {s.index: file.speeds[s.id] for s in self.container.streams if s.id in file.speeds}

    @property
    def is_rate_guessed(self) -> bool:
        """Return whether the input says neither when its frames are shown nor how many there are in a second."""
        demuxer, coded = self.container.format.name, fraction(self.stream.codec_context.framerate)
        is_untimed = demuxer.endswith("_pipe") or demuxer in (*_TIMED_BY_HEADERS, *_UNTIMED)
        is_given = self._settings.input_rate or {"framerate", "use_wallclock_as_timestamps"} & set(
            self._settings.input_options or ()
        )
        return is_untimed and not is_given and not (coded and coded < _MAX_RATE and demuxer in _TIMED_BY_HEADERS)

    @property
    def has_read_last_sample(self) -> bool:
        """Return whether the last video packet that was read is the last one in the file's index."""
        index = self.stream.index_entries
        return bool(len(index)) and self._position == index[len(index) - 1].timestamp * self.time_base

    def end_of(self, stream: Stream) -> int | None:
        """Return where an MP4 or QuickTime file says that a track ends, in the track's ticks."""
        if not (self.container.format.name.startswith("mov") and stream.duration):
            return None
        end, tick = (stream.start_time or 0) + stream.duration, timeline.tick_of(stream)
        return round(self.speeds[stream.index].shown_at(end * tick) / tick) if stream.index in self.speeds else end

    def describe(self, picture: av.VideoFrame) -> VideoInfo:
        """Return what a picture tells of the video, with the container's field order where the codec has none."""
        info = describe(picture, self.time_base, self.rate)
        return replace(info, field_order=info.field_order or self._field_order)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        self._closed = True
        # otherwise a thread is stuck in a read, and the container is freed when that ends
        if self._end_reading() and self._busy.acquire(timeout=0.5):
            self.container.close()
            if self._edited_file:
                self._edited_file.close()
            self._busy.release()

    def _end_reading(self) -> bool:
        """Stop the reading thread. Return False if FFmpeg is still waiting for a silent camera."""
        if self._pipe:
            self._pipe.end()
        return self._connection is None or self._connection.close()

    def listing(self) -> list[str]:
        """Return what FFmpeg prints of each stream. PyAV gives neither their side data, nor those that started late."""
        with self._busy, log.captured(av.logging.INFO):
            parts = _STREAM_HEADING.split(self.container.dumps_format())  # type: ignore[attr-defined]
        found = dict(zip(map(int, parts[1::2]), parts[2::2], strict=True))
        return [found.get(index, "") for index in range(max([len(self.container.streams) - 1, *found]) + 1)]

    def late_streams(self) -> list[tuple[str, str]]:
        """Return the type and the title of each stream that has turned up since the input was opened."""
        late = list(enumerate(self.listing()))[len(self.container.streams) :]
        kinds = ((index, re.match(r".*?: (Audio|Video|Subtitle): (\w+)", text)) for index, text in late)
        return [(kind[1].lower(), f"{kind[1].lower()} track {index} ({kind[2]})") for index, kind in kinds if kind]

    @property
    def seconds(self) -> float | None:
        """Return the stated length of the excerpt."""
        if self.stream.index in self.speeds:
            length = float(self.speeds[self.stream.index].shown[-1])
        elif self.stream.duration:
            length = float(self.stream.duration * self.time_base)
        elif self.container.duration:
            length = self.container.duration / av.time_base
        else:
            return self._duration
        return min(max(length - self._start, 0), self._duration or length)

    @property
    def expected_frames(self) -> int | None:
        if self.stream.frames and self.begin is None and self.end is None:
            return self.stream.frames
        return round(self.seconds * self.rate) if self.seconds else None

    @property
    def can_seek(self) -> bool:
        """Return whether a frame can be found by its presentation time."""
        demuxer = self.container.format.name
        in_order = demuxer == "avi" and not self.stream.codec_context.has_b_frames
        return os.path.isfile(self.name) and (demuxer.startswith(_SEEKABLE) or in_order) and not self.speeds

    def is_field(self, packet: Packet) -> bool:
        """Return whether a packet holds a single field, as those of broadcast streams may."""
        return self.container.format.name == "mpegts" and 2 * (packet.duration or 0) * self.time_base * self.rate == 1

    def shows(self, packet: Packet) -> bool:
        """Return whether a packet's frame belongs to the excerpt. One without a time is taken to."""
        if packet.is_discard or packet.pts is None:
            return not packet.is_discard
        time = packet.pts * (fraction(packet.time_base) or self.time_base)
        return (self.begin is None or time >= self.begin) and (self.end is None or time < self.end)

    def packets(self) -> Iterator[Packet]:
        """Yield the packets from where the last call stopped, up to the end or to impassable damage."""
        while True:
            with self._busy:
                if self._closed or not (self._ready or self._read_more()):
                    return
                packet = self._ready.popleft()
                if packet.stream.index != self.stream.index:
                    self.deliver(packet)
                    continue
                self._count(packet)
            yield packet

    def deliver(self, packet: Packet) -> None:
        """Hand a packet of another stream to the listeners. All but the last get a copy."""
        listeners = list(self.listeners)
        for place, listener in enumerate(listeners, 1):
            listener(packet if place == len(listeners) else copy_of(packet))

    def seek(self, pts: int, **how: bool) -> None:
        """Seek to a timestamp. This is only valid for a file whose clock does not jump."""
        self.container.seek(pts, stream=self.stream, **how)
        self.damage.sought, self._demuxing = True, None
        self._ready.clear()
        self.clock.restart()

    def _read_more(self) -> bool:
        """Read a packet. Return False at the end."""
        before = len(self._ready)
        while len(self._ready) == before and not self._closed:
            self.control.check()
            packet = self._next_stored()
            if packet is not None:
                self.damage.see(packet, self.stream.index)
            self._ready.extend(self.clock.push(packet))
            if packet is None:
                break
        return len(self._ready) > before

    def _next_stored(self) -> Packet | None:
        failures = 0
        while failures < _MAX_READ_ERRORS:
            resyncing = self.container.format.name in RESYNCING
            listening = log.captured(av.logging.ERROR) if resyncing else contextlib.nullcontext(list[log.Message]())
            try:
                with listening as messages:
                    self._demuxing = self._demuxing or self._stored()
                    packet = next(self._demuxing)
            except (StopIteration, IndexError):  # PyAV raises IndexError for a stream that appeared after the header
                break
            except (av.FFmpegError, OSError) as error:
                memory.raise_if_out_of_memory(error)
                if names.is_url(self.name) and not isinstance(error, av.InvalidDataError):
                    silent = isinstance(error, av.ExitError | av.TimeoutError)
                    self.damage.hung_up = "it fell silent" if silent else log.reason(error)
                    break
                failures, self._demuxing = failures + 1, None
                self.damage.read_error = log.reason(error)
                continue
            finally:
                self.damage.hear(messages)
            if packet.size:
                self._watch_pace(packet)
                if packet.stream.index in self.speeds:
                    self.speeds[packet.stream.index].retime(packet)
                return packet
        self._demuxing = iter(())
        return None

    def _stored(self) -> Iterator[Packet]:
        if not names.is_url(self.name):
            return self.container.demux()
        most = PIPE_BYTES if self.container.duration else _CAMERA_BYTES
        packets = network.packets(self.container, self.name, self._settings.input_options or {})
        self._connection = ReadAhead(packets, "input", most, operator.attrgetter("size"), self.control.stop)
        return self._connection

    def _watch_pace(self, packet: Packet) -> None:
        if self._connection and not self.container.duration and self._pace.is_behind(packet, self._connection.newest):
            self.notices.changed(
                "falling_behind",
                f"{self.name}: it sends faster than this machine filters and encodes, and may soon drop frames or "
                "hang up; try --effort fast, or a faster --preset",
            )

    def _first_shown(self) -> Fraction | None:
        """Return the time of the first frame that can be shown.

        A stream's stated start may be that of one that cannot.
        """
        stated = None if self.stream.start_time is None else self.stream.start_time * self.time_base
        if not timeline.is_broadcast(self.container) and (stated is None or stated >= 0):
            return stated
        times: list[int] = []
        looked = count = 0
        while len(times) < _REORDERED and count < _LONGEST_LEAD_IN and (looked < len(self._ready) or self._read_more()):
            packet, looked = self._ready[looked], looked + 1
            if packet.stream.index == self.stream.index and packet.pts is not None and not packet.is_discard:
                times += [packet.pts] * bool(times or packet.is_keyframe)
                count += 1
        return min(times) * self.time_base if times else stated

    def _warn_of_jump(self, at: float, seconds: float) -> None:
        if self.end is not None and at >= self.end or self.begin is not None and at <= self.begin:
            return
        if self.clock.jumps >= _JUMPS_NAMED:
            self.notices.changed(
                "timestamps", f"{self.name}: its timestamps jump in more places, which are closed up as well"
            )
            return
        self.notices.changed(
            "timestamps",
            f"{self.name}: at {at - self.shift:.2f} s its timestamps jump {abs(seconds):.2f} s "
            f"{'forward' if seconds > 0 else 'back'}, as where recordings are joined; all streams are closed up alike",
        )

    def read_until(self, time: Fraction | None) -> None:
        """Pass on the other streams' packets up to `time`, or with None up to the end of the excerpt."""
        if time is None and self.end is not None:
            time = self.end + Fraction(timeline.INTERLEAVING)
        packets = self.packets()
        while self.listeners and (time is None or self._position is None or self._position <= time):
            if next(packets, None) is None:
                return

    def _count(self, packet: Packet) -> None:
        self.damage.packets += 1
        self.damage.coded += 0 if packet.is_discard else 0.5 if self.is_field(packet) else 1
        if packet.pts is not None and not packet.is_discard:
            self.latest_pts = packet.pts if self.latest_pts is None else max(self.latest_pts, packet.pts)
        if packet.dts is not None:
            self._position = packet.dts * self.time_base
