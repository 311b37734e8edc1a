"""Cutting the edges off frames."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.frame import Array, Frame
from codecfilt.media.video import Video


class Window(NamedTuple):
    width: int
    height: int
    x: int
    y: int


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
        cargo = frame.cargo if frame.cargo.alpha is None else replace(frame.cargo, alpha=cut(frame.cargo.alpha))
        return replace(frame, planes=planes, cargo=cargo, codec_vectors=None)

    order = {"tff": "bff", "bff": "tff"}.get(info.field_order, "") if window.y % 2 else info.field_order
    return Video(replace(info, width=window.width, height=window.height, field_order=order), map(crop, video.frames))
