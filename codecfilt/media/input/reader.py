"""Decoding."""

import contextlib
import itertools
import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast

import av

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import NoFrames, miscounted
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.core.scan import Scan
from codecfilt.core.settings import Settings
from codecfilt.media import timeline
from codecfilt.media.av_types import Packet
from codecfilt.media.bitstream.dolby import DolbyRecord
from codecfilt.media.cropping import Rectangle, cropped
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision, Hdr10Plus
from codecfilt.media.frame_data.kind import Decoded
from codecfilt.media.frame_data.registry import read_frame_data
from codecfilt.media.input import live, opening
from codecfilt.media.input.changes import ChangeWatch
from codecfilt.media.input.decoding import EXPORTS_MOTION_VECTORS, Decoder
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.index import subtitles_showing
from codecfilt.media.input.packet_messages import PacketMessages
from codecfilt.media.input.programme import Programme
from codecfilt.media.video import (
    Video,
    VideoInfo,
    exported_quantisers,
    exported_vectors,
    fraction,
    side_data,
    to_frame,
    with_data,
)

STEREO, SPHERICAL, ICC = "stereo 3D layout", "360-degree mapping", "ICC profile"
# By users' names: how FFmpeg names side data on streams and on frames.
_SIDE_DATA = {
    DolbyVision.name: "DOVI",
    Hdr10Plus.name: "DYNAMIC_HDR_PLUS",
    ICC: "ICC",
    SPHERICAL: "SPHERICAL",
    STEREO: "STEREO",
}
# In FFmpeg's listing of a stream. A tag that holds these words is indented otherwise.
_SIDE_DATA_HEADING = re.compile(r"^ {4,6}Side data:$", re.MULTILINE)


class Reader(Demuxer):
    """Reads one video stream as frames. With `vectors`, they carry the codec's motion vectors if it has any.

    With `all_streams`, it has those that the programme says start late too, which takes a pass over the file.
    `with_grain` applies the synthetic grain that the stream asks for, as players do.
    `scan` is what --deinterlace has taken the video for, which a warning of changing field orders goes by.
    """

    def __init__(
        self,
        name: str,
        settings: Settings,
        notices: Notices,
        vectors: bool = False,
        programme: Programme | None = None,
        all_streams: bool = False,
        control: Control = UNCONTROLLED,
        with_grain: bool = True,
        scan: Scan | None = None,
        excerpt: tuple[float, float | None] | None = None,
    ) -> None:
        super().__init__(
            name, settings, notices, control, all_streams and bool(programme and programme.late_streams), excerpt
        )
        self.programme = programme or Programme()
        self._vectors = vectors and self.codec in EXPORTS_MOTION_VECTORS
        self._decoder = Decoder(self, settings, self._vectors, with_grain)
        self.scan = scan
        self._passed_end = self._is_draining = self._has_sent_showing_lines = False
        #: What turned out to be wrong with the video, once it has been read.
        self.faults: list[str] = []
        self._step = max(round(1 / (self.rate * self.time_base)), 1)
        # These are known after `video`: the names of its side data, its first frame's data, its record of Dolby Vision,
        # and its frames as they are coded.
        self.side_data: list[str] = []
        self.first_data: dict[str, Any] = {}
        self.dolby: DolbyRecord | None = None
        self.coded: VideoInfo | None = None
        #: The part of those that players show.
        self.shown = Rectangle(self.stream.codec_context.width, self.stream.codec_context.height, 0, 0)

    def close(self) -> None:
        super().close()
        if hasattr(self, "_decoder"):
            self._decoder.close()

    @property
    def first_pts(self) -> int | None:
        """Return where the excerpt starts. Given to `video`, it is sought even where the clock may jump on the way."""
        return None if self.begin is None else -(-self.begin // self.time_base)

    def video(self, first_pts: int | None = None, coded: VideoInfo | None = None) -> Video:
        """Return the excerpt, or from `first_pts` on.

        Frames take the form of `coded`, the programme's, or the first one's.
        """
        pictures = self._excerpt(first_pts)
        first = next(pictures, None)
        if first is None:
            raise NoFrames(self.name, self._why_no_frames())
        if coded is None:
            coded = self.describe(first)
            coded = replace(coded, aspect=fraction(self.stream.sample_aspect_ratio) or coded.aspect)
            coded = self.programme.applied_to(coded)
        self.coded, listed = coded, _SIDE_DATA_HEADING.split(self.listing()[self.stream.index] + "\n    Side data:")[1]
        found = listed.upper().replace("STEREO3D: 2D", "") + " ".join(side_data(first))
        found = found.replace("SPHERICAL", "") if "RECTILINEAR" in found else found  # that is an ordinary flat picture
        self.side_data = [what for what, mark in _SIDE_DATA.items() if mark in found]
        self.first_data, self.dolby = self._data_of(first), DolbyRecord.in_listing(listed)
        self.shown = _header_crop(listed, coded)
        return cropped(Video(coded, self._frames(itertools.chain([first], pictures), coded)), self.shown)

    def beside(self, video: Video) -> Iterator[Frame]:
        """Yield the frames of `video`, which an earlier reader gave. This one passes on the other streams in step."""
        self.video()  # this finds the excerpt's start, and the properties that the muxer needs

        def frames() -> Iterator[Frame]:
            for frame in video.frames:
                self.read_until(frame.props.pts * video.info.time_base + self.shift)
                yield frame
            self.read_until(None)
            self._warn_of_late_streams()

        return frames()

    def _why_no_frames(self) -> str:
        if self.end is not None and self._passed_end:
            return "no frame lies within --start and --duration; give a longer or another excerpt"
        if self.begin is not None and (self.damage.pictures or self.damage.sought or not self.damage.refused):
            return "no frame could be decoded: --start lies past its end; give an earlier time"
        return "no frame could be decoded: it is damaged; try another copy"

    def _decoded(self, packets: Iterator[Packet]) -> Iterator[av.VideoFrame]:
        messages = PacketMessages(self.codec, self.stream.codec_context.extradata)
        for packet in itertools.chain(packets, [None]):
            self._is_draining = packet is None
            if packet is not None:
                messages.note(packet)
            pictures = self._decoder.decode(packet)
            while (picture := self._next_of(pictures)) is not None:
                opening.check_size(self.name, picture.width, picture.height)
                messages.attach(picture)
                damage = self.damage
                damage.pictures += 1
                # Some decoders repeat their last frame for a packet that said to skip one.
                if damage.pictures > damage.packets + self._decoder.extra_frames + (packet is None):
                    raise miscounted(self.name, f"{damage.packets} packets were decoded into more frames than that")
                yield picture

    def _next_of(self, pictures: Iterator[av.VideoFrame]) -> av.VideoFrame | None:
        with self._busy:
            return None if self._closed else next(pictures, None)

    def _timed(self, packets: Iterator[Packet]) -> Iterator[av.VideoFrame]:
        message = f"{self.name}: some timestamps repeat or run backward; those frames were moved later"
        rising = timeline.Rising(
            self._step, self.time_base, bool(self.stated_rate), lambda: self.notices.changed("timestamps", message)
        )
        # AVI stores no presentation times, and those that FFmpeg guesses for reordered frames are not in order.
        # A picture's `dts` is that of the packet that made the decoder give it out, and so has the gaps.
        untimed = self.container.format.name == "avi" and self._decoder.context.has_b_frames
        delay: int | None = None
        for picture in self._decoded(packets):
            stated = picture.dts if untimed or picture.pts is None else picture.pts
            if untimed and stated is not None:
                delay = stated if delay is None else delay
                stated -= delay
            picture.pts = rising.next(stated)
            picture.duration = picture.duration if picture.duration > 0 and self.stated_rate else self._step
            if (
                self._is_draining
                and stated == self.latest_pts
                and self.has_read_last_sample
                and (end := self.end_of(self.stream))
            ):
                # MP4 stores durations in decoding order, so with B-frames the last picture's own goes to another.
                picture.duration = end - picture.pts if end - picture.pts > 2 * self._step else picture.duration
            if self.damage.pictures == 2 and self.is_rate_guessed:
                self._warn_of_guessed_rate()
            yield picture

    def _warn_of_guessed_rate(self) -> None:
        is_camera = self.container.format.name == "mpjpeg"  # this demuxer has no option for the rate
        way_out = "--input-option use_wallclock_as_timestamps=1" if is_camera else "--input-rate"
        self.notices.changed(
            "rate_guessed",
            f"{self.name}: it states no frame rate, so {float(self.rate):g} a second is a guess; give {way_out}",
        )

    def _excerpt(self, first_pts: int | None) -> Iterator[av.VideoFrame]:
        trusted = first_pts is not None or not timeline.is_broadcast(self.container)
        first_pts = self.first_pts if first_pts is None else first_pts
        if first_pts is None:
            pictures = self._timed(self.packets())
        else:
            pictures = self._sought(first_pts) if trusted and self.can_seek else self._timed(self._skipped(first_pts))
        end: Fraction | None = None
        for picture in pictures:
            assert picture.pts is not None
            if self.end is not None and picture.pts * self.time_base >= self.end:
                end, self._passed_end = None, True
                damage = replace(self.damage)  # what lies beyond the excerpt does not count
                self.read_until(None)
                self.damage = damage
                break
            end = (picture.pts + picture.duration) * self.time_base
            if first_pts is None or picture.pts >= first_pts:
                self.damage.corrupt += picture.is_corrupt
                yield picture
            else:
                self.damage.refused = self.damage.wrong_hashes = 0  # decoding seldom starts cleanly in the middle
        self._warn_of_losses(end)

    def _skipped(self, pts: int) -> Iterator[Packet]:
        """Return the packets from the last keyframe but one before `pts`, found by reading those before it."""
        packets = self.packets()
        # in an open GOP, frames after a keyframe refer to those before it
        groups: deque[list[Packet]] = deque([[]], maxlen=2)
        for packet in packets if timeline.is_broadcast(self.container) else ():
            if packet.is_keyframe and packet.pts is not None and packet.pts <= pts:
                groups.append([])
                self.damage.sought, self.damage.dropouts = True, 0
            groups[-1].append(packet)
            if packet.pts is not None and packet.pts >= pts:
                break
        return itertools.chain(*groups, packets)

    def _sought(self, pts: int) -> Iterator[av.VideoFrame]:
        """Return pictures from a keyframe at or before `pts`.

        Some demuxers land late, so each miss backs up further.
        """
        start, second = self.stream.start_time, int(1 / self.time_base) + 1
        if start is None:
            return self._timed(self.packets())
        back, listeners = 0, self.listeners
        while True:
            held: list[Packet] = []
            self.listeners = [held.append]
            try:
                self.seek(max(pts - back, start - second))
            except av.FFmpegError:  # some refuse a time before their first frame
                with contextlib.suppress(av.FFmpegError):  # then nothing has moved, and reading goes on from there
                    self.seek(start, any_frame=True)
            self._decoder.flush()
            pictures = self._timed(self.packets())
            first = next(pictures, None)
            self.listeners, self.damage.refused = listeners, 0
            if (first is not None and (first.pts or 0) <= pts) or pts - back <= start - second:
                if listeners:
                    self._send_showing_lines()
                    for packet in held:
                        self.deliver(packet)
                return itertools.chain([first] if first else [], pictures)
            back = 2 * back or second

    def _send_showing_lines(self) -> None:
        """Deliver the subtitles that are still showing at --start. A seek skips them, so they are read separately."""
        if self.begin is not None and self._settings.subtitles and self.container.streams.subtitles:
            for packet in subtitles_showing(self.name, self._settings):
                packet.stream = self.container.streams[packet.stream_index]
                self.deliver(packet)
            self._has_sent_showing_lines = True

    def deliver(self, packet: Packet) -> None:
        may_be_sent = self._has_sent_showing_lines and packet.stream.type == "subtitle" and packet.pts is not None
        if not (may_be_sent and (packet.pts or 0) * packet.time_base < (self.begin or 0)):
            super().deliver(packet)

    def _frames(self, pictures: Iterator[av.VideoFrame], info: VideoInfo) -> Iterator[Frame]:
        shift, watch = round(self.shift / self.time_base), ChangeWatch(self, info, self.programme, lambda: self.scan)
        for picture in pictures:
            assert picture.pts is not None
            fitter = watch.see(picture, closely=self.codec != "rawvideo")
            if fitter:
                frame = fitter.fitted(picture, picture.pts - shift)
            else:
                frame = to_frame(picture, info, picture.pts - shift, picture.duration)
                vectors = exported_vectors(picture) if self._vectors and not info.field_order else None
                frame = replace(frame, codec_vectors=vectors, **exported_quantisers(picture))
            yield with_data(frame, data) if (data := self._data_of(picture)) else frame

    def _data_of(self, picture: av.VideoFrame) -> dict[str, Any]:
        decoded = Decoded(self.codec, picture.width, picture.height, side_data(picture))
        return read_frame_data(decoded, cast(dict[str, Any], picture.opaque or {}))

    def _warn_of_losses(self, end: Fraction | None) -> None:
        with self._busy:
            if self._closed:
                return
            self.faults = faults = self.damage.faults(self.name, self.stream, end, self.rate)
        if self.damage.hung_up:
            self.notices.lost(
                "connection_broke",
                f"{self.name}: the connection broke ({self.damage.hung_up}); all up to there was kept",
            )
        if faults and not (self.control.is_stopped and self.damage.is_last_frame_only()):
            way_out = "" if live.is_live(self.name) else ", but look for a better copy"
            self.notices.lost("damage", f"{self.name}: {'; '.join(faults)}; the rest was kept{way_out}")
        if end is not None and self.damage.has_second_recording(self.name):
            self.notices.lost(
                "second_recording",
                f"{self.name}: a second recording lies behind the first, as when files are joined end to end, and "
                "cannot be read; convert the files that it was joined from",
            )
        self._warn_of_late_streams()

    def _warn_of_late_streams(self) -> None:
        with self._busy:
            late = self.late_streams() if self.listeners and not self._closed else []
        unwanted = {"audio": not self._settings.audio, "subtitle": not self._settings.subtitles}
        for title in (title for kind, title in late if not unwanted.get(kind)):
            way_out = "copy it to .mkv with ffmpeg first" if os.path.isfile(self.name) else "from a file it is kept"
            self.notices.lost(
                "track_dropped",
                f"{self.name}: {title} starts too late to get into the header, and is dropped; {way_out}",
            )


def _header_crop(listed: str, info: VideoInfo) -> Rectangle:
    """Return what players show of the frames. No output here can carry that in its header, so it is cut out."""
    found = re.search(r"Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", listed, re.IGNORECASE)
    left, right, top, bottom = map(int, found.groups()) if found else (0, 0, 0, 0)
    rectangle = Rectangle(info.width - left - right, info.height - top - bottom, left, top)
    return rectangle if min(rectangle.width, rectangle.height) > 0 else Rectangle(info.width, info.height, 0, 0)
