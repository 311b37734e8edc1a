"""A second spatial pass: Wiener filtering of overlapped cosine blocks, guided by the wavelet result.

Cosines hold fine, regular texture in fewer coefficients than Haar wavelets do.
"""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp import dct
from codecfilt.dsp.canvas import MARGIN, PEAK, aligned_zeros
from codecfilt.dsp.haar import CELL, WHOLE
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import Vec, floats8, load8, maximum, minimum, store, to_float, to_int16, total
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN, LocalNoise

SIDE = 8
# Blocks are a cell apart both ways, and every second row of them is shifted by half a cell.
# Block edges are the least reliable part of an estimate.
_TAPER = np.sin(np.pi * (np.arange(SIDE) + 1.5) / (SIDE + 3))
WINDOW = np.outer(_TAPER, _TAPER).astype(np.float32)


def _haar_band(across: int, down: int) -> int:
    """The band of a three-level Haar transform in which a cosine's frequency lies."""
    if not across and not down:
        return 9
    level = 3 - max(across, down).bit_length()
    half = SIDE >> level + 1
    return 3 * level + (2 if min(across, down) >= half else 0 if across >= half else 1)


BAND_OF = np.array([[_haar_band(across, down) for down in range(SIDE)] for across in range(SIDE)])
_IN_BAND = (np.arange(10).reshape(-1, 1, 1) == BAND_OF).astype(np.float32)
_BUT_MEAN = np.array([0, 1, 1, 1, 1, 1, 1, 1], np.float32)
_KEEP_MEAN = np.array([1e8, 0, 0, 0, 0, 0, 0, 0], np.float32)  # as a pilot, it gives a block's mean a weight of one


def new_scratch(width: int) -> Array:
    """Rings of rows for the weighted sums and the weights."""
    return aligned_zeros((2, SIDE, width), np.float32)


@step
def _block(canvas: Array, y: int, x: int) -> dct.Block:
    return (
        to_float(load8(canvas, (y, x))), to_float(load8(canvas, (y + 1, x))),
        to_float(load8(canvas, (y + 2, x))), to_float(load8(canvas, (y + 3, x))),
        to_float(load8(canvas, (y + 4, x))), to_float(load8(canvas, (y + 5, x))),
        to_float(load8(canvas, (y + 6, x))), to_float(load8(canvas, (y + 7, x))),
    )  # fmt: skip


@step
def _row_noise(
    variances: Array, local: LocalNoise, band_noise: Array, y: int, x: int, across: int, bands: tuple[int, ...]
) -> Vec:
    """For each coefficient of frequency `across`, which lie in `bands`: the noise variance left in cell (y, x)."""
    noise, row, column = floats8(0), np.uintp(local.rows[y]), np.uintp(x)
    for band in bands:
        scale = local.scales[np.uintp(min(band, len(local.scales) - 1)), row, column]
        left = np.float32(variances[band, np.uintp(y), column] + 1) * band_noise[band] / scale
        noise += load8(_IN_BAND, (band, across, 0)) * left
    return noise * (1 / WHOLE)


@step
def _shrunk(value: Vec, pilot: Vec, noise: Vec, gain: Vec) -> tuple[Vec, Vec]:
    """The coefficients after Wiener weights, and the noise variance that those let through."""
    weight = pilot * pilot / (pilot * pilot + noise)
    return value * weight * gain, weight * weight * noise


@step
def _block_noise(variances: Array, local: LocalNoise, band_noise: Array, y: int, x: int) -> tuple[Vec, ...]:
    """From the cell at (y, x), for frequencies 0, 1, 2 to 3, and 4 to 7 across."""
    return (
        _row_noise(variances, local, band_noise, y, x, 0, (9, 7, 4, 1)),
        _row_noise(variances, local, band_noise, y, x, 1, (6, 8, 4, 1)),
        _row_noise(variances, local, band_noise, y, x, 2, (3, 5, 1)),
        _row_noise(variances, local, band_noise, y, x, 4, (0, 2)),
    )


@step
def _filter_block(
    samples: Array, pilot: Array, y: int, x: int, noise: tuple[Vec, ...], restored: float, scratch: Array
) -> None:
    first, second, middle, upper = noise
    v, p = dct.forward(_block(samples, y, x)), dct.forward(_block(pilot, y, x))
    gain = floats8(1 + restored)
    a = _shrunk(v[0], p[0] + load8(_KEEP_MEAN, (0,)), first, load8(_BUT_MEAN, (0,)) * restored + 1)
    b, c, d = _shrunk(v[1], p[1], second, gain), _shrunk(v[2], p[2], middle, gain), _shrunk(v[3], p[3], middle, gain)
    e, f = _shrunk(v[4], p[4], upper, gain), _shrunk(v[5], p[5], upper, gain)
    g, h = _shrunk(v[6], p[6], upper, gain), _shrunk(v[7], p[7], upper, gain)
    rows = dct.inverse((a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0]))
    trust = np.float32(1) / total(a[1] + b[1] + c[1] + d[1] + e[1] + f[1] + g[1] + h[1])
    for row in range(SIDE):
        ring, weight = (y + row) & (SIDE - 1), load8(WINDOW, (row, 0)) * trust
        store(scratch, (0, ring, x), load8(scratch, (0, ring, x)) + rows[row] * weight)
        store(scratch, (1, ring, x), load8(scratch, (1, ring, x)) + weight)


@step
def _emit_row(y: int, scratch: Array, out: Array, out_y: int) -> None:
    ring = y & (SIDE - 1)
    for x in range(MARGIN, out.shape[1] - MARGIN, SIDE):
        mean = load8(scratch, (0, ring, x)) / load8(scratch, (1, ring, x))
        store(out, (out_y, x), to_int16(minimum(maximum(mean + 0.5, 0), PEAK)))


@kernel
def filter_rows(
    samples: Array,
    pilot: Array,
    variances: Array,
    local: LocalNoise,
    cell_rows: int,
    band_noise: Array,
    restored: float,
    scratch: Array,
    out: Array,
    top: int,
    bottom: int,
) -> None:
    """Picture rows `top` (a multiple of CELL) to `bottom` of the result, into `out` from its row 0.

    `band_noise` is each band's noise variance on the canvas's scale; `variances` say how much of it is left.
    The share `restored` is added to what is kept of each block, but for its mean.
    """
    scratch[:] = 0
    for y in range(MARGIN + top - CELL, MARGIN + bottom, CELL):
        cell_y = min(max((y + SIDE // 2) // CELL, CELL_MARGIN), CELL_MARGIN + cell_rows - 1)
        for x in range(MARGIN - CELL - (y & CELL) // 2, samples.shape[1] - MARGIN, CELL):
            noise = _block_noise(variances, local, band_noise, cell_y, (x + SIDE // 2) // CELL)
            _filter_block(samples, pilot, y, x, noise, restored, scratch)
        for done in range(y, y + CELL):
            if MARGIN + top <= done < MARGIN + bottom:
                _emit_row(done, scratch, out, done - MARGIN - top)
            for x in range(0, samples.shape[1], SIDE):
                store(scratch, (0, done & (SIDE - 1), x), floats8(0))
                store(scratch, (1, done & (SIDE - 1), x), floats8(0))
