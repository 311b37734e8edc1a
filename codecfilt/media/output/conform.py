"""Bringing frames into the size, format and timing that an encoder and a container take."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.media import graph, timeline
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.output.regions import Regions
from codecfilt.media.video import PICTURE_TYPES, Video, VideoInfo, to_picture


class Conformer:
    """Turns frames into pictures as the encoder takes them."""

    def __init__(self, info: VideoInfo, plan: EncoderPlan, threads: int) -> None:
        self._info = replace(info, width=plan.info.width, height=plan.info.height)
        self._regions: Regions | None = None
        self._depth = plan.info.pixels.depth
        self._pads = self._info != info
        # Only a filter can mark a picture as interlaced or anamorphic; some encoders take that from each picture.
        marked = info.field_order or info.aspect not in (None, 1)
        self._chain = graph.Chain(self._info, plan.conversion or "null", threads) if plan.conversion or marked else None

    def convert(self, frame: Frame) -> av.VideoFrame:
        picture = to_picture(_padded(frame, self._info) if self._pads else frame, self._info)
        picture = next(self._chain.push(picture)) if self._chain else picture
        if (offsets := frame.props.quantiser_offsets) is not None:
            self._regions = self._regions or Regions(picture, len(offsets), self._depth)
            picture = self._regions.attached(picture, offsets)
        picture.pict_type = PICTURE_TYPES[frame.props.frame_type]
        return picture


def _padded(frame: Frame, info: VideoInfo) -> Frame:
    """Pad a frame to the planned size by repeating its last row and column. A black edge would cost bits and show."""

    def grown(plane: Array, shifts: tuple[int, int]) -> Array:
        height, width = -(-info.height >> shifts[0]), -(-info.width >> shifts[1])
        return np.pad(plane, ((0, height - plane.shape[0]), (0, width - plane.shape[1])), "edge")

    planes = tuple(
        grown(plane, info.pixels.subsampling if index else (0, 0)) for index, plane in enumerate(frame.planes)
    )
    alpha = None if frame.props.alpha is None else grown(frame.props.alpha, (0, 0))
    return replace(frame, planes=planes, props=replace(frame.props, alpha=alpha))


def at_planned_rate(
    video: Video, plan: EncoderPlan, container: Container, has_audio: bool, target: str, notices: Notices
) -> Video:
    """Return the video with its frames numbered at the plan's constant rate.

    Containers that hold audio can leave a frame's slot empty. Those with timestamps can also start late.
    """
    holder = plan.encoder.name if "timestamps" in container.keeps else container.name
    uneven = (
        f"{target}: {holder} has one frame rate, so the source's uneven timestamps are lost; "
        "mkv, mp4 or nut would keep them"
    )
    info, rate = video.info, plan.info.rate

    def renumbered() -> Iterator[Frame]:
        slots, first = (
            timeline.Slots(rate, bool(container.audio_codec), lambda: notices.lost("timestamps", uneven)),
            None,
        )
        for frame in video.frames:
            time = frame.props.pts * info.time_base
            if first is None:
                first = round(time * rate) if "timestamps" in container.keeps else 0
                if time - first / rate > max(timeline.NOTICEABLE_DELAY, 1 / rate):
                    (notices.lost if has_audio else notices.changed)(
                        "timestamps",
                        f"{target}: the picture starts {float(time):.2f} s late, which {holder} cannot say; "
                        "mkv, mp4 or nut would keep that",
                    )
            yield replace(frame, props=replace(frame.props, pts=first + slots.next(time), duration=1))

    return Video(replace(info, time_base=1 / rate, rate=rate), renumbered())


def only_one(frames: Iterator[Frame], target: str) -> Iterator[Frame]:
    for index, frame in enumerate(frames):
        if index:
            raise UsageError(
                f"{target}: one picture cannot hold several frames; put a number in the name, as in %04d.png"
            )
        yield frame


def with_held_end_stored_last(pictures: Iterator[av.VideoFrame], usual_duration: int) -> Iterator[av.VideoFrame]:
    """Keep B-frames from following a last picture that is held. This delays the pictures by two.

    MP4 stores durations in decoding order, so only the picture that is stored last can outlast the others.
    """
    waiting = deque[av.VideoFrame]()
    for picture in pictures:
        waiting.append(picture)
        if len(waiting) > 2:
            yield waiting.popleft()
    if len(waiting) == 2 and waiting[1].duration > 2 * usual_duration:
        waiting[0].pict_type = av.video.frame.PictureType.P
    yield from waiting
