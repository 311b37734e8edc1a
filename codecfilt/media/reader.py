"""Decoding."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import av

from codecfilt.errors import NoFrames
from codecfilt.frame import Frame
from codecfilt.media import log, names, opening
from codecfilt.media.demuxer import Demuxer
from codecfilt.media.video import Video, VideoInfo, describe, exported_quantisers, exported_vectors, fraction, side_data, to_frame
from codecfilt.notices import Notices
from codecfilt.settings import Settings

_EXPORT_VECTORS = ("h264", "mpeg1video", "mpeg2video", "mpeg4")
_ALPHA_DECODERS = {"vp9": "libvpx-vp9", "vp8": "libvpx"}  # FFmpeg's own decoders ignore WebM's alpha
# A step back of more seconds than this is a clock that was reset, as where two recordings are joined.
CLOCK_RESET = 0.1
_LEAST_GAP = Fraction(1, 1000)  # what Matroska's clock can tell apart
# Side data that no encoder here can carry, as FFmpeg names it on streams and on frames.
_UNCARRIED = {
    "Dolby Vision data": "DOVI",
    "HDR10+ data": "DYNAMIC_HDR_PLUS",
    "closed captions": "A53_CC",
    "ICC profile": "ICC",
    "360-degree mapping": "SPHERICAL",
    "stereo 3D layout": "STEREO",
}


class Reader(Demuxer):
    """One video stream of an input as frames. With `vectors`, they carry the codec's motion vectors if it has any."""

    def __init__(self, name: str, settings: Settings, notices: Notices, vectors: bool = False) -> None:
        super().__init__(name, settings, notices)
        self._vectors = vectors and self.codec in _EXPORT_VECTORS
        self._decoder = self._new_decoder()
        self._step = max(round(1 / (self.rate * self.time_base)), 1)
        #: What the video has that cannot reach any output. Known once `video` has been called.
        self.uncarried: list[str] = []

    def video(self, first_pts: int | None = None, info: VideoInfo | None = None) -> Video:
        """The excerpt, or from `first_pts` on. Frames take the size and format of the first, or of `info`."""
        if first_pts is None and self.begin is not None:
            first_pts = -(-self.begin // self.time_base)
        pictures = self._excerpt(first_pts)
        first = next(pictures, None)
        if first is None:
            cause = (
                "--start lies past its end; give an earlier time" if self.begin else "it is damaged; try another copy"
            )
            raise NoFrames(f"{self.name}: no frame could be decoded: {cause}")
        if info is None:
            info = describe(first, self.time_base, self.rate)
            info = replace(info, aspect=fraction(self.stream.sample_aspect_ratio) or info.aspect)
            self.uncarried = self._uncarried(first)
        return Video(info, self._frames(itertools.chain([first], pictures), info))

    def _new_decoder(self) -> Any:
        decoder: Any = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and self.codec in _ALPHA_DECODERS:
            decoder = av.CodecContext.create(_ALPHA_DECODERS[self.codec], "r")
        decoder.options = {"max_pixels": str(opening.MAX_PIXELS)} | (
            {"export_side_data": "+mvs" * self._vectors + "+venc_params"} if self.codec in _EXPORT_VECTORS else {}
        )
        # Frame threads make these codecs' vectors and error concealment differ from run to run, and hold back frames.
        decoder.thread_type = "SLICE" if self.codec in _EXPORT_VECTORS or self.name == names.PIPE else "AUTO"
        decoder.thread_count = self._settings.threads
        return decoder

    def _decoded(self) -> Iterator[av.VideoFrame]:
        for packet in itertools.chain(self.packets(), [None]):
            try:
                with self._busy:
                    pictures = [] if self._closed else self._decoder.decode(packet)
            except av.FFmpegError:
                continue  # counted as a packet without a picture
            for picture in pictures:
                opening.check_size(self.name, picture.width, picture.height)
                self.damage.pictures += 1
                yield picture

    def _timed(self) -> Iterator[av.VideoFrame]:
        """Pictures with rising timestamps, which encoders insist on."""
        last, offset = None, 0
        # AVI stores no presentation times, and those that FFmpeg guesses for reordered frames are not in order.
        untimed = self.container.format.name == "avi" and self._decoder.has_b_frames
        for picture in self._decoded():
            following = 0 if last is None else last + self._step
            stated = None if untimed else picture.pts if picture.pts is not None else picture.dts
            pts = following if stated is None else stated + offset
            if last is not None and pts <= last:
                self._notices.changed(
                    f"{self.name}: some timestamps repeat or run backward; those frames were moved later"
                )
                if (last - pts) * self.time_base > CLOCK_RESET or not self.stated_rate:
                    offset, pts = offset + following - pts, following
                else:
                    pts = last + max(int(_LEAST_GAP / self.time_base), 1)
            picture.pts = last = pts
            picture.duration = picture.duration if picture.duration > 0 and self.stated_rate else self._step
            yield picture

    def _excerpt(self, first_pts: int | None) -> Iterator[av.VideoFrame]:
        end: Fraction | None = None
        for picture in self._timed() if first_pts is None else self._from_before(first_pts):
            assert picture.pts is not None
            if self.end is not None and picture.pts * self.time_base >= self.end:
                self.read_until(None)
                end = None
                break
            end = (picture.pts + picture.duration) * self.time_base
            if first_pts is None or picture.pts >= first_pts:
                self.damage.corrupt += picture.is_corrupt
                yield picture
        with self._busy:
            faults = [] if self._closed else self.damage.faults(self.name, self.stream, end, self.rate)
        if faults:
            self._notices.lost(f"{self.name}: {'; '.join(faults)}; the rest was kept, but look for a better copy")

    def _from_before(self, pts: int) -> Iterator[av.VideoFrame]:
        """Pictures from a key frame at or before `pts`. Some demuxers land late, so each miss backs up further."""
        start, second = self.stream.start_time, int(1 / self.time_base) + 1
        if start is None or not self.can_seek:
            return self._timed()
        back, deliver, self.damage.sought = 0, self.on_packet, True
        while True:
            held: list[Any] = []
            self.on_packet = held.append
            try:
                self.container.seek(max(pts - back, start - second), stream=self.stream)
            except av.FFmpegError:  # some refuse a time before their first frame
                self._rewind(start)
            self._decoder.flush_buffers()
            pictures = self._timed()
            first = next(pictures, None)
            self.on_packet = deliver
            if (first is not None and (first.pts or 0) <= pts) or pts - back <= start - second:
                if deliver:
                    for packet in held:
                        deliver(packet)
                return itertools.chain([first] if first else [], pictures)
            back = 2 * back or second

    def _rewind(self, start: int) -> None:
        with contextlib.suppress(av.FFmpegError):  # then nothing has moved, and reading goes on from where it is
            self.container.seek(start, stream=self.stream, any_frame=True)

    def _frames(self, pictures: Iterator[av.VideoFrame], info: VideoInfo) -> Iterator[Frame]:
        shift = round(self.shift / self.time_base)
        for picture in pictures:
            assert picture.pts is not None
            frame = to_frame(picture, info, picture.pts - shift, picture.duration)
            if (picture.width, picture.height) != (info.width, info.height):
                self._notices.changed(
                    f"{self.name}: the frame size changes; all frames are scaled to {info.width}x{info.height}"
                )
            elif self.codec in _EXPORT_VECTORS:
                vectors = exported_vectors(picture) if self._vectors and not info.field_order else None
                frame = replace(frame, codec_vectors=vectors, quantisers=exported_quantisers(picture))
            yield frame

    def _uncarried(self, picture: av.VideoFrame) -> list[str]:
        with log.captured(av.logging.INFO):
            listing = self.container.dumps_format()  # type: ignore[attr-defined]
        streams = re.split(r"Stream #0:\d+", listing)
        ours = streams[self.stream.index + 1].partition("Side data:")[2] if len(streams) > self.stream.index + 1 else ""
        found = ours.upper().replace("STEREO3D: 2D", "") + " ".join(side_data(picture))
        return [what for what, mark in _UNCARRIED.items() if mark in found]
