"""Motion-compensated prediction on canvases: six-tap interpolation and overlapped blocks."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import MARGIN, PEAK, aligned_zeros
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import Vec, load16, maximum, minimum, mul_high, prefetch, shorts16, store

TAPS = 6
_BEFORE = 2  # taps to the left of the sample


def interpolation_weights() -> Array:
    """Lanczos weights for each phase, (SUBPEL, TAPS), each row summing to one."""
    offsets = np.arange(TAPS) - _BEFORE - np.arange(SUBPEL)[:, None] / SUBPEL
    weights = np.sinc(offsets) * np.sinc(offsets / (TAPS // 2))
    return weights / weights.sum(axis=1, keepdims=True)


def _fixed_point_weights() -> Array:
    """As `_interpolate` uses them. The fourth tap's is too large for one, and takes the third's place too."""
    weights = interpolation_weights()[:, [0, 1, 3, 3, 4, 5]] * 65536 * np.array([1, -1, 0.5, -0.5, 1, -1])
    return np.clip(np.rint(weights), -32767, 32767).astype(np.int16)


def overlap_weights() -> Array:
    """How much each of the four surrounding block centres counts within a tile: (4, BLOCK, BLOCK)."""
    rising = np.sin(np.pi / 2 * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
    return np.array([np.outer(down, across) for down in (1 - rising, rising) for across in (1 - rising, rising)])


_WEIGHTS = _fixed_point_weights()
_OVERLAP = np.rint(overlap_weights() * 32767).astype(np.int16)


def new_scratch() -> Array:
    return aligned_zeros((BLOCK, 4 * BLOCK), np.int16)


@step
def _weights(phase: int) -> tuple[Vec, ...]:
    row = _WEIGHTS[phase]
    return shorts16(row[0]), shorts16(row[1]), shorts16(row[2]), shorts16(row[3]), shorts16(row[4]), shorts16(row[5])


@step
def _interpolate(a: Vec, b: Vec, c: Vec, d: Vec, e: Vec, f: Vec, weights: tuple[Vec, ...]) -> Vec:
    """A recursive filter multiplies any bias.

    So the taps weigh differences to `c`, which leaves flat areas exact. And since each product is rounded down, three
    are added and three subtracted.
    """
    added = mul_high(a - c, weights[0]) + mul_high(d - c, weights[2]) + mul_high(e - c, weights[4])
    return c + added - (mul_high(b - c, weights[1]) + mul_high(d - c, weights[3]) + mul_high(f - c, weights[5]))


@step
def _shifted_row(reference: Array, y: int, x: int, phase: int, weights: tuple[Vec, ...]) -> Vec:
    if not phase:
        return load16(reference, (y, x))
    a, b, c = load16(reference, (y, x - 2)), load16(reference, (y, x - 1)), load16(reference, (y, x))
    d, e, f = load16(reference, (y, x + 1)), load16(reference, (y, x + 2)), load16(reference, (y, x + 3))
    return _interpolate(a, b, c, d, e, f, weights)


@step
def subtract_tile(
    current: Array,
    reference: Array,
    y: int,
    x: int,
    rows: int,
    vector: tuple[int, int],
    out: Array,
    out_y: int,
    out_x: int,
) -> None:
    """`rows` rows of `current` at canvas position (y, x), less what lies `vector` sixteenths away in `reference`."""
    phase_y, phase_x = vector[0] & (SUBPEL - 1), vector[1] & (SUBPEL - 1)
    v, u = y + vector[0] // SUBPEL, x + vector[1] // SUBPEL
    across, down = _weights(phase_x), _weights(phase_y)
    lead = TAPS - 1 if phase_y else 0  # rows that must be read before the first result
    a = b = c = d = e = shorts16(0)
    for row in range(-lead, rows):
        f = _shifted_row(reference, v + row + (lead + 1) // 2, u, phase_x, across)
        if row >= 0:
            predicted = minimum(maximum(_interpolate(a, b, c, d, e, f, down) if phase_y else f, 0), PEAK)
            store(out, (out_y + row, out_x), load16(current, (y + row, x)) - predicted)
        a, b, c, d, e = b, c, d, e, f


@step
def _within(reference: Array, y: int, x: int, vector: tuple[int, int]) -> tuple[int, int]:
    """The vector, shortened where the whole tile at (y, x) and its taps would leave the canvas."""
    down = min(max(vector[0], (_BEFORE - y) * SUBPEL), (reference.shape[0] - BLOCK - TAPS - y) * SUBPEL)
    return down, min(max(vector[1], (_BEFORE - x) * SUBPEL), (reference.shape[1] - BLOCK - TAPS - x) * SUBPEL)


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
def _blend(corners: Array, line: int) -> Vec:
    """Start from the first corner's residual, and move toward each other one by its weight."""
    blended = first = load16(corners, (line, 0))
    for corner in range(1, 4):
        gap = load16(corners, (line, BLOCK * corner)) - first
        blended += (mul_high(gap << 2, load16(_OVERLAP, (corner, line, 0))) + 1) >> 1
    return blended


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
        y, first, last = MARGIN + tile_top, max(top - tile_top, 0), min(bottom - tile_top, BLOCK)
        for column in range(vectors.shape[1] + 1):
            x = MARGIN + BLOCK * column - half
            down, right, spread = _agreement(vectors, row, column)
            _fetch_ahead(reference, y + BLOCK + TAPS + down // SUBPEL, column)
            _fetch_ahead(current, y + BLOCK, column)
            _fetch_ahead(out, y + BLOCK, column)
            if spread <= tolerance:
                vector = _within(reference, y, x, (down, right))
                subtract_tile(current, reference, y + first, x, last - first, vector, out, y + first, x)
                continue
            for corner in range(4):
                vector = _within(reference, y, x, _corner_vector(vectors, row, column, corner))
                subtract_tile(current, reference, y + first, x, last - first, vector, scratch, first, BLOCK * corner)
            for line in range(first, last):
                store(out, (y + line, x), _blend(scratch, line))
