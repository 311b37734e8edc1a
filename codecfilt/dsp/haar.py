"""The undecimated Haar transform of a strip of a canvas, as two steps: measure the bands, then take parts away.

Level l combines samples 2**l apart into three detail bands (across, down, diagonal) and a low-pass picture for
the next level. Bands are numbered 3 * l + orientation; the last level's low-pass picture is the final band.
Bands are never stored: they are cheaper to work out again from the low-pass pictures than to read back.
Energies and shares are kept per cell of 4 x 4 samples.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import MARGIN, PEAK, aligned_zeros
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import (
    Vec,
    add_clamped,
    floats8,
    load4,
    load16,
    maximum,
    minimum,
    mul_high,
    pair_products,
    pair_sums,
    repeat4,
    shorts16,
    store,
    to_float,
)

CELL = 4
WHOLE = 1 << 14  # a share of 1, in fixed point
# A cell's energy is this many times the mean square of its orthonormal coefficients at level 0.
# Each further level divides it by four, because low-pass pictures are means.
ENERGY_GAIN = 4 * CELL * CELL

# Rows that are measured above and below a strip: a cell in which shares must be known, a cell for the window
# around those, and a cell for the reach of up to three levels.
HALO = 3 * CELL


class Bands(NamedTuple):
    """One thread's scratch for a strip. Row 0 of each array lies HALO rows above the strip."""

    lows: Array
    energy: Array
    #: What is to be removed of each band of each cell.
    share: Array
    removed: Array
    carry: Array


class Subtraction(NamedTuple):
    """`target` becomes `minuend` less something. Its row `first` is scratch row 0; it may be `minuend` or `removed`."""

    minuend: Array
    target: Array
    first: int


def new_bands(rows: int, width: int, levels: int) -> Bands:
    rows += 2 * HALO + 2 * CELL  # coarse levels read a few rows too far on both sides, to no effect
    cells = (3 * levels + 1, rows // CELL, width // CELL)
    return Bands(
        aligned_zeros((levels - 1, rows, width), np.int16, rows_before=CELL),
        aligned_zeros(cells, np.float32),
        aligned_zeros(cells, np.int16),
        aligned_zeros((rows, width), np.int16),
        aligned_zeros((2 * CELL, 2 * width), np.int16),
    )


@step
def _bands(picture: Array, y: int, x: int, spacing: int) -> tuple[Vec, Vec, Vec, Vec]:
    """Sums of four samples around (y, x): low-pass, across, down, diagonal."""
    y, x = y - (spacing >> 1), x - (spacing >> 1)
    a, b = load16(picture, (y, x)), load16(picture, (y, x + spacing))
    c, d = load16(picture, (y + spacing, x)), load16(picture, (y + spacing, x + spacing))
    upper_sum, upper_step, lower_sum, lower_step = a + b, a - b, c + d, c - d
    return upper_sum + lower_sum, upper_step + lower_step, upper_sum - lower_sum, upper_step - lower_step


@step
def _quarter(value: Vec, y: int) -> Vec:
    """value / 4, with ties going up and down on alternate rows: a recursive filter multiplies any bias."""
    return add_clamped(value, 1 + (y & 1)) >> 2


@step
def _squares(band: Vec) -> Vec:
    return to_float(pair_products(band, band))


@step
def _measure_level(picture: Array, first: int, rows: int, level: int, last: bool, lows: Array, energy: Array) -> None:
    for cell_y in range(rows // CELL):
        for x in range(0, picture.shape[1], 16):
            low_energy = across_energy = down_energy = diagonal_energy = floats8(-0.0)  # adding to -0 costs nothing
            for row in range(CELL):
                smooth, across, down, diagonal = _bands(picture, first + CELL * cell_y + row, x, 1 << level)
                across_energy += _squares(across)
                down_energy += _squares(down)
                diagonal_energy += _squares(diagonal)
                if last:
                    low_energy += _squares(smooth)
                else:
                    store(lows, (level, CELL * cell_y + row, x), _quarter(smooth, row))
            store(energy, (3 * level, cell_y, x >> 2), pair_sums(across_energy))
            store(energy, (3 * level + 1, cell_y, x >> 2), pair_sums(down_energy))
            store(energy, (3 * level + 2, cell_y, x >> 2), pair_sums(diagonal_energy))
            if last:
                store(energy, (3 * level + 3, cell_y, x >> 2), pair_sums(low_energy))


@kernel
def measure_bands(canvas: Array, first: int, rows: int, levels: int, lows: Array, energy: Array) -> None:
    """Fill `lows` and `energy` for `rows` canvas rows from row `first`. `levels` is 1, 2 or 3."""
    for level in range(levels - 1):
        _measure_level(lows[level - 1] if level else canvas, 0 if level else first, rows, level, False, lows, energy)
    level = levels - 1
    _measure_level(lows[level - 1] if level else canvas, 0 if level else first, rows, level, True, lows, energy)


@step
def cells_to(top: int, bottom: int) -> int:
    """The row of a strip's cells at which it ends."""
    return -(-(HALO + bottom - top) // CELL)


@step
def measure_strip(canvas: Array, top: int, bottom: int, levels: int, bands: Bands) -> None:
    """For picture rows `top` (a multiple of CELL) to `bottom`."""
    measure_bands(canvas, MARGIN + top - HALO, cells_to(top, bottom) * CELL + HALO, levels, bands.lows, bands.energy)


@step
def _shares(share: Array, band: int, y: int, x: int) -> Vec:
    return repeat4(load4(share, (band, y >> 2, x >> 2)))


@step
def _spread_cells(
    picture: Array, first: int, y: int, level: int, last: bool, share: Array, removed: Array, carry: Array
) -> None:
    """Give the removed part of each coefficient in the four rows from y back to its four samples.

    The upper two complete rows, which go to the first four rows of `carry`: left samples in its left half, right
    ones in its right half. The lower two wait for their turn, below those if that comes with the next cells.
    """
    spacing, width = 1 << level, picture.shape[1]
    for x in range(0, width, 16):
        across_share, down_share = _shares(share, 3 * level, y, x), _shares(share, 3 * level + 1, y, x)
        diagonal_share, low_share = _shares(share, 3 * level + 2, y, x), _shares(share, 3 * level + 3, y, x)
        older = newer = (shorts16(0), shorts16(0))
        for row in range(CELL):
            smooth, across, down, diagonal = _bands(picture, first + y + row, x, spacing)
            # mul_high rounds down. That cancels in the detail bands; the low-pass band is given half a step first.
            smooth = mul_high(add_clamped(smooth, 2), low_share) if last else load16(removed, (y + row, x))
            across, down = mul_high(across, across_share), mul_high(down, down_share)
            diagonal = mul_high(diagonal, diagonal_share)
            left, right, left_step, right_step = smooth + across, smooth - across, down + diagonal, down - diagonal
            if row < spacing:
                above = load16(carry, (CELL + row, x)), load16(carry, (CELL + row, width + x))
            else:
                above = newer if spacing == 1 else older
            store(carry, (row, x), left + left_step + above[0])
            store(carry, (row, width + x), right + right_step + above[1])
            older, newer = newer, (left - left_step, right - right_step)
            if row + spacing >= CELL:
                store(carry, (row + spacing, x), newer[0])
                store(carry, (row + spacing, width + x), newer[1])


@step
def _gather(carry: Array, row: int, x: int, level: int) -> Vec:
    """The mean of the four estimates that `_spread_cells` left for the samples at x."""
    before = (1 << level) >> 1
    left = load16(carry, (row, x + before))
    right = load16(carry, (row, (carry.shape[1] >> 1) + x + before - (1 << level)))
    return _quarter(add_clamped(left, right), row)


@step
def _spread(picture: Array, first: int, y: int, level: int, last: bool, bands: Bands) -> None:
    """Lets the compiler make a loop without branches for each case."""
    if last:
        _spread_cells(picture, first, y, level, True, bands.share, bands.removed, bands.carry)
    else:
        _spread_cells(picture, first, y, level, False, bands.share, bands.removed, bands.carry)


@step
def _rebuild_low(end: int, level: int, last: bool, bands: Bands) -> None:
    """Turn `removed` from what this level's low-pass picture loses into what its input loses."""
    for y in range(HALO - CELL, end + CELL, CELL):
        _spread(bands.lows[level - 1], 0, y, level, last, bands)
        for row in range(CELL):
            for x in range(0, bands.removed.shape[1], 16):
                store(bands.removed, (y + row - (1 << level >> 1), x), _gather(bands.carry, row, x, level))


@kernel
def remove_shares(canvas: Array, top: int, bottom: int, levels: int, bands: Bands, into: Subtraction) -> None:
    """After `measure_strip`, rebuild the share of each band of `canvas`, and subtract that."""
    first, end = MARGIN + top - HALO, HALO + bottom - top
    if levels > 2:
        _rebuild_low(end, 2, True, bands)
    if levels > 1:
        _rebuild_low(end, 1, levels == 2, bands)
    for y in range(HALO - CELL, end, CELL):
        _spread(canvas, first, y, 0, levels == 1, bands)
        for row in range(min(CELL, end - y) if y >= HALO else 0):
            for x in range(0, canvas.shape[1], 16):
                result = load16(into.minuend, (first + y + row, x)) - _gather(bands.carry, row, x, 0)
                store(into.target, (into.first + y + row, x), minimum(maximum(result, 0), PEAK))
