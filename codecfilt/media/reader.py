"""Demuxing and decoding."""

import itertools
import os
import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from types import TracebackType
from typing import Any

import av

from codecfilt.errors import NoFrames, UsageError
from codecfilt.frame import Frame
from codecfilt.media import log, names, opening
from codecfilt.media.video import Video, VideoInfo, describe, exported_vectors, fraction, side_data, to_frame
from codecfilt.notices import Notices
from codecfilt.settings import Settings

_EXPORT_VECTORS = ("h264", "mpeg1video", "mpeg2video", "mpeg4")
_INTER_CODED = (*_EXPORT_VECTORS, "hevc", "vp8", "vp9", "av1", "vc1", "wmv3", "theora", "h263", "msmpeg4v3", "vvc")
_ALPHA_DECODERS = {"vp9": "libvpx-vp9", "vp8": "libvpx"}  # FFmpeg's own decoders ignore WebM's alpha
_DEFAULT_RATE = Fraction(25)
_MAX_RATE = 1000  # from here up, a stream's stated rate is its clock's, not its frames'
# A demuxer that fails this often in a row has lost its way for good.
_MAX_READ_ERRORS = 20
# Sound may be stored this far behind the picture, so reading goes on a little past the end of an excerpt.
_INTERLEAVE_SECONDS = 2
# Side data that no encoder here can carry, as FFmpeg names it on streams and on frames.
_UNCARRIED = {
    "Dolby Vision data": "DOVI",
    "HDR10+ data": "DYNAMIC_HDR_PLUS",
    "closed captions": "A53_CC",
    "ICC profile": "ICC",
    "360-degree mapping": "SPHERICAL",
    "stereo 3D layout": "STEREO",
}


class Reader:
    """One video stream of an input as frames, and the packets of its other streams on the side.

    With --start, timestamps are moved so that the excerpt begins at zero.
    """

    def __init__(self, name: str, settings: Settings, notices: Notices, vectors: bool = False) -> None:
        self.name, self._settings, self._notices = name, settings, notices
        self.container = opening.open_input(name, settings, notices)
        self._busy = threading.RLock()  # the container may not be closed while another thread reads from it
        self._closed = False
        try:
            self.stream = opening.choose_video(name, self.container, settings.video_stream)
            self.codec = self.stream.codec_context.codec.canonical_name
            self._vectors = vectors and self.codec in _EXPORT_VECTORS
            self._decoder = self._open_decoder()
        except BaseException:
            self.close()
            raise
        self.time_base = fraction(self.stream.time_base) or Fraction(1, 90000)
        rates = fraction(self.stream.guessed_rate), fraction(self.stream.average_rate)
        self.rate = next((rate for rate in rates if rate and rate < _MAX_RATE), None) or _DEFAULT_RATE
        self._rate_is_known = self.rate in rates
        if settings.input_rate and self.rate != settings.input_rate:
            self.close()
            raise UsageError(f"{name}: it has a frame rate of its own; --input-rate is for raw video and pictures")
        origin = Fraction(self.container.start_time or 0, av.time_base)
        self.start = Fraction(settings.start).limit_denominator(10**6)
        #: The excerpt, in seconds on the source's clock, and what is taken from every timestamp.
        self.begin = origin + self.start if self.start else None
        length = settings.duration and Fraction(settings.duration).limit_denominator(10**6)
        self.end = (origin if self.begin is None else self.begin) + length if length else None
        self.shift = self.begin or Fraction(0)
        #: Called, on the reading thread, with each packet of the other streams.
        self.on_packet: Callable[[Any], None] | None = None
        self.uncarried: list[str] = []
        self._packets = self._half_packets = self._pictures = self._damaged = self._bytes_read = 0
        self._read_error, self._sought = "", False

    def __enter__(self) -> "Reader":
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
        """The stated length of what will be read."""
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

    def video(self, first_pts: int | None = None) -> Video:
        """Decodes the first frame, to learn the video's properties. Starts at `first_pts`, if that is given."""
        if first_pts is None and self.begin is not None:
            first_pts = -(-self.begin // self.time_base)
        pictures = self._excerpt(first_pts)
        first = next(pictures, None)
        if first is None:
            cause = (
                "--start lies past its end; give an earlier time" if self.begin else "it is damaged; try another copy"
            )
            raise NoFrames(f"{self.name}: no frame could be decoded: {cause}")
        info = describe(first, self.time_base, self.rate)
        info = replace(info, aspect=fraction(self.stream.sample_aspect_ratio) or info.aspect)
        self.uncarried = self._uncarried(first)
        return Video(info, self._frames(itertools.chain([first], pictures), info))

    def packets(self) -> Iterator[Any]:
        """The video stream's packets, up to the end or to damage that the demuxer cannot get past."""
        failures = 0
        while failures < _MAX_READ_ERRORS and not self._closed:
            try:
                with self._busy:
                    packets = self.container.demux()
                while True:
                    with self._busy:
                        packet = None if self._closed else next(packets, None)
                        if packet is None:
                            return
                        ours, empty = packet.stream.index == self.stream.index, not packet.size
                        if not ours and not empty and self.on_packet:
                            self.on_packet(packet)
                    if ours and not empty:
                        failures = 0
                        yield packet
            except IndexError:
                return  # PyAV's way of ending a file in which a stream appeared after the header
            except av.FFmpegError as error:
                failures += 1
                self._read_error = log.reason(error)

    def is_field(self, packet: Any) -> bool:
        """Broadcast streams may carry each field of a frame in a packet of its own."""
        return self.container.format.name == "mpegts" and 2 * (packet.duration or 0) * self.time_base * self.rate == 1

    def _open_decoder(self) -> Any:
        decoder: Any = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and self.codec in _ALPHA_DECODERS:
            decoder = av.CodecContext.create(_ALPHA_DECODERS[self.codec], "r")
        decoder.options = {"max_pixels": str(opening.MAX_PIXELS)} | ({"flags2": "+export_mvs"} if self._vectors else {})
        # Frame threads make these codecs' vectors and error concealment differ from run to run, and hold back frames.
        decoder.thread_type = "SLICE" if self.codec in _EXPORT_VECTORS or self.name == names.PIPE else "AUTO"
        decoder.thread_count = self._settings.threads
        return decoder

    def _decoded(self) -> Iterator[av.VideoFrame]:
        for packet in itertools.chain(self.packets(), [None]):
            if packet is not None:
                self._packets += not packet.is_discard
                self._half_packets += self.is_field(packet)
                self._bytes_read = (packet.pos or 0) + packet.size
            try:
                with self._busy:
                    pictures = [] if self._closed else self._decoder.decode(packet)
            except av.FFmpegError:
                continue  # counted as a packet without a picture
            for picture in pictures:
                opening.check_size(self.name, picture.width, picture.height)
                self._pictures += 1
                self._damaged += picture.is_corrupt
                yield picture

    def _timed(self) -> Iterator[av.VideoFrame]:
        """Pictures with rising timestamps, which encoders insist on."""
        step, last, offset = max(round(1 / (self.rate * self.time_base)), 1), None, 0
        for picture in self._decoded():
            stated = picture.pts if picture.pts is not None else picture.dts
            if self.container.format.name == "avi":  # it stores no presentation times, only a frame's place
                stated = picture.dts if last is not None else picture.dts and 0
                offset = -(picture.dts or 0) if last is None else offset
            pts = (
                (0 if last is None else last + step) if stated is None else stated + (offset if last is not None else 0)
            )
            if last is not None and pts <= last:
                self._notices.changed(
                    f"{self.name}: some timestamps repeat or run backward; those frames were moved later"
                )
                # A clock that was reset, as where two recordings are joined, or one that never ran.
                if (last - pts) * self.time_base > 1 or not self._rate_is_known:
                    offset += last + step - pts
                    pts = last + step
                else:
                    pts = last + 1
            picture.pts = last = pts
            picture.duration = picture.duration if picture.duration > 0 and self._rate_is_known else step
            yield picture
        if not self._closed and last is not None:
            self._report_damage(last + step)

    def _excerpt(self, first_pts: int | None) -> Iterator[av.VideoFrame]:
        pictures = self._timed() if first_pts is None else self._from_before(first_pts)
        for picture in pictures:
            assert picture.pts is not None
            if self.end is not None and picture.pts * self.time_base >= self.end:
                for packet in self.packets() if self.on_packet else ():
                    if packet.dts is None or packet.dts * self.time_base > self.end + _INTERLEAVE_SECONDS:
                        break
                return
            if first_pts is None or picture.pts >= first_pts:
                yield picture

    def _from_before(self, pts: int) -> Iterator[av.VideoFrame]:
        """Pictures from a key frame at or before `pts`. Some demuxers land late, so each miss backs up further."""
        if not os.path.isfile(self.name) or self.stream.start_time is None:
            return self._timed()
        back, deliver = 0, self.on_packet
        while True:
            held: list[Any] = []
            self.on_packet = held.append
            try:
                self.container.seek(pts - back, stream=self.stream)
                self._decoder.flush_buffers()
            except av.FFmpegError:
                back = pts  # this format cannot seek: read on from where it is
            pictures = self._timed()
            first = next(pictures, None)
            self.on_packet = deliver
            if (
                first is not None and (first.pts or 0) <= pts
            ) or pts - back <= self.stream.start_time - 1 / self.time_base:
                for packet in held if deliver else ():
                    deliver(packet)  # type: ignore[misc]
                self._packets, self._sought = self._pictures, True
                return itertools.chain([first] if first else [], pictures)
            back = 2 * back or int(1 / self.time_base) + 1

    def _frames(self, pictures: Iterator[av.VideoFrame], info: VideoInfo) -> Iterator[Frame]:
        shift = round(self.shift / self.time_base)
        for picture in pictures:
            assert picture.pts is not None
            frame = to_frame(picture, info, picture.pts - shift, picture.duration, self.codec in _INTER_CODED)
            if (picture.width, picture.height) != (info.width, info.height):
                self._notices.changed(
                    f"{self.name}: the frame size changes; all frames are scaled to {info.width}x{info.height}"
                )
            elif self._vectors and not info.field_order:
                frame = replace(frame, codec_vectors=exported_vectors(picture))
            yield frame

    def _uncarried(self, picture: av.VideoFrame) -> list[str]:
        with log.captured(av.logging.INFO):
            streams = re.split(r"Stream #0:\d+", self.container.dumps_format())
        ours = streams[self.stream.index + 1].partition("Side data:")[2] if len(streams) > self.stream.index + 1 else ""
        found = ours.upper().replace("STEREO3D: 2D", "") + " ".join(side_data(picture))
        return [what for what, mark in _UNCARRIED.items() if mark in found]

    def _report_damage(self, end_pts: int) -> None:
        faults = []
        coded = self._packets - -(-self._half_packets // 2)  # a field may be a packet of its own
        if coded > self._pictures and not self._sought:
            faults.append(f"{coded - self._pictures} of {coded} frames could not be decoded")
        if self._damaged and not self._sought:
            faults.append(f"{self._damaged} frames decoded with errors")
        if self._read_error:
            faults.append(f"part of it could not be read ({self._read_error})")
        if (missing := self._seconds_missing(end_pts)) > 0:
            faults.append(f"it ends {missing:.2f} s before its stated length")
        raw = self.container.format.name == "yuv4mpegpipe" and os.path.isfile(self.name)
        if raw and os.path.getsize(self.name) > self._bytes_read + len(b"FRAME\n"):
            faults.append(f"its last {os.path.getsize(self.name) - self._bytes_read} bytes are not a whole frame")
        if faults:
            self._notices.lost(f"{self.name}: {'; '.join(faults)}; the rest was kept, but look for a better copy")

    def _seconds_missing(self, end_pts: int) -> float:
        """Only lengths that the file states for this very stream count; others are guesses, or the sound's."""
        if self.container.format.name.startswith(("mov", "avi")) and not self._sought:
            seen = (
                len(self.stream.index_entries) if self.container.format.name.startswith("mov") else self.stream.frames
            )
            stated_end = ((self.stream.start_time or 0) + (self.stream.duration or 0)) * self.time_base
            if self._packets >= seen:
                return 0.0
        elif clock := re.fullmatch(r"(\d+):(\d+):([\d.]+)", self.stream.metadata.get("DURATION", "")):
            stated_end = 3600 * int(clock[1]) + 60 * int(clock[2]) + Fraction(clock[3])
        else:
            return 0.0
        missing = float(stated_end - end_pts * self.time_base)
        return missing if missing > 2 / self.rate else 0.0
