"""Motion-compensated prediction on canvases: six-tap interpolation and overlapped blocks."""

import numpy as np

from codecfilt.dsp.canvas import MARGIN, PEAK, aligned_zeros
from codecfilt.dsp.jit import kernel, routine, step
from codecfilt.dsp.simd import Vec, load16, maximum, minimum, mul_high, prefetch, shorts16, store
from codecfilt.frame import Array
from codecfilt.motion.field import BLOCK, SUBPEL

TAPS = 6
_BEFORE = 2  # taps to the left of the sample
_ROWS_PASS, _BASE, _BLEND, _CORNER = range(4)  # tiles of the scratch array


def interpolation_weights() -> Array:
    """Lanczos weights for each phase, (SUBPEL, TAPS), each row summing to one."""
    offsets = np.arange(TAPS) - _BEFORE - np.arange(SUBPEL)[:, None] / SUBPEL
    weights = np.sinc(offsets) * np.sinc(offsets / (TAPS // 2))
    return weights / weights.sum(axis=1, keepdims=True)


def _fixed_point_weights() -> Array:
    """The weights as `_interpolate` uses them: the large middle two halved to fit, and every second one negated."""
    weights = interpolation_weights() * 65536 * np.array([1, -1, 0.5, -0.5, 1, -1])
    return np.clip(np.rint(weights), -32767, 32767).astype(np.int16)


def overlap_weights() -> Array:
    """How much each of the four surrounding block centres counts within a tile: (4, BLOCK, BLOCK)."""
    rising = np.sin(np.pi / 2 * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
    return np.array([np.outer(down, across) for down in (1 - rising, rising) for across in (1 - rising, rising)])


_WEIGHTS = _fixed_point_weights()
_OVERLAP = np.rint(overlap_weights() * 32767).astype(np.int16)


def new_scratch() -> Array:
    return aligned_zeros((4, BLOCK + TAPS, BLOCK), np.int16)


@step
def _weights(phase: int) -> tuple[Vec, ...]:
    row = _WEIGHTS[phase]
    return shorts16(row[0]), shorts16(row[1]), shorts16(row[2]), shorts16(row[3]), shorts16(row[4]), shorts16(row[5])


@step
def _interpolate(picture: Array, y: int, x: int, down: int, across: int, weights: tuple[Vec, ...]) -> Vec:
    """Six taps from (y, x) in the direction (down, across).

    Each product is rounded down. Three are added and three subtracted, so that those errors cancel.
    """
    added = mul_high(load16(picture, (y, x)), weights[0])
    taken = mul_high(load16(picture, (y + down, x + across)), weights[1])
    added += mul_high(load16(picture, (y + 2 * down, x + 2 * across)) << 1, weights[2])
    taken += mul_high(load16(picture, (y + 3 * down, x + 3 * across)) << 1, weights[3])
    added += mul_high(load16(picture, (y + 4 * down, x + 4 * across)), weights[4])
    taken += mul_high(load16(picture, (y + 5 * down, x + 5 * across)), weights[5])
    return added - taken


@routine
def _predict_tile(reference: Array, y: int, x: int, down: int, right: int, rows_pass: Array, tile: Array) -> None:
    """The tile at canvas position (y, x), fetched from (down, right) sixteenths away."""
    phase_y, phase_x = down & (SUBPEL - 1), right & (SUBPEL - 1)
    y = min(max(y + down // SUBPEL, _BEFORE), reference.shape[0] - BLOCK - TAPS)
    x = min(max(x + right // SUBPEL, _BEFORE), reference.shape[1] - BLOCK - TAPS)
    source = reference
    if phase_x:
        first, rows = (y - _BEFORE, BLOCK + TAPS - 1) if phase_y else (y, BLOCK)
        weights = _weights(phase_x)
        for row in range(rows):
            store(rows_pass, (row, 0), _interpolate(reference, first + row, x - _BEFORE, 0, 1, weights))
        source, y, x = rows_pass, y - first, 0
    if phase_y:
        weights = _weights(phase_y)
        for row in range(BLOCK):
            store(tile, (row, 0), minimum(maximum(_interpolate(source, y - _BEFORE + row, x, 1, 0, weights), 0), PEAK))
    else:
        for row in range(BLOCK):
            store(tile, (row, 0), minimum(maximum(load16(source, (y + row, x)), 0), PEAK))


@step
def _corner_vector(vectors: Array, row: int, column: int, corner: int) -> tuple[int, int]:
    y = min(max(row - 1 + (corner >> 1), 0), vectors.shape[0] - 1)
    x = min(max(column - 1 + (corner & 1), 0), vectors.shape[1] - 1)
    return np.int64(vectors[y, x, 0]), np.int64(vectors[y, x, 1])  # type: ignore[return-value]


@step
def _agreement(vectors: Array, row: int, column: int) -> tuple[int, int, int]:
    """The mean of a tile's four vectors, and the largest difference among them."""
    a, b = _corner_vector(vectors, row, column, 0), _corner_vector(vectors, row, column, 1)
    c, d = _corner_vector(vectors, row, column, 2), _corner_vector(vectors, row, column, 3)
    spread_y = max(a[0], b[0], c[0], d[0]) - min(a[0], b[0], c[0], d[0])
    spread_x = max(a[1], b[1], c[1], d[1]) - min(a[1], b[1], c[1], d[1])
    return (a[0] + b[0] + c[0] + d[0] + 2) >> 2, (a[1] + b[1] + c[1] + d[1] + 2) >> 2, max(spread_y, spread_x)


@step
def _blend_corners(reference: Array, vectors: Array, row: int, column: int, y: int, x: int, scratch: Array) -> None:
    """Start from the first corner's prediction, and move toward each other one by its weight."""
    first = _corner_vector(vectors, row, column, 0)
    base, blend, other = scratch[_BASE], scratch[_BLEND], scratch[_CORNER]
    _predict_tile(reference, y, x, first[0], first[1], scratch[_ROWS_PASS], base)
    for line in range(BLOCK):
        store(blend, (line, 0), load16(base, (line, 0)))
    for corner in range(1, 4):
        vector = _corner_vector(vectors, row, column, corner)
        if vector[0] != first[0] or vector[1] != first[1]:
            _predict_tile(reference, y, x, vector[0], vector[1], scratch[_ROWS_PASS], other)
            for line in range(BLOCK):
                gap = load16(other, (line, 0)) - load16(base, (line, 0))
                doubled = mul_high(gap << 2, load16(_OVERLAP, (corner, line, 0)))
                store(blend, (line, 0), load16(blend, (line, 0)) + ((doubled + 1) >> 1))


@step
def _fetch_ahead(canvas: Array, y: int, column: int) -> None:
    """Ask for one tile's worth of the rows from y, in memory order. Hardware cannot foresee a walk by tiles."""
    for offset in range(0, BLOCK * BLOCK, 32):
        prefetch(canvas, (y, BLOCK * BLOCK * column + offset))


@kernel
def subtract_prediction(
    current: Array, reference: Array, vectors: Array, tolerance: int, top: int, bottom: int, scratch: Array, out: Array
) -> None:
    """`current` less the warped `reference`, for picture rows `top` to `bottom`.

    Tiles span the centres of four blocks. Where those agree within `tolerance` sixteenths, one prediction
    along their mean stands for all four.
    """
    half = BLOCK // 2
    for row in range((top + half) // BLOCK, (bottom - 1 + half) // BLOCK + 1):
        tile_top = BLOCK * row - half
        for column in range(vectors.shape[1] + 1):
            y, x = MARGIN + tile_top, MARGIN + BLOCK * column - half
            down, right, spread = _agreement(vectors, row, column)
            _fetch_ahead(reference, y + BLOCK + TAPS + down // SUBPEL, column)
            _fetch_ahead(current, y + BLOCK, column)
            _fetch_ahead(out, y + BLOCK, column)
            if spread <= tolerance:
                _predict_tile(reference, y, x, down, right, scratch[_ROWS_PASS], scratch[_BLEND])
            else:
                _blend_corners(reference, vectors, row, column, y, x, scratch)
            for line in range(max(top - tile_top, 0), min(bottom - tile_top, BLOCK)):
                store(out, (y + line, x), load16(current, (y + line, x)) - load16(scratch, (_BLEND, line, 0)))
