"""Fits a part of a video into the size, shape and colour space that the entire video is given."""

from dataclasses import replace
from fractions import Fraction

import av

from codecfilt.core.frame import Frame
from codecfilt.media.cropping import alignment
from codecfilt.media.graph import Chain
from codecfilt.media.video import UNSPECIFIED, VideoInfo, to_frame, to_picture

# Shapes that differ by less than this share count as one: 720x576 and 352x288 show the same picture.
_SAME_SHAPE = 0.03


def _shape(info: VideoInfo) -> Fraction:
    return (info.aspect or 1) * Fraction(info.width, info.height)


class Fitter:
    """Makes frames like `target` of pictures that are like `part`. Where the shapes differ, it adds black bars."""

    def __init__(self, part: VideoInfo, target: VideoInfo) -> None:
        self._part, self._target = part, target
        widening, (rows, columns) = _shape(part) / _shape(target), alignment(target)
        self.adds_bars = abs(widening - 1) > _SAME_SHAPE
        width, height = target.width, target.height
        if self.adds_bars and widening < 1:
            width = max(int(width * widening / columns + Fraction(1, 2)), 1) * columns
        elif self.adds_bars:
            height = max(int(height / widening / rows + Fraction(1, 2)), 1) * rows
        self._size = min(width, target.width), min(height, target.height)
        is_stated = UNSPECIFIED not in (part.matrix, target.matrix) and target.pixels.family == "yuv"
        self._matrix = target.matrix if is_stated and part.matrix != target.matrix else None
        self._chain: Chain | None = None

    @property
    def is_needed(self) -> bool:
        part, target = self._part, self._target
        differs = (part.width, part.height, part.full_range) != (target.width, target.height, target.full_range)
        return differs or self.adds_bars or self._matrix is not None

    def fitted(self, picture: av.VideoFrame, pts: int) -> Frame:
        self._chain = self._chain or Chain(self._part, self._filters(), 1)
        frame = to_frame(picture, self._part, pts, picture.duration)
        (scaled,) = self._chain.push(to_picture(frame, self._part))
        return replace(to_frame(scaled, self._target, pts, picture.duration), kind=frame.kind)

    def _filters(self) -> str:
        target, (width, height), (rows, columns) = self._target, self._size, alignment(self._target)
        ranges = f"in_range={1 + self._part.full_range}:out_range={1 + target.full_range}"
        matrix = "" if self._matrix is None else f":out_color_matrix={self._matrix}"
        scale = f"scale={width}:{height}:flags=bicubic:interl=-1:{ranges}{matrix},format={target.pixels.name}"
        x, y = (target.width - width) // 2 // columns * columns, (target.height - height) // 2 // rows * rows
        # The pad filter rounds a size down to entire chroma samples, so an odd size is padded beyond and then cropped.
        pad = f"pad={target.width + columns}:{target.height + rows}:{x}:{y}"
        pad += f",crop={target.width}:{target.height}:0:0:exact=1"
        return f"{scale},{pad}" if self.adds_bars else scale
