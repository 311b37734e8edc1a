"""Quantiser offsets for B-frames: coarser where the references predict them well.

x264 gives flat blocks a finer quantiser in every frame. In a B-frame between denoised references that buys little: such
a block is all but copied from them. So each tile's offset follows the error that its worst block is likely to have. The
constants were chosen on real encodes, to improve both the mean error and that of the worst blocks.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK
from codecfilt.core.target import Target
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, floats8, ints8, maximum, pair_products, shorts16, store, to_float, total
from codecfilt.steering.costs import USUAL_VARIANCE
from codecfilt.steering.residuals import UNIT, row_of

_TILES = 100  # about this many; FFmpeg takes offsets as a list of rectangles
# The offsets, in steps of H.264's quantiser, of the tiles with the most error and of those with far less.
FINEST, COARSEST = -0.5, 5.0
_WORST_SHARE = 0.1  # this share of the tiles gets `FINEST`
_OCTAVES = 2.5  # a tile gets `COARSEST` if its squared error is this many octaves below theirs
# A block's squared error follows its variance by the first of these powers. Where it changes by less than that error
# between its neighbours in time, the error also follows the change by the second.
_VARIANCE_POWER, _CHANGE_POWER = 0.5, 0.3
_ERROR_FLOOR = 0.02  # in squared 8-bit levels
# A block has a spot, such as a snowflake, if the squared change of some 2 x 2 pixels exceeds its mean squared change by
# the first factor, and the encoder's usual squared error by the second.
_SPOT_OVER_BLOCK, _SPOT_OVER_ERROR = 11, 12
_SPOTTED_SHARE = 0.1  # a tile in which this share of the blocks has a spot gets `FINEST`, so that the spots survive


class BlockStatistics(NamedTuple):
    """Holds a value for each complete block of luma, in squared 8-bit levels."""

    variance: Array
    #: The mean square of its difference from the mean of the frames before and after it.
    change: Array
    #: The greatest square of that difference, after averaging 2 x 2 pixels.
    peak: Array


def block_statistics(before: Frame, frame: Frame, after: Frame) -> BlockStatistics:
    shape = frame.planes[0].shape[0] // BLOCK, frame.planes[0].shape[1] // BLOCK
    found = BlockStatistics(*np.empty((3, *shape), np.float32))
    _measure(before.planes[0], frame.planes[0], after.planes[0], frame.depth, np.empty(8, np.float32), found)
    return found


def tile_offsets(blocks: BlockStatistics, usual_error: float) -> Array:
    """Return a row for each tile: its top, bottom, left and right in pixels, and its offset.

    `usual_error` is the encoder's usual squared error, in 8-bit levels.
    """
    side = max((blocks.variance.size / _TILES) ** 0.5, 1)
    ys, xs = (
        np.linspace(0, count, max(round(count / side), 1) + 1).round().astype(int) for count in blocks.variance.shape
    )

    def by_tile(reduce: np.ufunc, values: Array) -> Array:
        return reduce.reduceat(reduce.reduceat(values, ys[:-1], 0), xs[:-1], 1)

    error = usual_error * ((blocks.variance + 1) / USUAL_VARIANCE) ** _VARIANCE_POWER
    error *= (blocks.change / (blocks.change + error)) ** _CHANGE_POWER
    octaves = np.log2(by_tile(np.maximum, error) + _ERROR_FLOOR)
    worst = np.sort(octaves, axis=None)[int((1 - _WORST_SHARE) * (octaves.size - 1))]
    has_spot = blocks.peak > np.maximum(_SPOT_OVER_BLOCK * blocks.change, _SPOT_OVER_ERROR * usual_error)
    spotted = by_tile(np.add, has_spot.astype(np.float32)) / np.outer(np.diff(ys), np.diff(xs))
    coarseness = np.clip((worst - octaves) / _OCTAVES, 0, 1) * np.clip(1 - spotted / _SPOTTED_SHARE, 0, 1)
    tiles = np.empty((*octaves.shape, 5), np.float32)
    tiles[..., 0], tiles[..., 1], tiles[..., 2], tiles[..., 3] = ys[:-1, None], ys[1:, None], xs[:-1], xs[1:]
    tiles[..., :4] *= BLOCK
    tiles[..., 4] = FINEST + (COARSEST - FINEST) * coarseness
    return tiles.reshape(-1, 5)


def with_offsets(frames: Iterator[Frame], target: Target) -> Iterator[Frame]:
    """Yield frames that have their types, one frame late, and each B-frame with its `props.quantiser_offsets`."""
    before, usual_error = None, target.quantisation_error**2
    for frame, after in itertools.pairwise(itertools.chain(frames, [None])):
        assert frame
        if before and after and frame.props.frame_type == "B":
            offsets = tile_offsets(block_statistics(before, frame, after), usual_error)
            frame = replace(frame, props=replace(frame.props, quantiser_offsets=offsets))
        yield frame
        before = frame


@step
def _greatest(values: Vec, lanes: Array) -> float:
    store(lanes, (0,), values)
    return max(lanes[0], lanes[1], lanes[2], lanes[3], lanes[4], lanes[5], lanes[6], lanes[7])  # type: ignore[no-any-return]


@kernel
def _measure(before: Array, luma: Array, after: Array, depth: int, lanes: Array, found: BlockStatistics) -> None:
    unit = 1 / (BLOCK * UNIT) ** 2
    for row, column in np.ndindex(found.variance.shape[0], found.variance.shape[1]):
        x, sums, squares, changes, peak = BLOCK * column, ints8(0), ints8(0), ints8(0), floats8(0)
        for y in range(BLOCK * row, BLOCK * (row + 1), 2):
            upper, lower = row_of(luma, depth, y, x), row_of(luma, depth, y + 1, x)
            first = upper - ((row_of(before, depth, y, x) + row_of(after, depth, y, x)) >> 1)
            second = lower - ((row_of(before, depth, y + 1, x) + row_of(after, depth, y + 1, x)) >> 1)
            sums += pair_products(upper + lower, shorts16(1))
            squares += pair_products(upper, upper) + pair_products(lower, lower)
            changes += pair_products(first, first) + pair_products(second, second)
            quads = to_float(pair_products(first + second, shorts16(1)))
            peak = maximum(peak, quads * quads)
        mean = total(sums) / BLOCK
        found.variance[row, column] = max((total(squares) - mean * mean) * unit, 0.0)
        found.change[row, column] = total(changes) * unit
        found.peak[row, column] = _greatest(peak, lanes) / (4 * UNIT) ** 2
