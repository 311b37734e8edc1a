"""Thresholding of 8 x 8 cosine blocks at many shifts, as in Nosratinia's method and FFmpeg's spp filter.

Quantisation noise is sparse only on the codec's own grid, and the picture is sparse on every grid.
"""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp import canvas, dct, samples
from codecfilt.dsp.canvas import LEVEL, MARGIN, in_range
from codecfilt.dsp.samples import Samples
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    floats8,
    floats16,
    load8,
    load16,
    maximum,
    minimum,
    store,
    to_int16,
    total,
    transposed,
)

SIDE = 8
#: Each row's blocks lie half a block apart, and start this many pixels further right than the last row's. That spreads
#: the sixteen shifts evenly.
STAGGER = 3
_MEAN_ONLY = np.array([1, 0, 0, 0, 0, 0, 0, 0], np.float32)


def thresholded(plane: Array, depth: int, thresholds: Array) -> Array:
    """Return the filtered plane. `thresholds` are in 8-bit levels, for tiles that share the plane evenly."""
    source, filled, result = samples.samples_of(plane, depth), canvas.new_canvas(*plane.shape), np.empty_like(plane)
    samples.fill_canvas(source, filled)
    rings, row = canvas.aligned_zeros((2, SIDE, filled.shape[1]), np.float32), np.empty_like(filled[0])
    scales = (1 / np.square(LEVEL * np.maximum(thresholds, 1e-2))).astype(np.float32)
    _filter(filled, scales, rings, row, source, samples.samples_of(result, depth))
    return result


@step
def _gain(coefficients: Vec, scale: np.float32) -> Vec:
    """Return a steep ramp around the threshold. A hard step would make coefficients near it flicker."""
    return minimum(maximum(coefficients * coefficients * scale - 0.5, 0), 1)


@step
def _add_block(picture: Array, y: int, x: int, scale: np.float32, rings: Array) -> None:
    c = dct.forward(transposed(dct.forward(dct.load_block(picture, y, x))))
    g = (
        maximum(_gain(c[0], scale), load8(_MEAN_ONLY, (0,))), _gain(c[1], scale), _gain(c[2], scale),
        _gain(c[3], scale), _gain(c[4], scale), _gain(c[5], scale), _gain(c[6], scale), _gain(c[7], scale),
    )  # fmt: skip
    kept = (c[0] * g[0], c[1] * g[1], c[2] * g[2], c[3] * g[3], c[4] * g[4], c[5] * g[5], c[6] * g[6], c[7] * g[7])
    rows = dct.inverse(transposed(dct.inverse(kept)))
    # A block that keeps few coefficients lets little noise through, and so counts more.
    weight = floats8(np.float32(1) / total(g[0] + g[1] + g[2] + g[3] + g[4] + g[5] + g[6] + g[7]))
    for row in range(SIDE):
        line = (y + row) & (SIDE - 1)
        store(rings, (0, line, x), load8(rings, (0, line, x)) + rows[row] * weight)
        store(rings, (1, line, x), load8(rings, (1, line, x)) + weight)


@step
def _take_row(rings: Array, line: int, row: Array) -> None:
    for x in range(MARGIN, row.size - MARGIN, 16):
        mean = load16(rings, (0, line, x)) / maximum(load16(rings, (1, line, x)), 1e-6)
        store(row, (x,), to_int16(in_range(mean + 0.5)))
    for x in range(0, row.size, 16):
        store(rings, (0, line, x), floats16(0))
        store(rings, (1, line, x), floats16(0))


@kernel
def _filter(picture: Array, scales: Array, rings: Array, row: Array, source: Samples, target: Samples) -> None:
    """`rings` hold the weighted sums and the weights of the eight rows that are under way."""
    (rows, columns), height, width = scales.shape, source.height, source.width
    for y in range(1 - SIDE, height):
        by_tile = scales[min(max(y + SIDE // 2, 0), height - 1) * rows // height]
        for x in range((STAGGER * y & SIDE - 1) - SIDE, width, SIDE // 2):
            tile = int(min(max(x + SIDE // 2, 0), width - 1) * (columns / width))
            _add_block(picture, MARGIN + y, MARGIN + x, by_tile[tile], rings)
        _take_row(rings, y & (SIDE - 1), row)
        if y >= 0:
            samples.write_row(row, y, source, target)
