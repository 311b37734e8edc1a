"""Finds black bars."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.media.cropping import Window, alignment
from codecfilt.media.video import VideoInfo

# In 8-bit levels above black. A line of a bar stays under the first on average, and under the second in every run of
# _RUN samples: that forgives noise, and not a subtitle or a star.
_MEAN, _PEAK, _RUN = 3, 10, 8
# A bar ends in an edge: within _EDGE_LINES, something is this bright. A picture that is merely dark does not.
_EDGE, _EDGE_LINES = 24, 12


def without_bars(frames: Iterable[Frame], info: VideoInfo) -> Window:
    """The least window that holds all that any of the `frames` shows."""
    means, peaks = ([np.zeros(info.height), np.zeros(info.width)] for _ in range(2))
    for frame in frames:
        levels = _above_black(frame, info)
        for axis in (0, 1):
            means[axis] = np.maximum(means[axis], levels.mean(axis=1 - axis))
            peaks[axis] = np.maximum(peaks[axis], ndimage.uniform_filter1d(levels, _RUN, 1 - axis).max(axis=1 - axis))
    (y, height), (x, width) = map(_picture_span, means, peaks, alignment(info))
    return Window(width, height, x, y)


def _above_black(frame: Frame, info: VideoInfo) -> Array:
    if frame.rgb:
        return np.maximum.reduce([frame.levels(index) for index in range(3)])  # type: ignore[no-any-return]
    return frame.levels(0) - (0 if info.full_range else 16)


def _picture_span(means: Array, peaks: Array, unit: int) -> tuple[int, int]:
    """Along one axis: the first line and the count, widened to multiples of `unit`."""
    before, after = (_bar(means[::step], peaks[::step]) for step in (1, -1))
    start, end = before // unit * unit, min(-(-(len(means) - after) // unit) * unit, len(means))
    return start, end - start


def _bar(means: Array, peaks: Array) -> int:
    lines = int(np.argmax((means > _MEAN) | (peaks > _PEAK)))
    return lines if peaks[lines : lines + _EDGE_LINES].max() > _EDGE else 0
