"""From packets to pictures, without losing a good one to a bad one."""

import os
from collections import deque
from collections.abc import Iterator
from typing import cast

import av

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Packet, VideoStream, video_codec
from codecfilt.media.input import opening
from codecfilt.media.input.demuxer import Demuxer

#: These export their motion vectors, and H.264 its quantisers.
TALKATIVE = ("h264", "mpeg1video", "mpeg2video", "mpeg4")
_ALPHA_DECODERS = {"vp9": "libvpx-vp9", "vp8": "libvpx"}  # FFmpeg's own decoders ignore WebM's alpha
_MOST_KEPT = 1000  # packets since a keyframe
# Above this many pixels, one thread that decodes H.264 sets the pace of a large machine.
_LARGE = 1280 * 720


class Decoder:
    """With a thread for each frame, an error takes the good frames under way with it.

    So the packets since the last keyframe are kept, and after an error are decoded again, one frame at a time.

    H.264 that reorders its frames gives each one out while another thread may still be writing its vectors and
    quantisers. Small pictures are therefore decoded one at a time. Large ones go without that side data, at any
    number of threads, so that pixels do not depend on it.
    """

    def __init__(self, source: Demuxer, settings: Settings, vectors: bool) -> None:
        self._source, self._settings, self._vectors = source, settings, vectors
        header = source.stream.codec_context
        large = source.codec == "h264" and header.width * header.height > _LARGE and settings.motion != "codec"
        self._silent = source.codec not in TALKATIVE or (large and header.has_b_frames)
        self._in_order = large and not header.has_b_frames
        # Frame threads hold back frames, which a live stream cannot bear.
        self._by_frames = (self._silent or large) and source.codec != "rawvideo" and os.path.isfile(source.name)
        self.context = self._set_up(source.stream)
        self._groups: deque[list[Packet]] = deque()
        self._last_pts: int | None = None
        self._spare_input: av.container.InputContainer | None = None

    @property
    def exports_side_data(self) -> bool:
        """Whether the vectors and quantisers of its pictures can be relied on. A stream may start to reorder late."""
        return not self._silent and not (self._in_order and self.context.has_b_frames)

    def flush(self) -> None:
        """After a seek."""
        self.context.flush_buffers()
        self._groups.clear()
        self._last_pts = None

    def close(self) -> None:
        if self._spare_input:
            self._spare_input.close()

    def decode(self, packet: Packet | None) -> list[av.VideoFrame]:
        """None ends the stream."""
        if self._by_frames and packet is not None:
            self._keep(packet)
            if sum(map(len, self._groups)) > _MOST_KEPT:
                if self._is_strict and len(self._groups) == 1:  # without them, a later error could not be concealed
                    return list(self._again(at_end=False))
                self._groups.popleft()
        try:
            pictures = self.context.decode(packet)
        except av.FFmpegError:
            if self._by_frames and self._groups:
                return list(self._again(packet is None))
            self._source.damage.refused += 1
            return []
        if self._is_strict and self._groups and any(picture.is_corrupt for picture in pictures):
            return list(self._again(packet is None))
        self._last_pts = pictures[-1].pts if pictures else self._last_pts
        shown = (each.pts for group in self._groups for each in group if not each.is_discard)
        if packet is None and not all(map(self._was_given, shown)):  # an error among the last ones may pass for the end
            return [*pictures, *self._again(at_end=True)]
        return list(pictures)

    @property
    def _is_strict(self) -> bool:
        """H.264's threads would conceal errors differently from run to run, so they are told to conceal none."""
        return self._by_frames and self._source.codec == "h264"

    def _set_up(self, stream: VideoStream) -> av.VideoCodecContext:
        context, codec = stream.codec_context, self._source.codec
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and codec in _ALPHA_DECODERS:
            context = video_codec(_ALPHA_DECODERS[codec], "r")
        exports = {} if self._silent else {"export_side_data": "+mvs" * self._vectors + "+venc_params"}
        strictness = {"err_detect": "explode"} if self._is_strict else {}
        context.options = {"max_pixels": str(opening.MAX_PIXELS)} | exports | strictness
        # With a thread for each slice, H.264's decoder would conceal no errors at all.
        threads = 1 if codec == "h264" and not self._by_frames else self._settings.codec_threads
        context.thread_type, context.thread_count = "AUTO" if self._by_frames else "SLICE", threads
        return context

    def _keep(self, packet: Packet) -> None:
        groups = self._groups
        if packet.is_keyframe:
            groups.append([])
        if groups:
            groups[-1].append(packet)
        while len(groups) > 1 and self._was_given(groups[1][0].pts):
            groups.popleft()

    def _was_given(self, pts: int | None) -> bool:
        return self._last_pts is not None and (pts is None or pts <= self._last_pts)

    def _again(self, at_end: bool) -> Iterator[av.VideoFrame]:
        """A decoder's threads are fixed once it is open, and only a stream has one that is fully set up."""
        self._by_frames = False
        self._spare_input = opening.open_input(self._source.name, self._settings, Notices(silent=True))
        self.context = self._set_up(cast(VideoStream, self._spare_input.streams[self._source.stream.index]))
        packets, given = [packet for group in self._groups for packet in group], self._last_pts
        self._groups.clear()
        for packet in packets + [None] * at_end:
            yield from (p for p in self.decode(packet) if given is None or p.pts is None or p.pts > given)
