"""The undecimated Haar transform of a canvas, a row of cells at a time: measure the bands, then take parts away.

Level l combines pixels 2**l apart into three detail bands (across, down, diagonal) and a low-pass picture for
the next level. Bands are numbered 3 * l + orientation; the last level's low-pass picture is the final band.
Bands are never stored: they are cheaper to work out again from the low-pass pictures than to read back.
Energies and shares are kept per cell of 4 x 4 pixels. Rows count from the top of the canvas, margin included.

A pass goes down the picture. For each `cell` of `turns`, it calls `measure`, sets the shares of that row of cells if
`needs_shares`, and calls `remove`. What lies between those steps is in rings of a few rows, which stay in the cache.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import MARGIN, aligned_zeros, in_range
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    WIDE,
    Vec,
    add_clamped,
    load_quarter,
    load_wide,
    mul_high,
    pair_products,
    pair_sums,
    prefetch,
    repeat4,
    ring_row,
    slide,
    store,
    to_float,
    wide_shorts,
)

CELL = 4
Q14_ONE = 1 << 14  # a share of 1, in fixed point
# A cell's energy is this many times the mean square of its orthonormal coefficients at level 0.
# Each further level divides it by four, because low-pass pictures are means.
ENERGY_GAIN = 4 * CELL * CELL

# Rows that matter above and below those of a pass: a cell in which shares must be known, a cell for the window
# around those, and a cell for the reach of up to three levels.
HALO = 3 * CELL

_Rows: TypeAlias = tuple[Array, Array, Array, Array]  # the four rows of pixels in a row of cells
_Four: TypeAlias = tuple[Vec, Vec, Vec, Vec]
_Pair: TypeAlias = tuple[Vec, Vec]


class Bands(NamedTuple):
    """Holds one thread's scratch arrays. All but `carry` are ring buffers, with one for each level or band."""

    lows: Array
    energy: Array
    #: What is to be removed of each band of each cell.
    share: Array
    removed: Array
    #: For each level, what a row of cells leaves for the next.
    carry: Array


class Subtraction(NamedTuple):
    """Says that `target` becomes `minuend` less something, from the row of cells `first` on.

    Each is a canvas or a ring.
    """

    minuend: Array
    target: Array
    first: int


def new_bands(width: int, levels: int, share_rows: int = 0, cell_rows: int = 0) -> Bands:
    """`share_rows` asks for that many rows of shares to be kept, and `cell_rows` for that many of all else."""
    cells = max(2 * levels, 3, cell_rows)  # each level runs a cell behind the one before it, both ways
    return Bands(
        aligned_zeros((max(levels - 1, 0), CELL * cells, width), np.int16),
        aligned_zeros((3 * levels + 1, cells, width // CELL), np.float32),
        aligned_zeros((3 * levels + 1, max(share_rows, cells), width // CELL), np.int16),
        aligned_zeros((CELL * (levels + 1), width), np.int16),
        aligned_zeros((levels, 2 * CELL * width), np.int16),
    )


@step
def cells_of(top: int, bottom: int) -> tuple[int, int]:
    """Return the rows of cells that hold picture rows `top` (a multiple of CELL) to `bottom`."""
    return (MARGIN + top) // CELL, -(-(MARGIN + bottom) // CELL)


@step
def turns(first: int, end: int, levels: int) -> range:
    """Return the turns for a pass over the rows of cells `first` to `end`."""
    return range(first - HALO // CELL - levels, end + levels - 1)


@step
def needs_shares(cell: int, first: int) -> bool:
    return cell >= first - 1


@step
def rows_read(cell: int, levels: int) -> int:
    """Return the row above which the turn `cell` reads the picture."""
    return CELL * (cell + levels + 1) + 1


@step
def finished(cell: int, levels: int) -> int:
    """Return the row of cells that the turn `cell` writes."""
    return cell - levels + 1


@step
def _rows(picture: Array, y: int) -> _Rows:
    return ring_row(picture, y), ring_row(picture, y + 1), ring_row(picture, y + 2), ring_row(picture, y + 3)


@step
def _tapped_rows(picture: Array, cell: int, spacing: int) -> tuple[_Rows, _Rows]:
    """Return the upper and the lower pixels of a row of cells."""
    y = CELL * cell - (spacing >> 1)
    return _rows(picture, y), _rows(picture, y + spacing)


@step
def _bands(upper: Array, lower: Array, x: int, spacing: int) -> _Four:
    """Return sums of four pixels around x: low-pass, across, down, diagonal."""
    x -= spacing >> 1
    a, b, c, d = (
        load_wide(upper, (x,)),
        load_wide(upper, (x + spacing,)),
        load_wide(lower, (x,)),
        load_wide(lower, (x + spacing,)),
    )
    upper_sum, upper_step, lower_sum, lower_step = a + b, a - b, c + d, c - d
    return upper_sum + lower_sum, upper_step + lower_step, upper_sum - lower_sum, upper_step - lower_step


@step
def _cell_bands(upper: _Rows, lower: _Rows, x: int, spacing: int) -> tuple[_Four, _Four, _Four, _Four]:
    """Return the bands of all four rows before any is stored, so that the compiler reuses common parts."""
    a, b = _bands(upper[0], lower[0], x, spacing), _bands(upper[1], lower[1], x, spacing)
    return a, b, _bands(upper[2], lower[2], x, spacing), _bands(upper[3], lower[3], x, spacing)


@step
def _quarter(value: Vec, y: int) -> Vec:
    """Return value / 4, with ties going up and down on alternate rows: a recursive filter multiplies any bias."""
    return add_clamped(value, 1 + (y & 1)) >> 2


@step
def _store_rows(rows: _Rows, x: int, values: _Four) -> None:
    store(rows[0], (x,), values[0])
    store(rows[1], (x,), values[1])
    store(rows[2], (x,), values[2])
    store(rows[3], (x,), values[3])


@step
def _load_rows(rows: _Rows, x: int) -> _Four:
    return load_wide(rows[0], (x,)), load_wide(rows[1], (x,)), load_wide(rows[2], (x,)), load_wide(rows[3], (x,))


@step
def _fetch(first: Array, x: int) -> None:
    """Ask for a run's worth of the CELL rows that begin with `first`, in memory order."""
    for offset in range(0, CELL * WIDE, 32):
        prefetch(first, (CELL * x + offset,))


@step
def _squares(band: Vec) -> Vec:
    return to_float(pair_products(band, band))


@step
def _energy(a: Vec, b: Vec, c: Vec, d: Vec) -> Vec:
    return pair_sums(_squares(a) + _squares(b) + _squares(c) + _squares(d))


@step
def _measure_level(
    picture: Array, cell: int, level: int, last: bool, low_pass: bool, bands: Bands, coming: Array
) -> None:
    upper, lower = _tapped_rows(picture, cell, 1 << level)
    energy, y = bands.energy[3 * level :], cell % bands.energy.shape[1]
    lows = upper if last else _rows(bands.lows[level], CELL * cell)
    for x in range(0, picture.shape[1], WIDE):
        a, b, c, d = _cell_bands(upper, lower, x, 1 << level)
        if not level:
            _fetch(coming, x)
        if not last:
            _store_rows(lows, x, (_quarter(a[0], 0), _quarter(b[0], 1), _quarter(c[0], 2), _quarter(d[0], 3)))
        elif low_pass:
            store(energy, (3, y, x >> 2), _energy(a[0], b[0], c[0], d[0]))
        store(energy, (0, y, x >> 2), _energy(a[1], b[1], c[1], d[1]))
        store(energy, (1, y, x >> 2), _energy(a[2], b[2], c[2], d[2]))
        store(energy, (2, y, x >> 2), _energy(a[3], b[3], c[3], d[3]))


@kernel
def measure(picture: Array, cell: int, levels: int, low_pass: bool, bands: Bands, coming: Array) -> None:
    """Complete the energies of the row of cells below `cell`. `levels` is 1, 2 or 3.

    This is mostly arithmetic, so the CELL rows that begin with `coming` are fetched from memory meanwhile.
    Each case is spelt out, here and in `remove`, so that the compiler makes it a loop of constants.
    """
    if levels == 1:
        _measure_level(picture, cell + 1, 0, True, low_pass, bands, coming)
        return
    _measure_level(picture, cell + levels, 0, False, low_pass, bands, coming)
    if levels == 2:
        _measure_level(bands.lows[0], cell + 1, 1, True, low_pass, bands, coming)
    else:
        _measure_level(bands.lows[0], cell + 2, 1, False, low_pass, bands, coming)
        _measure_level(bands.lows[1], cell + 1, 2, True, low_pass, bands, coming)


@step
def measure_all(picture: Array, first: int, end: int, bands: Bands) -> None:
    """Measure three levels of the rows of cells inside `first` to `end`, which must all fit into the rings."""
    for cell in range(first, end):
        _measure_level(picture, cell, 0, False, True, bands, picture[0])
    for cell in range(first, end):
        _measure_level(bands.lows[0], cell, 1, False, True, bands, picture[0])
    for cell in range(first + 1, end - 1):
        _measure_level(bands.lows[1], cell, 2, True, True, bands, picture[0])


@step
def _shares(share: Array, band: int, y: int, x: int) -> Vec:
    return repeat4(load_quarter(share, (band, y, x >> 2)))


@step
def _low_pass_part(a: Vec, b: Vec, c: Vec, d: Vec, share: Vec) -> _Four:
    """mul_high rounds down. That cancels in the detail bands; the low-pass band is given half a step first."""
    a, b, c, d = add_clamped(a, 2), add_clamped(b, 2), add_clamped(c, 2), add_clamped(d, 2)
    return mul_high(a, share), mul_high(b, share), mul_high(c, share), mul_high(d, share)


@step
def _upper_and_lower(smooth: Vec, bands: _Four, shares: tuple[Vec, Vec, Vec]) -> tuple[_Pair, _Pair]:
    """Return what a row of coefficients takes from its upper and its lower pixels, as a sum and a step across."""
    across, down, diagonal = mul_high(bands[1], shares[0]), mul_high(bands[2], shares[1]), mul_high(bands[3], shares[2])
    return (smooth + down, across + diagonal), (smooth - down, across - diagonal)


@step
def _exchange(carry: Array, x: int, row: int, lower: _Pair) -> _Pair:
    """Leave `lower` for the next row of cells, and take what the last one left."""
    at = 2 * (CELL * x + WIDE * row)
    left = load_wide(carry, (at,)), load_wide(carry, (at + WIDE,))
    store(carry, (at,), lower[0])
    store(carry, (at + WIDE,), lower[1])
    return left


@step
def _from_above(carry: Array, x: int, spacing: int, a: _Pair, b: _Pair, c: _Pair, d: _Pair) -> tuple[_Pair, ...]:
    """Return for each of four rows the lower part of the row that lies `spacing` above it."""
    if spacing == 1:
        return _exchange(carry, x, 0, d), a, b, c
    if spacing == 2:
        return _exchange(carry, x, 0, c), _exchange(carry, x, 1, d), a, b
    return _exchange(carry, x, 0, a), _exchange(carry, x, 1, b), _exchange(carry, x, 2, c), _exchange(carry, x, 3, d)


@step
def _gathered(upper: _Pair, lower: _Pair, right_before: Vec, row: int, spacing: int) -> _Pair:
    """Return the mean of the four estimates of each pixel, and the right-hand ones for the next run."""
    summed, step_across = upper[0] + lower[0], upper[1] + lower[1]
    right = summed - step_across
    return _quarter(add_clamped(summed + step_across, slide(right_before, right, spacing)), row), right


@step
def _remove_level(
    picture: Array, cell: int, level: int, last: bool, low_pass: bool, bands: Bands, into: Subtraction
) -> None:
    """Turn `removed` from what this level's low-pass picture loses into what its input loses; at level 0, subtract."""
    spacing, share, y = 1 << level, bands.share[3 * level :], cell % bands.share.shape[1]
    upper, lower = _tapped_rows(picture, cell, spacing)
    removed, minuend = _rows(bands.removed, CELL * cell), _rows(into.minuend, CELL * cell)
    target = _rows(bands.removed if level or cell < into.first else into.target, CELL * cell - (spacing >> 1))
    coming = ring_row(into.target, CELL * (cell + 1))
    right_p = right_q = right_r = right_s = zero = wide_shorts(0)
    for x in range(0, picture.shape[1], WIDE):
        a, b, c, d = _cell_bands(upper, lower, x, spacing)
        low = (zero, zero, zero, zero) if last else _load_rows(removed, x)
        if last and low_pass:
            low = _low_pass_part(a[0], b[0], c[0], d[0], _shares(share, 3, y, x))
        shares = _shares(share, 0, y, x), _shares(share, 1, y, x), _shares(share, 2, y, x)
        e, f = _upper_and_lower(low[0], a, shares), _upper_and_lower(low[1], b, shares)
        g, h = _upper_and_lower(low[2], c, shares), _upper_and_lower(low[3], d, shares)
        above = _from_above(bands.carry[level], x, spacing, e[1], f[1], g[1], h[1])
        p, right_p = _gathered(e[0], above[0], right_p, 0, spacing)
        q, right_q = _gathered(f[0], above[1], right_q, 1, spacing)
        r, right_r = _gathered(g[0], above[2], right_r, 2, spacing)
        s, right_s = _gathered(h[0], above[3], right_s, 3, spacing)
        if not level:
            _fetch(coming, x)
            whole = _load_rows(minuend, x)
            p, q, r, s = in_range(whole[0] - p), in_range(whole[1] - q), in_range(whole[2] - r), in_range(whole[3] - s)
        _store_rows(target, x - (spacing >> 1), (p, q, r, s))


@kernel
def remove(picture: Array, cell: int, levels: int, low_pass: bool, bands: Bands, into: Subtraction) -> None:
    """Rebuild the share of each band of `picture`, and subtract that. The shares are known down to row `cell`."""
    if levels == 1:
        _remove_level(picture, cell, 0, True, low_pass, bands, into)
        return
    if levels == 2:
        _remove_level(bands.lows[0], cell, 1, True, low_pass, bands, into)
    else:
        _remove_level(bands.lows[1], cell, 2, True, low_pass, bands, into)
        _remove_level(bands.lows[0], cell - 1, 1, False, low_pass, bands, into)
    _remove_level(picture, finished(cell, levels), 0, False, low_pass, bands, into)
