"""A frame as the means of a few hundred cells. Noise, grain and an encoder's error hardly change these."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.kernels.jit import kernel

_CELLS = 48  # along the longer side
_LEAST_SIDE = 8  # a smaller cell would not average noise out


def thumbnail(frame: Frame) -> Array:
    """Return (planes, rows, columns) in 8-bit levels."""
    return cell_means(frame, _CELLS, _LEAST_SIDE)


def cell_means(frame: Frame, most_cells: int, least_side: int, planes: int = 3) -> Array:
    """Return the first `planes` as the means of cells, of which the longer side has at most `most_cells`."""
    side = max(max(frame.planes[0].shape) / most_cells, least_side)
    shape = (max(int(size / side), 1) for size in frame.planes[0].shape)
    cells = np.empty((len(frame.planes[:planes]), *shape), np.float32)
    for plane, means in zip(frame.planes, cells, strict=False):
        _cell_means(plane, np.empty(plane.shape[1], np.uint32), means)
    return cells / np.float32(1 << frame.depth - 8)


def fitted(source: Array, result: Array, gains: tuple[float, float], most_offset: float) -> Array:
    """Return a plane of `source` with the contrast and the level of `result`, within these limits."""
    gain = np.clip((result.std() + 1) / (source.std() + 1), *gains)
    offset = np.clip(result.mean() - source.mean(), -most_offset, most_offset)
    return (source - source.mean()) * gain + source.mean() + offset  # type: ignore[no-any-return]


@kernel
def _cell_means(plane: Array, sums: Array, means: Array) -> None:
    """`sums` is scratch for one row."""
    (height, width), (rows, columns) = plane.shape, means.shape
    for row in range(rows):
        top, bottom = row * height // rows, (row + 1) * height // rows
        for x in range(width):
            sums[x] = 0
        for y in range(top, bottom):
            line = plane[y]
            for x in range(width):
                sums[x] += line[x]
        for column in range(columns):
            left, right, summed = column * width // columns, (column + 1) * width // columns, 0.0
            for x in range(left, right):
                summed += sums[x]
            means[row, column] = summed / ((bottom - top) * (right - left))
