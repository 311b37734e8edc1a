"""The pictures that motion is matched on: 8-bit luma, smoothed against noise, at several sizes."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import MARGIN, RUN, aligned_zeros, mirror_margins, new_canvas
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    as_int16,
    join,
    load32,
    maximum,
    minimum,
    pair_products,
    prefetch,
    shift_right_unsigned,
    shorts16,
    store,
    to_int16,
    to_uint8,
)

# The search starts at the first pyramid level that is at most this many pixels wide, so its range grows with the
# picture.
_COARSEST_WIDTH = 256
_CELL_LEVEL = 2  # the pyramid level at which one pixel is a 4 x 4 cell
_ROWS_AHEAD = 6  # rows are prefetched this far ahead


class Guide:
    """Holds a pyramid of uint8 canvases. It is filled again for each frame, from level `finest` (0 or 1) up."""

    def __init__(self, height: int, width: int, finest: int = 0) -> None:
        self._finest = finest
        self.sizes = [(height, width)]
        while len(self.sizes) <= _CELL_LEVEL or max(self.sizes[-1]) > _COARSEST_WIDTH:
            self.sizes.append((-(-self.sizes[-1][0] // 2), -(-self.sizes[-1][1] // 2)))
        self.levels = [new_canvas(*size, np.uint8) for size in self.sizes]
        self._column_sums = aligned_zeros((width + 2 * RUN,), np.int16)

    def fill(self, luma: Array, depth: int) -> None:
        for level in range(self._finest, len(self.levels)):
            canvas, (height, width) = self.levels[level], self.sizes[level]
            if level > self._finest:
                _halve(self.levels[level - 1], height, width, canvas)
            elif level:
                _smooth_and_halve(luma, depth, self._column_sums, canvas)
            else:
                _smooth(luma, depth, self._column_sums, canvas)

    def brightness(self) -> Array:
        height, width = self.sizes[_CELL_LEVEL]
        return self.levels[_CELL_LEVEL][MARGIN : MARGIN + height, MARGIN : MARGIN + width].copy()


@step
def _eight_bits(luma: Array, y: int, x: int, drop: int) -> Vec:
    return shift_right_unsigned(to_int16(load32(luma, (y, x))), drop)


@step
def _sum_columns(luma: Array, depth: int, rows: tuple[int, int, int, int], middle_weight: int, sums: Array) -> None:
    """Add four rows up in 8-bit levels, the middle two with a weight. `sums` repeats the columns at each end."""
    height, width = luma.shape
    a, b, c, d = max(rows[0], 0), rows[1], min(rows[2], height - 1), min(rows[3], height - 1)
    drop = 0 if luma.itemsize == 1 else depth - 8
    for x in range(0, width if width >= RUN else 0, RUN):
        x = min(x, width - RUN)  # the last run overlaps the one before, since a plane has no margin
        prefetch(luma, (d + _ROWS_AHEAD, x))
        outer = _eight_bits(luma, a, x, drop) + _eight_bits(luma, d, x, drop)
        store(sums, (RUN + x,), outer + (_eight_bits(luma, b, x, drop) + _eight_bits(luma, c, x, drop)) * middle_weight)
    for x in range(width if width < RUN else 0):
        middle = (luma[b, x] >> drop) + (luma[c, x] >> drop)
        sums[RUN + x] = (luma[a, x] >> drop) + (luma[d, x] >> drop) + middle * middle_weight
    sums[RUN - 1], sums[RUN + width], sums[RUN + width + 1] = sums[RUN], sums[RUN + width - 1], sums[RUN + width - 1]


@step
def _across(sums: Array, x: int) -> Vec:
    return load32(sums, (RUN + x - 1,)) + (load32(sums, (RUN + x,)) << 1) + load32(sums, (RUN + x + 1,))


@step
def _bytes(values: Vec) -> Vec:
    return to_uint8(minimum(maximum(values, 0), 255))


@kernel
def _smooth(luma: Array, depth: int, sums: Array, canvas: Array) -> None:
    """Apply a 3 x 3 binomial filter: it leaves 3/8 of white noise, and makes the match error smooth enough to fit."""
    height, width = luma.shape
    for y in range(height):
        _sum_columns(luma, depth, (y - 1, y, y, y + 1), 1, sums)
        for x in range(0, width, RUN):
            prefetch(canvas, (MARGIN + y + _ROWS_AHEAD, MARGIN + x))
            store(canvas, (MARGIN + y, MARGIN + x), _bytes((_across(sums, x) + 8) >> 4))
    mirror_margins(canvas, height, width, 0, height)


@kernel
def _smooth_and_halve(luma: Array, depth: int, sums: Array, canvas: Array) -> None:
    """Apply a 4 x 4 binomial filter at every second pixel."""
    height, width = (luma.shape[0] + 1) >> 1, (luma.shape[1] + 1) >> 1
    for y in range(height):
        _sum_columns(luma, depth, (2 * y - 1, 2 * y, 2 * y + 1, 2 * y + 2), 3, sums)
        for x in range(0, luma.shape[1], RUN):
            prefetch(luma, (2 * y + 1 + _ROWS_AHEAD, x))
            weighted = to_int16(pair_products(_across(sums, x), join(shorts16(1), shorts16(1))))
            store(canvas, (MARGIN + y, MARGIN + (x >> 1)), _bytes((weighted + 32) >> 6))
    mirror_margins(canvas, height, width, 0, height)


@step
def _pair_sums(source: Array, y: int, x: int) -> Vec:
    """Return the pair sums of 32 pixels, each pair read as one number."""
    pairs = as_int16(load32(source, (y, x)))
    return shift_right_unsigned(pairs, 8) + (pairs & 255)


@kernel
def _halve(source: Array, height: int, width: int, canvas: Array) -> None:
    for y in range(height):
        for x in range(0, width, 16):
            top, left = MARGIN + 2 * y, MARGIN + 2 * x
            summed = _pair_sums(source, top, left) + _pair_sums(source, top + 1, left)
            store(canvas, (MARGIN + y, MARGIN + x), to_uint8((summed + 2) >> 2))
    mirror_margins(canvas, height, width, 0, height)
