"""A motion field for another plane, for the other direction, or for the frame that a field is woven into."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField, grid_shape
from codecfilt.kernels.jit import kernel


def for_plane(field: MotionField, subsampling: tuple[int, int]) -> Array:
    """Return vectors for blocks of 16 x 16 pixels of a subsampled plane, in sixteenths of its pixels."""
    down, across = subsampling
    if not down and not across:
        return field.vectors
    if subsampling not in field.derived:
        field.derived[subsampling] = _reduced(field.vectors, down, across)
    return field.derived[subsampling]  # type: ignore[no-any-return]


def _reduced(vectors: Array, down: int, across: int) -> Array:
    rows, columns = vectors.shape[:2]
    reduced = np.empty((-(-rows >> down), -(-columns >> across), 2), np.int16)
    _reduce(vectors, down, across, reduced)
    return reduced


def backward(field: MotionField) -> MotionField:
    """Return the field from the other frame back to this one."""
    if "backward" not in field.derived:
        vectors = np.empty_like(field.vectors)
        _invert(field.vectors, vectors)
        field.derived["backward"] = MotionField(vectors, vectors)
    return field.derived["backward"]  # type: ignore[no-any-return]


def woven(field: MotionField, height: int, width: int) -> MotionField:
    """Return the motion of an interlaced frame of this size, given that of one of its fields."""
    rows, stretch = np.arange(grid_shape(height, width)[0]) // 2, np.array([2, 1], np.int16)
    return MotionField(field.vectors[rows] * stretch, field.raw[rows] * stretch, field.codec_share, field.error)


@kernel
def _reduce(vectors: Array, down: int, across: int, reduced: Array) -> None:
    """Each group of blocks takes its most central vector: a mean of two motions would fit neither."""
    for row in range(reduced.shape[0]):
        top, bottom = row << down, min((row + 1) << down, vectors.shape[0])
        for column in range(reduced.shape[1]):
            left, right = column << across, min((column + 1) << across, vectors.shape[1])
            count, sum_y, sum_x = (bottom - top) * (right - left), 0, 0
            for y in range(top, bottom):
                for x in range(left, right):
                    sum_y += vectors[y, x, 0]
                    sum_x += vectors[y, x, 1]
            nearest = 1 << 30
            for y in range(top, bottom):
                for x in range(left, right):
                    distance = abs(count * vectors[y, x, 0] - sum_y) + abs(count * vectors[y, x, 1] - sum_x)
                    if distance < nearest:
                        nearest = distance
                        reduced[row, column, 0] = (vectors[y, x, 0] + (1 << down >> 1)) >> down
                        reduced[row, column, 1] = (vectors[y, x, 1] + (1 << across >> 1)) >> across


@kernel
def _invert(vectors: Array, inverse: Array) -> None:
    """Find the block that lands on each block, by stepping back along the vector found so far."""
    rows, columns = vectors.shape[:2]
    span = BLOCK * SUBPEL
    for row in range(rows):
        for column in range(columns):
            y, x = row, column
            for _ in range(2):
                step_y, step_x = (vectors[y, x, 0] + span // 2) // span, (vectors[y, x, 1] + span // 2) // span
                y, x = min(max(row - step_y, 0), rows - 1), min(max(column - step_x, 0), columns - 1)
            inverse[row, column, 0], inverse[row, column, 1] = -vectors[y, x, 0], -vectors[y, x, 1]
