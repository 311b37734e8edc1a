"""Encoding frames into a destination."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import graph, names, scoring, timeline
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.output import rehearsal, y4m
from codecfilt.media.output.containers import Y4M, Container
from codecfilt.media.output.destination import Destination
from codecfilt.media.output.encoders import EncoderPlan, add_video_stream, plan_encoder
from codecfilt.media.output.grain import encode_frames
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.video import FULL_RANGE, Video, VideoInfo, to_picture

#: Is shown the encoder's packets before the muxer takes them.
Watcher = Callable[[VideoStream, list[Packet]], None]
# What the hardware in phones and televisions decodes.
_PLAYABLE_IN_MP4 = {"libx264": ("yuv420p", "yuvj420p"), "libx265": ("yuv420p", "yuvj420p", "yuv420p10le")}


def settle(info: VideoInfo, target: str, container: Container, settings: Settings, notices: Notices) -> EncoderPlan:
    """Plan the encoding, and say what it will change or lose."""
    plan = plan_encoder(info, container, settings)
    source, stored = info.pixels, plan.info.pixels
    holder = container.name if plan.codec == "rawvideo" else f"{plan.codec} in {container.name}"
    if not settings.pix_fmt and stored != source:
        message = f"{target}: {holder} cannot hold {source.name}, so it becomes {plan.pix_fmt}"
        coarser = source.family != "gray" and any(np.greater(stored.subsampling, source.subsampling))
        lost = [
            name
            for name, gone in (
                ("alpha", source.alpha > stored.alpha),
                ("bit depth", source.depth > stored.depth),
                ("chroma detail", coarser),
            )
            if gone
        ]
        if lost:
            notices.lost(f"{message} and loses {' and '.join(lost)}; mkv with --codec ffv1 would keep it")
        else:
            notices.changed(message)
    if (plan.info.width, plan.info.height) != (info.width, info.height):
        notices.changed(
            f"{target}: {plan.codec} refuses {info.width}x{info.height}; padded to {plan.info.width}x{plan.info.height}"
        )
    chosen = settings.codec or settings.pix_fmt
    if container.muxer == "mp4" and not chosen and plan.pix_fmt not in _PLAYABLE_IN_MP4.get(plan.codec, [plan.pix_fmt]):
        notices.changed(
            f"{target}: few players play {plan.pix_fmt} from {plan.codec}; --pix-fmt yuv420p suits them all"
        )
    if container is Y4M and plan.info.range == FULL_RANGE and names.is_stream(target):
        notices.changed(
            f"{target}: the video is full range, and many encoders ignore y4m's tag for that; "
            "tell yours, or convert with --post-vf scale=out_range=limited"
        )
    if plan.signals_grain and plan.codec != "libsvtav1":
        notices.changed(
            f"{target}: many players ignore grain in {plan.codec}'s video, and show the clean picture instead; "
            "all must apply that of --codec av1"
        )
        if plan.info.display_matrix:
            notices.changed(
                f"{target}: FFmpeg 9.0 fails on rotated video with grain from {plan.codec}, and players built on it "
                "may too; use --codec av1, or leave --grain out"
            )
    for doubt in scoring.doubts(plan.info, settings.vmaf_scale) if settings.vmaf else ():
        notices.changed(f"{target}: {doubt}")
    if lost := rehearsal.lost_properties(plan, container, target):
        notices.lost(f"{target}: {holder} cannot hold the {', '.join(lost)}; {rehearsal.way_to_keep(info, lost)}")
    return plan


def write_video(
    video: Video,
    plan: EncoderPlan,
    target: str,
    container: Container,
    destination: Destination,
    muxer: Muxer,
    settings: Settings,
    notices: Notices,
    watch: Watcher | None = None,
) -> Iterator[tuple[int, int]]:
    """Write every frame, and finish the file. Yields the frames and the bytes of video so far."""
    if plan.counts_frames:
        video = _at_steady_rate(video, plan, container, muxer.has_audio, target, notices)
    if container is Y4M:
        return _write_y4m(graph.apply(video, plan.conversion, settings.threads), plan.info, destination)
    if container.muxer == "image2" and not names.is_sequence(target):
        video = Video(video.info, _only_one(video.frames, target))
    stream = muxer.open(destination, lambda output: add_video_stream(output, plan, settings, target))
    assert stream
    convert = Conformer(video.info, plan, settings.threads).convert
    return _write_encoded(encode_frames(video.frames, convert, stream, plan, target), stream, muxer, watch)


class Conformer:
    """Turns frames into pictures as the encoder takes them."""

    def __init__(self, info: VideoInfo, plan: EncoderPlan, threads: int) -> None:
        self._info = replace(info, width=plan.info.width, height=plan.info.height)
        self._pads = self._info != info
        # Only a filter can mark a picture as interlaced or anamorphic; some encoders take that from each picture.
        marked = info.field_order or info.aspect not in (None, 1)
        self._chain = graph.Chain(self._info, plan.conversion or "null", threads) if plan.conversion or marked else None

    def convert(self, frame: Frame) -> av.VideoFrame:
        picture = to_picture(_padded(frame, self._info) if self._pads else frame, self._info)
        return next(self._chain.push(picture)) if self._chain else picture


def _padded(frame: Frame, info: VideoInfo) -> Frame:
    """Repeats the last row and column: a black edge would cost bits and show."""

    def grown(plane: Array, shifts: tuple[int, int]) -> Array:
        height, width = -(-info.height >> shifts[0]), -(-info.width >> shifts[1])
        return np.pad(plane, ((0, height - plane.shape[0]), (0, width - plane.shape[1])), "edge")

    planes = tuple(
        grown(plane, info.pixels.subsampling if index else (0, 0)) for index, plane in enumerate(frame.planes)
    )
    alpha = None if frame.props.alpha is None else grown(frame.props.alpha, (0, 0))
    return replace(frame, planes=planes, props=replace(frame.props, alpha=alpha))


def _at_steady_rate(
    video: Video, plan: EncoderPlan, container: Container, has_audio: bool, target: str, notices: Notices
) -> Video:
    """Containers that hold audio can leave a slot empty. Those with timestamps can also start late."""
    holder = plan.codec if "timestamps" in container.keeps else container.name
    uneven = (
        f"{target}: {holder} has one frame rate, so the source's uneven timestamps are lost; "
        "mkv, mp4 or nut would keep them"
    )
    info, rate = video.info, plan.info.rate

    def renumbered() -> Iterator[Frame]:
        slots, first = timeline.Slots(rate, bool(container.audio_codec), lambda: notices.lost(uneven)), None
        for frame in video.frames:
            time = frame.props.pts * info.time_base
            if first is None:
                first = round(time * rate) if "timestamps" in container.keeps else 0
                if time - first / rate > max(timeline.NOTICEABLE_DELAY, 1 / rate):
                    (notices.lost if has_audio else notices.changed)(
                        f"{target}: the picture starts {float(time):.2f} s late, which {holder} cannot say; "
                        "mkv, mp4 or nut would keep that"
                    )
            yield replace(frame, props=replace(frame.props, pts=first + slots.next(time), duration=1))

    return Video(replace(info, time_base=1 / rate, rate=rate), renumbered())


def _only_one(frames: Iterator[Frame], target: str) -> Iterator[Frame]:
    for index, frame in enumerate(frames):
        if index:
            raise UsageError(
                f"{target}: one picture cannot hold several frames; put a number in the name, as in %04d.png"
            )
        yield frame


def _write_y4m(video: Video, info: VideoInfo, destination: Destination) -> Iterator[tuple[int, int]]:
    written = 0
    with open(destination.file, "wb", closefd=not isinstance(destination.file, int)) as file:
        file.write(y4m.header(info))
        for count, frame in enumerate(video.frames, 1):
            file.write(y4m.FRAME_HEADER)
            for plane in (*frame.planes, *([frame.props.alpha] if info.pixels.alpha else [])):
                written += file.write(plane.data)
            file.flush()  # a live reader waits for this frame
            yield count, written


def _write_encoded(
    encoded: Iterable[list[Packet]], stream: VideoStream, muxer: Muxer, watch: Watcher | None
) -> Iterator[tuple[int, int]]:
    written = 0
    for earlier, packets in enumerate(encoded):
        if watch:
            watch(stream, packets)
        for packet in packets:
            written += packet.size
            muxer.write(packet, stream)
        yield earlier, written  # the last round is the encoder's flush, so the count ends right
    muxer.finish()
