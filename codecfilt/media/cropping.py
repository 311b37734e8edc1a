"""Cutting the edges off frames."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core import parsing
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.media.video import Video, VideoInfo


class Window(NamedTuple):
    width: int
    height: int
    x: int
    y: int


def window_in(text: str, width: int, height: int) -> Window:
    """What --crop `text` means in a picture of this size."""
    across, down, x, y = parsing.window(text, "--crop")
    x, y = ((width - across) // 2, (height - down) // 2) if x is None or y is None else (x, y)
    if not (0 <= x <= width - across and 0 <= y <= height - down):
        raise UsageError(f"--crop {text} does not lie within the {width}x{height} picture; make it smaller or move it")
    return Window(across, down, x, y)


def alignment(info: VideoInfo) -> tuple[int, int]:
    """The rows and columns at whose multiples a cut leaves chroma and fields where they were."""
    down, across = info.pixels.subsampling
    return (2 if info.field_order else 1) << down, 1 << across


def cropped(video: Video, window: Window) -> Video:
    """Chroma starts at the sample that covers the window's corner."""
    info = video.info
    if window == (info.width, info.height, 0, 0):
        return video

    def cut(plane: Array, down: int = 0, across: int = 0) -> Array:
        top, left = window.y >> down, window.x >> across
        return np.ascontiguousarray(
            plane[top : top - (-window.height >> down), left : left - (-window.width >> across)]
        )

    def crop(frame: Frame) -> Frame:
        planes = (cut(frame.planes[0]), *(cut(plane, *info.pixels.subsampling) for plane in frame.planes[1:]))
        props = frame.props if frame.props.alpha is None else replace(frame.props, alpha=cut(frame.props.alpha))
        return replace(frame, planes=planes, props=props, codec_vectors=None)

    order = {"tff": "bff", "bff": "tff"}.get(info.field_order, "") if window.y % 2 else info.field_order
    return Video(replace(info, width=window.width, height=window.height, field_order=order), map(crop, video.frames))
