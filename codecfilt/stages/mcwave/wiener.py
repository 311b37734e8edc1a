"""A second spatial pass: Wiener filtering of overlapped cosine blocks, guided by the wavelet result.

Cosines hold fine, regular texture in fewer coefficients than Haar wavelets do.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BANDS
from codecfilt.dsp import dct
from codecfilt.dsp.canvas import MARGIN, aligned_zeros, in_range
from codecfilt.dsp.haar import CELL, Q14_ONE
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    floats8,
    floats16,
    load4,
    load8,
    load16,
    prefetch,
    ring_row,
    store,
    to_float,
    to_int16,
    total,
    transposed,
)
from codecfilt.stages.mcwave.local_noise import LocalNoise

SIDE = 8
# The weight of each row and column of a block, lower at its edges, where an estimate is least reliable. Blocks are a
# cell apart both ways, and every second row of them is shifted by half a cell.
TAPER = np.sin(np.pi * (np.arange(SIDE) + 1.5) / (SIDE + 3)).astype(np.float32)


def _haar_band(across: int, down: int) -> int:
    """Return the band of a three-level Haar transform in which a cosine's frequency lies."""
    if not across and not down:
        return 9
    level = 3 - max(across, down).bit_length()
    half = SIDE >> level + 1
    return 3 * level + (2 if min(across, down) >= half else 0 if across >= half else 1)


BAND_OF = np.array([[_haar_band(across, down) for down in range(SIDE)] for across in range(SIDE)])
_IN_BAND = (np.arange(BANDS).reshape(-1, 1, 1) == BAND_OF).astype(np.float32)
_BUT_MEAN = np.array([0, 1, 1, 1, 1, 1, 1, 1], np.float32)
# Added to the pilot's DC coefficient, so that the Wiener weight of a block's mean is 1.
_KEEP_MEAN = np.array([1e8, 0, 0, 0, 0, 0, 0, 0], np.float32)


class NoiseLeft(NamedTuple):
    #: `bands` has each band's noise variance in canvas units, `local` its spread over the picture, and `variances` the
    #: share of it that the temporal filter left.
    bands: Array
    local: LocalNoise
    variances: Array


class Scratch(NamedTuple):
    """Holds scratch for one row of blocks.

    Its blocks share their columns, so each is transformed downward once, and back once.
    """

    #: For each column, its eight coefficients: of the estimate, of the pilot, and the weighted sum of the results.
    estimate: Array
    pilot: Array
    summed: Array
    #: The sum of those weights for each column.
    weights: Array
    #: The noise variance left in each band of each cell.
    noise: Array
    #: Rings of rows: the weighted sums of all rows of blocks, and their weights.
    rows: Array
    row_weights: Array


def new_scratch(width: int) -> Scratch:
    shapes = *[(width, SIDE)] * 3, (width,), (BANDS, width // CELL), (SIDE, width), (SIDE, width)
    return Scratch(*(aligned_zeros(shape, np.float32) for shape in shapes))


@step
def _columns(coefficients: Array, x: int) -> dct.Block:
    at = SIDE * x
    return (
        load8(coefficients, (0, at)), load8(coefficients, (0, at + 8)),
        load8(coefficients, (0, at + 16)), load8(coefficients, (0, at + 24)),
        load8(coefficients, (0, at + 32)), load8(coefficients, (0, at + 40)),
        load8(coefficients, (0, at + 48)), load8(coefficients, (0, at + 56)),
    )  # fmt: skip


@step
def _transform_columns(canvas: Array, y: int, coefficients: Array) -> None:
    for x in range(MARGIN - SIDE, canvas.shape[1] - MARGIN + SIDE, SIDE):
        columns = transposed(dct.forward(dct.load_block(canvas, y, x)))
        prefetch(canvas, (y + SIDE, CELL * x))
        for column in range(SIDE):
            store(coefficients, (0, SIDE * (x + column)), columns[column])


@step
def _fill_noise(left: NoiseLeft, cell_y: int, noise: Array) -> None:
    for band in range(BANDS):
        scale = left.local.scales[min(band, len(left.local.scales) - 1), left.local.rows[cell_y]]
        variances, unit = left.variances[band, cell_y], left.bands[band] / Q14_ONE
        for x in range(0, noise.shape[1], 8):
            store(noise, (band, x), (to_float(load8(variances, (x,))) + 1) * unit / load8(scale, (x,)))


@step
def _row_noise(noise: Array, cell: int, across: int, bands: tuple[int, ...]) -> Vec:
    """Return the noise variance of the eight coefficients with horizontal frequency `across`, which lie in `bands`."""
    summed = floats8(-0.0)  # the compiler drops an addition to -0.0, but not one to 0.0
    for band in bands:
        summed += load8(_IN_BAND, (band, across, 0)) * noise[band, np.uintp(cell)]
    return summed


@step
def _shrunk(value: Vec, pilot: Vec, noise: Vec, gain: Vec) -> tuple[Vec, Vec]:
    """Return the coefficients after Wiener weights, and the noise variance that those let through."""
    weight = pilot * pilot / (pilot * pilot + noise)
    return value * weight * gain, weight * weight * noise


@step
def _filter_block(x: int, restored: float, scratch: Scratch) -> None:
    noise, cell, gain = scratch.noise, (x + SIDE // 2) // CELL, floats8(1 + restored)
    first, second = _row_noise(noise, cell, 0, (9, 7, 4, 1)), _row_noise(noise, cell, 1, (6, 8, 4, 1))
    middle, upper = _row_noise(noise, cell, 2, (3, 5, 1)), _row_noise(noise, cell, 4, (0, 2))
    v, p = dct.forward(_columns(scratch.estimate, x)), dct.forward(_columns(scratch.pilot, x))
    a = _shrunk(v[0], p[0] + load8(_KEEP_MEAN, (0,)), first, load8(_BUT_MEAN, (0,)) * restored + 1)
    b, c, d = _shrunk(v[1], p[1], second, gain), _shrunk(v[2], p[2], middle, gain), _shrunk(v[3], p[3], middle, gain)
    e, f = _shrunk(v[4], p[4], upper, gain), _shrunk(v[5], p[5], upper, gain)
    g, h = _shrunk(v[6], p[6], upper, gain), _shrunk(v[7], p[7], upper, gain)
    columns = dct.inverse((a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0]))
    trust = np.float32(1) / total(a[1] + b[1] + c[1] + d[1] + e[1] + f[1] + g[1] + h[1])
    for column in range(SIDE):
        at = 0, SIDE * (x + column)
        store(scratch.summed, at, load8(scratch.summed, at) + columns[column] * (floats8(trust) * TAPER[column]))
    for half in range(0, SIDE, CELL):  # a load that straddled the last block's store would stall
        weights = load4(scratch.weights, (x + half,)) + load4(TAPER, (half,)) * trust
        store(scratch.weights, (x + half,), weights)


@step
def _add_to_rows(y: int, scratch: Scratch) -> None:
    for x in range(MARGIN, scratch.weights.size - MARGIN, SIDE):
        rows, weight = dct.inverse(transposed(_columns(scratch.summed, x))), load8(scratch.weights, (x,))
        for row in range(SIDE):
            at = (y + row) & (SIDE - 1), x
            store(scratch.rows, at, load8(scratch.rows, at) + rows[row] * TAPER[row])
            store(scratch.row_weights, at, load8(scratch.row_weights, at) + weight * TAPER[row])


@step
def take_row(y: int, scratch: Scratch, row: Array) -> None:
    """Write finished row y from the ring buffers into `row`, and clear its place in them."""
    sums, weights = ring_row(scratch.rows, y), ring_row(scratch.row_weights, y)
    for x in range(MARGIN, row.size - MARGIN, 16):
        store(row, (x,), to_int16(in_range(load16(sums, (x,)) / load16(weights, (x,)) + 0.5)))
        store(sums, (x,), floats16(0))
        store(weights, (x,), floats16(0))


@kernel
def filter_blocks(
    estimate: Array, pilot: Array, y: int, cell_y: int, left: NoiseLeft, restored: float, scratch: Scratch
) -> None:
    """Filter the row of blocks at canvas row y, and add it to the ring buffers. `cell_y` is its row in the noise maps.

    The AC coefficients are amplified by the share `restored`.
    """
    _transform_columns(estimate, y, scratch.estimate)
    _transform_columns(pilot, y, scratch.pilot)
    _fill_noise(left, cell_y, scratch.noise)
    scratch.summed[:], scratch.weights[:] = 0, 0
    for x in range(MARGIN - CELL - (y & CELL) // 2, estimate.shape[1] - MARGIN, CELL):
        _filter_block(x, restored, scratch)
    _add_to_rows(y, scratch)
