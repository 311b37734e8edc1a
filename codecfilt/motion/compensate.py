"""Motion-compensated prediction on canvases: six-tap interpolation and overlapped blocks.

Tiles span the centres of four blocks, so row r of tiles starts half a block above row r of blocks.
Interpolation overshoots at edges: `canvas.in_range` makes pixels of a prediction.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import MARGIN, aligned_zeros
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, load16, mul_round, prefetch, shorts16, store

TAPS = 6
_BEFORE = 2  # taps to the left of the pixel
_HALF = BLOCK // 2
_ONE = 1 << 15  # a weight of 1 in the fixed point of `mul_round`
# Scratch is rows of BLOCK pixels: a tile for each corner, then one filtered across, with the rows that its taps need.
_FILTERED = 4 * BLOCK * BLOCK

_Vector: TypeAlias = tuple[int, int]  # down and right, in sixteenths of a pixel


class Place(NamedTuple):
    """Says where a tile goes: its rows lie `pitch` apart."""

    line: Array
    start: int
    pitch: int


def interpolation_weights() -> Array:
    """Return Lanczos weights for each phase, (SUBPEL, TAPS), each row summing to one."""
    offsets = np.arange(TAPS) - _BEFORE - np.arange(SUBPEL)[:, None] / SUBPEL
    weights = np.sinc(offsets) * np.sinc(offsets / (TAPS // 2))
    return weights / weights.sum(axis=1, keepdims=True)


def _fixed_point_weights() -> Array:
    """Return the weights in Q15. Each row sums to exactly one, since a recursive filter would multiply any bias.

    A weight of one does not fit into int16, so phase 0 is done as a copy.
    """
    steps = np.rint(np.cumsum(interpolation_weights(), axis=1) * _ONE)
    return np.diff(steps, prepend=0).astype(np.int32).astype(np.int16)


def overlap_weights() -> Array:
    """Return how much each of the four surrounding block centres counts within a tile: (4, BLOCK, BLOCK)."""
    rising = np.sin(np.pi / 2 * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
    return np.array([np.outer(down, across) for down in (1 - rising, rising) for across in (1 - rising, rising)])


_WEIGHTS = _fixed_point_weights()
_OVERLAP = np.rint(overlap_weights() * _ONE).astype(np.int16)


def new_tile_rows(count: int, width: int) -> Array:
    """Return room for this many rows of tiles of a canvas, laid out so that no tile's row straddles two cache lines."""
    return aligned_zeros((_HALF + count * BLOCK * width,), np.int16)[_HALF:].reshape(-1, width)


def new_scratch(rows: int = BLOCK) -> Array:
    """Return scratch for tiles of up to this many rows."""
    return aligned_zeros((_FILTERED + BLOCK * (rows + TAPS),), np.int16)


@step
def _weights(phase: int) -> tuple[Vec, ...]:
    row = _WEIGHTS[phase]
    return shorts16(row[0]), shorts16(row[1]), shorts16(row[2]), shorts16(row[3]), shorts16(row[4]), shorts16(row[5])


@step
def _interpolated(line: Array, at: int, spacing: int, weights: tuple[Vec, ...]) -> Vec:
    """Interpolate from the taps that start at `at`."""
    a, b = mul_round(load16(line, (at,)), weights[0]), mul_round(load16(line, (at + spacing,)), weights[1])
    c, d = (
        mul_round(load16(line, (at + 2 * spacing,)), weights[2]),
        mul_round(load16(line, (at + 3 * spacing,)), weights[3]),
    )
    e, f = (
        mul_round(load16(line, (at + 4 * spacing,)), weights[4]),
        mul_round(load16(line, (at + 5 * spacing,)), weights[5]),
    )
    return a + b + (c + d) + (e + f)


@step
def _shift_across(reference: Array, y: int, x: int, rows: int, phase: int, out: Place) -> None:
    weights, top, width = _weights(phase), reference[np.uintp(y)], reference.shape[1]
    if phase:
        for row in range(rows):
            store(out.line, (out.start + out.pitch * row,), _interpolated(top, width * row + x - _BEFORE, 1, weights))
    else:
        for row in range(rows):
            store(out.line, (out.start + out.pitch * row,), load16(top, (width * row + x,)))


@kernel
def predict_tile(reference: Array, y: int, x: int, rows: int, vector: _Vector, scratch: Array, out: Place) -> None:
    """Predict what lies `vector` away from canvas position (y, x)."""
    phase_y, phase_x = vector[0] & (SUBPEL - 1), vector[1] & (SUBPEL - 1)
    v, u = y + vector[0] // SUBPEL, x + vector[1] // SUBPEL
    if not phase_y:
        _shift_across(reference, v, u, rows, phase_x, out)
        return
    _shift_across(reference, v - _BEFORE, u, rows + TAPS - 1, phase_x, Place(scratch, _FILTERED, BLOCK))
    weights = _weights(phase_y)
    for row in range(rows):
        store(out.line, (out.start + out.pitch * row,), _interpolated(scratch, _FILTERED + BLOCK * row, BLOCK, weights))


@step
def _within(reference: Array, y: int, x: int, vector: _Vector) -> _Vector:
    """Return the vector, shortened where the whole tile at (y, x) and its taps would leave the canvas."""
    down = min(max(vector[0], (_BEFORE - y) * SUBPEL), (reference.shape[0] - BLOCK - TAPS - y) * SUBPEL)
    return down, min(max(vector[1], (_BEFORE - x) * SUBPEL), (reference.shape[1] - BLOCK - TAPS - x) * SUBPEL)


@step
def _vector(vectors: Array, row: int, column: int) -> _Vector:
    """Return the vector of the nearest block that there is."""
    y, x = np.uintp(min(max(row, 0), vectors.shape[0] - 1)), np.uintp(min(max(column, 0), vectors.shape[1] - 1))
    return np.int64(vectors[y, x, 0]), np.int64(vectors[y, x, 1])  # type: ignore[return-value]


@step
def _mean(a: _Vector, b: _Vector, c: _Vector, d: _Vector) -> _Vector:
    return (a[0] + b[0] + c[0] + d[0] + 2) >> 2, (a[1] + b[1] + c[1] + d[1] + 2) >> 2


@step
def _spread(a: _Vector, b: _Vector, c: _Vector, d: _Vector) -> int:
    down = max(a[0], b[0], c[0], d[0]) - min(a[0], b[0], c[0], d[0])
    return max(down, max(a[1], b[1], c[1], d[1]) - min(a[1], b[1], c[1], d[1]))


@step
def _predict_corner(reference: Array, y: int, x: int, corners: tuple[_Vector, ...], corner: int, scratch: Array) -> int:
    """Returns where its tile starts in `scratch`, which is that of an earlier corner with the same vector."""
    for earlier in range(corner):
        if corners[earlier] == corners[corner]:
            return BLOCK * BLOCK * earlier
    out = Place(scratch, BLOCK * BLOCK * corner, BLOCK)
    predict_tile(reference, y, x, BLOCK, _within(reference, y, x, corners[corner]), scratch, out)
    return out.start


@step
def _pull(scratch: Array, start: int, corner: int, line: int, first: Vec) -> Vec:
    return mul_round(load16(scratch, (start + BLOCK * line,)) - first, load16(_OVERLAP, (corner, line, 0)))


@step
def _blend_tile(reference: Array, y: int, x: int, corners: tuple[_Vector, ...], scratch: Array, out: Array) -> None:
    """Start from the first corner's prediction, and move toward each other one by its weight."""
    _predict_corner(reference, y, x, corners, 0, scratch)
    b, c = _predict_corner(reference, y, x, corners, 1, scratch), _predict_corner(reference, y, x, corners, 2, scratch)
    d = _predict_corner(reference, y, x, corners, 3, scratch)
    for line in range(BLOCK):
        first = load16(scratch, (BLOCK * line,))
        moved = (
            _pull(scratch, b, 1, line, first) + _pull(scratch, c, 2, line, first) + _pull(scratch, d, 3, line, first)
        )
        store(out, (line, x), first + moved)


@step
def _fetch_ahead(canvas: Array, y: int, column: int) -> None:
    """Ask for one tile's worth of the rows from y, in memory order. Hardware cannot foresee a walk by tiles."""
    for offset in range(0, BLOCK * BLOCK, 32):
        prefetch(canvas, (y, BLOCK * BLOCK * column + offset))


@step
def tile_top(row: int) -> int:
    """Return where a row of tiles starts on the canvas."""
    return MARGIN + BLOCK * row - _HALF


@step
def tile_row(y: int) -> int:
    """Return the row of tiles that holds canvas row y."""
    return (y - MARGIN + _HALF) // BLOCK


@kernel
def predict_tiles(reference: Array, vectors: Array, tolerance: int, row: int, scratch: Array, out: Array) -> None:
    """Predict a row of tiles of the warped `reference`, into the first BLOCK rows of `out`.

    Where a tile's four vectors agree within `tolerance` sixteenths, one prediction along their mean stands for all.
    """
    y = tile_top(row)
    b, d = _vector(vectors, row - 1, 0), _vector(vectors, row, 0)
    for column in range(vectors.shape[1] + 1):
        a, b, c, d = b, _vector(vectors, row - 1, column), d, _vector(vectors, row, column)
        x, mean = MARGIN + BLOCK * column - _HALF, _mean(a, b, c, d)
        _fetch_ahead(reference, y + BLOCK + TAPS + mean[0] // SUBPEL, column)
        if _spread(a, b, c, d) > tolerance:
            _blend_tile(reference, y, x, (a, b, c, d), scratch, out)
        else:
            predict_tile(
                reference, y, x, BLOCK, _within(reference, y, x, mean), scratch, Place(out[0], x, out.shape[1])
            )


@kernel
def predict(reference: Array, vectors: Array, tolerance: int, scratch: Array, out: Array) -> None:
    """Predict the whole picture, into a canvas."""
    for row in range(vectors.shape[0] + 1):
        predict_tiles(reference, vectors, tolerance, row, scratch, out[tile_top(row) :])
