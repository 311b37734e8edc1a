"""What leads from one frame to another: a field of block vectors, and a change of exposure."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from codecfilt.core.arrays import Array

BLOCK = 16
SUBPEL = 16  # vectors count sixteenths of a pixel


def grid_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // BLOCK), -(-width // BLOCK)


@dataclass(frozen=True)
class MotionField:
    """Holds, for each 16 x 16 luma block, the offset to the same content in another frame."""

    #: int16 (rows, columns, 2): down and right, in sixteenths of a pixel.
    vectors: Array
    #: The vectors before refinement: those of the integer-pixel search, or the codec's own.
    raw: Array
    #: The share of blocks whose vector started from one of the codec's.
    codec_share: float = 0.0
    #: The mean absolute difference that the matches left, on smoothed luma. It follows the noise.
    error: float = 0.0
    #: A cache of fields derived from this one, such as its inverse or its version for chroma.
    derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[type, tuple[Array, Array, float, float]]:
        """Pickle it without what was derived, which another thread may be adding to."""
        return MotionField, (self.vectors, self.raw, self.codec_share, self.error)

    @functools.cached_property
    def median(self) -> Array:
        """Return the median vector of every second block."""
        ordered = np.sort(np.ascontiguousarray(self.vectors[::2, ::2].reshape(-1, 2).T))
        return ordered[:, ordered.shape[1] // 2].copy()

    @classmethod
    def still(cls, height: int, width: int) -> "MotionField":
        zeros = np.zeros((*grid_shape(height, width), 2), np.int16)
        return cls(zeros, zeros)


class Exposure(NamedTuple):
    """A pixel of the other frame shows here as `gain * pixel + offset`, in 8-bit levels."""

    gain: float = 1.0
    offset: float = 0.0

    def inverse(self) -> "Exposure":
        return Exposure(1 / self.gain, -self.offset / self.gain)
