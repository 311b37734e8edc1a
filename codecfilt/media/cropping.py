"""Cutting the edges off frames."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from codecfilt.core import parsing
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.media.video import Video, VideoInfo

#: Bars are judged by the means of runs of this many pixels: that forgives noise, and not a subtitle or a star.
RUN = 8
_RINGING = 2  # Lines next to the picture that are not watched, since an encoder smears the picture's edge into them.


class Rectangle(NamedTuple):
    width: int
    height: int
    x: int
    y: int


def rectangle_in(text: str, width: int, height: int) -> Rectangle:
    """Return what --crop `text` means in a picture of this size."""
    across, down, x, y = parsing.rectangle(text, "--crop")
    x, y = ((width - across) // 2, (height - down) // 2) if x is None or y is None else (x, y)
    if not (0 <= x <= width - across and 0 <= y <= height - down):
        raise UsageError(f"--crop {text} does not lie within the {width}x{height} picture; make it smaller or move it")
    return Rectangle(across, down, x, y)


def alignment(info: VideoInfo) -> tuple[int, int]:
    """Return the rows and columns at whose multiples a cut leaves chroma and fields where they were."""
    down, across = info.pixels.subsampling
    return (2 if info.field_order else 1) << down, 1 << across


def above_black(frame: Frame, info: VideoInfo, part: Any = ...) -> Array:
    """Return the brightness of a `part` of the frame, in 8-bit levels."""
    planes = [plane[part] for plane in frame.planes[: 3 if frame.rgb else 1]]
    return np.maximum.reduce(planes) * np.float32(2.0 ** (8 - frame.depth)) - (0 if info.full_range else 16)  # type: ignore[no-any-return]


def with_bars_watched(video: Video, rectangle: Rectangle, limit: float, notices: Notices) -> Video:
    """Return the video, and warn of the first frame that is brighter than `limit` outside the `rectangle`.

    --crop auto looks only at excerpts, so a later scene may fill the bars.
    """
    info, (width, height, x, y) = video.info, rectangle
    top, bottom, left, right = y - _RINGING, y + height + _RINGING, x - _RINGING, x + width + _RINGING
    bars = np.s_[: max(top, 0), :], np.s_[bottom:, :], np.s_[:, : max(left, 0)], np.s_[:, right:]
    brightest = (limit + (0 if info.full_range else 16)) * 2 ** (info.pixels.depth - 8)

    def shows_picture(frame: Frame, side: int) -> bool:
        if not frame.rgb and frame.planes[0][bars[side]].max(initial=0) <= brightest:
            return False
        lines = above_black(frame, info, bars[side])
        lines = lines if side < 2 else lines.T
        runs = lines[:, : lines.shape[1] // RUN * RUN].reshape(len(lines), lines.shape[1] // RUN, RUN)
        return bool((runs.mean(axis=2) > limit).any())

    def frames() -> Iterator[Frame]:
        for frame in video.frames:
            found = any(shows_picture(frame, side) for side in range(len(bars)))
            if found:
                notices.lost(
                    "crop",
                    f"at {float(frame.props.pts * info.time_base):.1f} s there is picture in the bars that --crop auto "
                    f"cuts off at {width}:{height}:{x}:{y}; leave --crop out, or give it a larger rectangle",
                )
            yield frame
            if found:
                break
        yield from video.frames

    return Video(info, frames())


def cropped(video: Video, rectangle: Rectangle) -> Video:
    """Return the video cut to the rectangle. Chroma starts at the sample that covers the rectangle's corner."""
    info = video.info
    if rectangle == (info.width, info.height, 0, 0):
        return video

    def cut(plane: Array, down: int = 0, across: int = 0) -> Array:
        top, left = rectangle.y >> down, rectangle.x >> across
        return np.ascontiguousarray(
            plane[top : top - (-rectangle.height >> down), left : left - (-rectangle.width >> across)]
        )

    def crop(frame: Frame) -> Frame:
        planes = (cut(frame.planes[0]), *(cut(plane, *info.pixels.subsampling) for plane in frame.planes[1:]))
        props = frame.props if frame.props.alpha is None else replace(frame.props, alpha=cut(frame.props.alpha))
        return replace(frame, planes=planes, props=props, codec_vectors=None)

    order = {"tff": "bff", "bff": "tff"}.get(info.field_order, "") if rectangle.y % 2 else info.field_order
    return Video(
        replace(info, width=rectangle.width, height=rectangle.height, field_order=order), map(crop, video.frames)
    )
