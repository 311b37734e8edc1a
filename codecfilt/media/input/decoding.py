"""Decoding packets so that each frame comes out once, and as it would on one thread."""

import contextlib
import os
from collections.abc import Iterator
from typing import cast

import av

from codecfilt.core import memory
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import log
from codecfilt.media.av_types import Packet, VideoStream, video_codec
from codecfilt.media.bitstream.picture_hash import LumaHash
from codecfilt.media.input import opening
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.replay import PendingFrames, ReplayBuffer

#: These decoders export their motion vectors, and H.264's its quantisers too.
EXPORTS_MOTION_VECTORS = ("h264", "mpeg1video", "mpeg2video", "mpeg4")
# FFmpeg's own decoders ignore WebM's alpha.
_ALPHA_DECODERS = {"vp9": "libvpx-vp9", "vp8": "libvpx"}
# Above this many pixels, one thread that decodes H.264 sets the pace of a large machine.
_LARGE_PIXELS = 1280 * 720
# Bytes a pixel that a decoder may ask for at once: two frames of deep 4:4:4, with their tables.
_BYTES_PER_PIXEL = 16


class _PictureHashes:
    """Checks HEVC's pictures against the hashes in their packets."""

    def __init__(self) -> None:
        self._expected: dict[int | None, LumaHash] = {}
        # A picture that was cropped or given grain fits no hash. So a mismatch counts only once another has fitted.
        self._has_fitted = False

    def note(self, packet: Packet | None) -> None:
        if packet is not None and packet.pts is not None and (found := LumaHash.of(memoryview(packet))):
            self._expected[packet.pts] = found

    def is_wrong(self, picture: av.VideoFrame) -> bool:
        if (expected := self._expected.pop(picture.pts, None)) is None:
            return False
        fits = expected.fits(picture)
        self._has_fitted |= fits
        return self._has_fitted and not fits


class Decoder:
    """A video decoder that uses frame threads until the first sign of damage.

    Under frame threads, an error takes the good frames under way with it, and concealment differs from run to run. So
    the recent packets are then replayed into a decoder without frame threads, which serves from there on.

    H.264 with B-frames never gets frame threads: it hands a frame out while another thread may still be writing its
    vectors, its quantisers and the flag that says it is damaged.
    """

    def __init__(self, source: Demuxer, settings: Settings, vectors: bool, with_grain: bool) -> None:
        self._source, self._settings, self._vectors, self._with_grain = source, settings, vectors, with_grain
        self._pending = PendingFrames() if _suits_frame_threads(source) else None
        self._replay = None if self._pending is None else ReplayBuffer(source.codec, self._pending)
        self.context = self._set_up(source.stream)
        self._spare_input: av.container.InputContainer | None = None
        #: Frames that came from the same packet as the frame before, as those of some VP9 superframes do.
        self.extra_frames = 0
        self._last_pts: int | None = None
        self._hashes = _PictureHashes() if source.codec == "hevc" else None

    def flush(self) -> None:
        """Forget all packets, as after a seek."""
        self.context.flush_buffers()
        for kept in (self._pending, self._replay):
            if kept is not None:
                kept.clear()

    def close(self) -> None:
        if self._spare_input:
            self._spare_input.close()

    def decode(self, packet: Packet | None) -> Iterator[av.VideoFrame]:
        """Yield the pictures that `packet` completes. None ends the stream."""
        pending, replay = self._pending, self._replay
        if pending is not None and packet is not None:
            pending.add(packet)
        if pending is None or replay is None:
            pictures = self._try(packet)
            self._source.damage.refused += pictures is None
            yield from pictures or () if pending is None else map(pending.hand_out, pictures or ())
            return
        if packet is not None:
            replay.add(packet)
        pictures = None if replay.is_full else self._try(packet)
        for picture in pictures or ():
            if not self._is_reliable(picture, pending):
                break
            yield pending.hand_out(picture)
        else:
            # PyAV takes an error among the last frames for the end of the stream, so there we count what is left.
            if pictures is not None and (packet is not None or not pending):
                return
        yield from self._replayed(replay, pending, at_end=packet is None)

    def _try(self, packet: Packet | None) -> list[av.VideoFrame] | None:
        """Decode a packet. None says that the decoder refused it."""
        try:
            pictures = self._with_damage_counted(packet) if self._hashes else self.context.decode(packet)
        except av.FFmpegError as error:
            self._raise_if_out_of_memory(error)
            return None
        for picture in pictures:
            if picture.is_corrupt:
                self._raise_if_out_of_memory(None)
            self.extra_frames += len(pictures) > 1 and packet is not None and picture.pts in (None, self._last_pts)
            self._last_pts = picture.pts
        return pictures

    def _with_damage_counted(self, packet: Packet | None) -> list[av.VideoFrame]:
        """Decode HEVC, whose decoder flags no damaged picture.

        Under frame threads it fails instead, which brings a replay. Without them, it complains in the log.
        """
        assert self._hashes
        damage = self._source.damage
        self._hashes.note(packet)
        if self._replay is None:
            with log.captured(av.logging.ERROR) as messages:
                pictures = self.context.decode(packet)
            damage.wrong_hashes += any("mismatching checksum" in message for message in messages)
            damage.refused += any("Could not find ref" in message for message in messages)
        else:
            pictures = self.context.decode(packet)
        damage.wrong_hashes += sum(map(self._hashes.is_wrong, pictures))
        return pictures

    def _raise_if_out_of_memory(self, error: Exception | None) -> None:
        memory.raise_if_out_of_memory(
            error, _BYTES_PER_PIXEL * min(self.context.width * self.context.height, opening.MAX_PIXELS)
        )

    def _is_reliable(self, picture: av.VideoFrame, pending: PendingFrames) -> bool:
        """Return whether one thread would give the same picture next."""
        if self._source.codec == "h264":  # it may also start to reorder its frames late
            return not (picture.is_corrupt or self.context.has_b_frames)
        # dav1d's threads pass over a frame that fails without a word. Each of AV1's packets shows one frame, in order.
        return self._source.codec != "av1" or pending.is_oldest(picture)

    def _set_up(self, stream: VideoStream) -> av.VideoCodecContext:
        context, codec, frame_threads = stream.codec_context, self._source.codec, self._replay is not None
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and codec in _ALPHA_DECODERS:
            context = video_codec(_ALPHA_DECODERS[codec], "r")
        options = {"max_pixels": str(opening.MAX_PIXELS)}
        exported = "+mvs" * self._vectors + "+venc_params" * (codec in EXPORTS_MOTION_VECTORS)
        # a decoder that exports the grain does not add it to the picture
        if exported := exported + "+film_grain" * (not self._with_grain):
            options["export_side_data"] = exported
        if codec == "h264" and frame_threads:
            options["err_detect"] = "explode"
        if codec == "hevc":
            options["err_detect"] = "crccheck" + "+explode" * frame_threads
        if context.name == "libdav1d" and self._pending is not None and not frame_threads:
            options["max_frame_delay"] = "1"  # dav1d runs threads of its own, and ignores `thread_type`
        context.options = options
        # With slice threads, H.264's decoder would conceal no errors at all, and MPEG-2's others than on one thread.
        alone = codec in EXPORTS_MOTION_VECTORS and not frame_threads
        context.thread_count = 1 if alone else self._settings.codec_threads
        context.thread_type = "AUTO" if frame_threads else "SLICE"
        return context

    def _replayed(self, replay: ReplayBuffer, pending: PendingFrames, at_end: bool) -> Iterator[av.VideoFrame]:
        """Yield the frames that have not been handed out yet, from a new decoder without frame threads."""
        self._replay = None
        # A decoder's threads are fixed once it is open, and only a stream has a decoder that is fully set up.
        self._spare_input = opening.open_input(self._source.name, self._settings, Notices(silent=True))
        self.context = self._set_up(cast(VideoStream, self._spare_input.streams[self._source.stream.index]))
        if replay.parameter_sets is not None:
            with contextlib.suppress(av.FFmpegError):
                self.context.decode(replay.parameter_sets)
            self.context.flush_buffers()
        for packet in [*replay, *[None] * at_end]:
            pictures = self._try(packet)
            self._source.damage.refused += pictures is None and (packet is None or packet in pending)
            yield from map(pending.hand_out, [picture for picture in pictures or () if picture in pending])


def _suits_frame_threads(source: Demuxer) -> bool:
    """Return whether frame threads are worth using. They delay frames, which live input cannot afford."""
    header = source.stream.codec_context
    if source.codec == "rawvideo" or not os.path.isfile(source.name):
        return False
    if source.codec == "h264":
        return header.width * header.height > _LARGE_PIXELS and not header.has_b_frames
    return source.codec not in EXPORTS_MOTION_VECTORS
