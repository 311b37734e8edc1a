"""A field of block vectors."""

from dataclasses import dataclass

import numpy as np

from codecfilt.dsp.jit import kernel
from codecfilt.frame import Array

BLOCK = 16
SUBPEL = 16  # vectors count sixteenths of a sample


def grid_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // BLOCK), -(-width // BLOCK)


@dataclass(frozen=True)
class MotionField:
    """For each 16 x 16 luma block, the offset to the same content in another frame."""

    #: int16 (rows, columns, 2): down and right, in sixteenths of a sample.
    vectors: Array
    #: The same before refinement: whole samples from the search, or the codec's own vectors.
    raw: Array
    #: The share of blocks whose vector started from one of the codec's.
    codec_share: float = 0.0
    #: The mean absolute difference that the matches left, on smoothed luma. It follows the noise.
    error: float = 0.0

    @classmethod
    def still(cls, height: int, width: int) -> "MotionField":
        zeros = np.zeros((*grid_shape(height, width), 2), np.int16)
        return cls(zeros, zeros)

    def for_plane(self, subsampling: tuple[int, int]) -> Array:
        """Vectors for blocks of 16 x 16 samples of a subsampled plane, in sixteenths of its samples."""
        down, across = subsampling
        if not down and not across:
            return self.vectors
        rows, columns = self.vectors.shape[:2]
        reduced = np.empty((-(-rows >> down), -(-columns >> across), 2), np.int16)
        _reduce(self.vectors, down, across, reduced)
        return reduced

    def reversed(self) -> "MotionField":
        """The field from the other frame back to this one."""
        vectors = np.empty_like(self.vectors)
        _invert(self.vectors, vectors)
        return MotionField(vectors, vectors)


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
