"""The motion-field filter and the temporal filter of Jovanov, Pižurica et al. (2009), equations 1 to 4."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.motion import compensate, resample
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.common import Filtered, each_plane, noise_of

_NOISE_MAD = 2 / math.sqrt(math.pi)  # the mean absolute difference of two frames of unit Gaussian noise
_CHANCE = 3 * math.sqrt(2 - _NOISE_MAD**2) / BLOCK  # three standard errors of `_NOISE_MAD` over one block
_ONE_PREDICTION = 2  # vectors within this many sixteenths share a prediction


def block_differences(current: Array, previous: Array) -> Array:
    """Apply equation 1: the mean absolute difference of each block with the same place in the frame before."""
    rows, columns = (np.arange(0, size, BLOCK) for size in current.shape)
    sums = np.add.reduceat(np.add.reduceat(np.abs(current - previous), columns, 1), rows, 0)
    return sums / np.outer(np.diff(rows, append=current.shape[0]), np.diff(columns, append=current.shape[1]))


def moving_blocks(differences: Array, gamma: float, floor: float) -> Array:
    """Apply equation 2, on what the differences hold above `floor`."""
    excess = np.maximum(differences - floor, 0)
    return (excess >= gamma * excess.mean()) & (excess > 0)


def shared_with_neighbours(vectors: Array) -> Array:
    """Return True where half the eight neighbours or more move the same way. A spurious vector stands alone."""
    around = sliding_window_view(np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "edge"), (3, 3), axis=(0, 1))
    return (np.abs(around - vectors[..., None, None]).max(axis=2) <= SUBPEL).sum(axis=(2, 3)) > 4


def current_weight(error: Array, weight: Array) -> Array:
    """Apply equations 3 and 4: the weight of the current frame, divided by the sum of both so that brightness stays."""
    unreliability = np.minimum(np.abs(error) / 255, 1)
    current = weight * (1 + unreliability)
    return current / (current + (1 - weight) * (1 - unreliability))


@dataclass(frozen=True)
class McRecursive:
    """Light, even noise where speed matters: a recursive filter along the motion, with fixed weights.

    Follow it with fuzzy-shrink for the paper's whole method.
    """

    alpha: float = option(0.45, "weight of the current frame in still blocks", 0.01, 1)
    beta: float = option(0.85, "weight of the current frame in moving blocks", 0.01, 1)
    gamma: float = option(0.45, "blocks that change less than this times the mean are still", 0, 10)
    refine: bool = option(True, "zero the vectors of still blocks")
    spare: bool = option(True, "but keep those that their neighbours share; false is the rule as printed")
    floor: bool = option(True, "take the noise's own part off each block's change first; false is the rule as printed")

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        planes: list[_Plane] = []
        previous = None
        for frame in frames:
            planes = planes or [_Plane(plane.shape) for plane in frame.planes]
            luma = frame.levels(0)
            field, weights = self._refined(frame, luma, previous)
            previous = luma
            yield each_plane(frame, context, lambda frame, index: planes[index].filter(frame, index, field, weights))  # noqa: B023

    def _refined(self, frame: AnalysedFrame, luma: Array, previous: Array | None) -> tuple[MotionField | None, Array]:
        """Return the field, and each block's weight."""
        field = frame.motion
        if field is None or previous is None:
            return None, np.ones(())
        if self.refine:
            floor = (_NOISE_MAD + _CHANCE) * noise_of(frame, 0).sigma if self.floor else 0
            moving = moving_blocks(block_differences(luma, previous), self.gamma, floor)
            kept = moving | shared_with_neighbours(field.vectors) if self.spare else moving
            field = replace(field, vectors=field.vectors * kept[..., None])
        else:
            moving = np.abs(field.vectors).max(axis=2) > 0
        return field, np.where(moving, np.float32(self.beta), np.float32(self.alpha))


class _Plane:
    def __init__(self, size: tuple[int, ...]) -> None:
        self._size = size
        self._past, self._predicted = canvas.new_canvas(*size), canvas.new_canvas(*size)
        self._inside = np.s_[MARGIN : MARGIN + size[0], MARGIN : MARGIN + size[1]]
        self._scratch = compensate.new_scratch()
        self._variance = 1.0

    def filter(self, frame: AnalysedFrame, index: int, field: MotionField | None, block_weights: Array) -> Filtered:
        (height, width), (down, across) = self._size, frame.subsampling(index)
        result = frame.levels(index)
        if field is None or not noise_of(frame, index).sigma:
            self._variance = 1.0
        else:
            vectors = resample.for_plane(field, (down, across))
            compensate.predict(self._past, vectors, _ONE_PREDICTION, self._scratch, self._predicted)
            error = result - self._predicted[self._inside].clip(0, canvas.PEAK) * np.float32(1 / LEVEL)
            weight = current_weight(
                error, block_weights.repeat(BLOCK >> down, 0).repeat(BLOCK >> across, 1)[:height, :width]
            )
            result -= (1 - weight) * error
            sample = weight[::4, ::4]
            self._variance = float(np.mean(sample**2 + (1 - sample) ** 2 * self._variance))
        self._past[self._inside] = np.clip(np.rint(result * LEVEL), 0, canvas.PEAK)
        canvas.mirror_margins(self._past, height, width, 0, height)
        return result, self._variance
