"""From matches to a smooth sub-sample field.

Around a good vector, a block's squared error is close to a quadratic. A steep quadratic fixes the vector; a flat
one (sky, or along an edge) leaves it to the neighbours. A vector that fits no better than standing still, given
the noise, becomes zero.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import Vec, floats8, ints8, load16, pair_products, to_float, to_int16, total

# A quadratic is error(v) = v'Av - 2b'v + const, in units of the block's residual variance. These index its numbers.
_YY, _XX, _XY, _Y, _X = range(5)


class Smoothing(NamedTuple):
    #: The weight of each neighbour's vector against a block's own quadratic.
    pull: float
    #: A neighbour whose vector is this many samples away counts half: it may belong to another object.
    edge: float
    #: The least fall in error for which a block is taken to move.
    evidence: float
    sweeps: int


# Guides are smoothed, so their samples are not independent and their quadratics overstate what is known.
_ON_GUIDES = Smoothing(pull=50.0, edge=0.5, evidence=6.0, sweeps=3)
_ON_RESIDUAL = Smoothing(pull=70.0, edge=0.35, evidence=2.0, sweeps=3)
_ROUNDING_VARIANCE = 1 / 6  # of the difference of two 8-bit guides: the least that a residual can be taken for
# A difference between both neighbours is twice the slope, less what it misses of fine detail.
_CURVE = 1.4 / 4


def refine(current: Array, reference: Array, matches: Array) -> Array:
    """Sub-sample vectors for whole-sample `matches` between two guides."""
    quadratics = new_quadratics(matches)
    _fit_guide_quadratics(current, reference, matches, quadratics)
    return _settled(quadratics, matches.astype(np.float32), _ON_GUIDES)


def new_quadratics(vectors: Array) -> Array:
    return np.empty((*vectors.shape[:2], 5), np.float32)


def polished(quadratics: Array, vectors: Array) -> Array:
    """`vectors`, corrected by the quadratics that `fit_residual_quadratics` found around them."""
    return _settled(quadratics, vectors * np.float32(1 / SUBPEL), _ON_RESIDUAL)


def _settled(quadratics: Array, centres: Array, smoothing: Smoothing) -> Array:
    vectors = np.empty(centres.shape, np.int16)
    _settle(quadratics, centres, centres.copy(), vectors, *smoothing)
    return vectors


@step
def _store_quadratic(quadratic: Array, yy: float, xx: float, xy: float, y: float, x: float, variance: float) -> None:
    yy, xx, scale = max(yy, 0.0), max(xx, 0.0), 1 / variance
    limit = 0.95 * np.sqrt(yy * xx)  # keeps it convex
    quadratic[_YY], quadratic[_XX], quadratic[_XY] = yy * scale, xx * scale, min(max(xy, -limit), limit) * scale
    quadratic[_Y], quadratic[_X] = y * scale, x * scale


@step
def _slopes(guide: Array, y: int, x: int) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Samples; their differences with the next ones down and across; and those between both neighbours."""
    here, below, right = (
        to_int16(load16(guide, (y, x))),
        to_int16(load16(guide, (y + 1, x))),
        to_int16(load16(guide, (y, x + 1))),
    )
    above, left = to_int16(load16(guide, (y - 1, x))), to_int16(load16(guide, (y, x - 1)))
    return here, below - here, right - here, below - above, right - left


@kernel
def _fit_guide_quadratics(current: Array, reference: Array, matches: Array, quadratics: Array) -> None:
    """Curvatures multiply one picture's slope by the other's, so that their independent noise adds nothing.

    Every second row is enough on a smoothed picture.
    """
    for row in range(matches.shape[0]):
        for column in range(matches.shape[1]):
            y, x = MARGIN + BLOCK * row, MARGIN + BLOCK * column
            v, u = y + matches[row, column, 0], x + matches[row, column, 1]
            yy = xx = xy = slope_y = slope_x = squares = ints8(0)
            for line in range(0, BLOCK, 2):
                ours, theirs = _slopes(current, y + line, x), _slopes(reference, v + line, u)
                residual = ours[0] - theirs[0]
                yy += pair_products(ours[1], theirs[1])
                xx += pair_products(ours[2], theirs[2])
                xy += pair_products(ours[3], theirs[4])
                slope_y += pair_products(residual, ours[3] + theirs[3])
                slope_x += pair_products(residual, ours[4] + theirs[4])
                squares += pair_products(residual, residual)
            variance = total(squares) / BLOCK**2 + _ROUNDING_VARIANCE / 2
            sums = 1.0 * total(yy), 1.0 * total(xx), total(xy) / 4, total(slope_y) / 4, total(slope_x) / 4
            _store_quadratic(quadratics[row, column], sums[0], sums[1], sums[2], sums[3], sums[4], variance)


@step
def _prediction(current: Array, residual: Array, y: int, x: int) -> Vec:
    return load16(current, (y, x)) - load16(residual, (y, x))


@kernel
def fit_residual_quadratics(current: Array, residual: Array, quadratics: Array, top: int, bottom: int) -> None:
    """Bowls around the vectors that left `residual`, for the blocks that start in picture rows `top` to `bottom`.

    The prediction comes from a denoised frame, so its slopes can be trusted as those of a guide cannot.
    """
    for row in range(-(-top // BLOCK), -(-bottom // BLOCK)):
        for column in range(quadratics.shape[1]):
            x = MARGIN + BLOCK * column
            yy = xx = xy = slope_y = slope_x = squares = floats8(0)
            for y in range(MARGIN + BLOCK * row, MARGIN + BLOCK * row + BLOCK):
                down = _prediction(current, residual, y + 1, x) - _prediction(current, residual, y - 1, x)
                across = _prediction(current, residual, y, x + 1) - _prediction(current, residual, y, x - 1)
                error = load16(residual, (y, x))
                yy += to_float(pair_products(down, down))
                xx += to_float(pair_products(across, across))
                xy += to_float(pair_products(down, across))
                slope_y += to_float(pair_products(error, down))
                slope_x += to_float(pair_products(error, across))
                squares += to_float(pair_products(error, error))
            variance = total(squares) / BLOCK**2 + 1
            sums = total(yy) * _CURVE, total(xx) * _CURVE, total(xy) / 4, total(slope_y) / 2, total(slope_x) / 2
            _store_quadratic(quadratics[row, column], sums[0], sums[1], sums[2], sums[3], sums[4], variance)


@step
def _pull_of_neighbours(field: Array, row: int, column: int, pull: float, edge: float) -> tuple[float, float, float]:
    """Total weight and weighted sum of the four neighbours. One that moves differently counts for little."""
    weight = sum_y = sum_x = 0.0
    for step_y, step_x in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        y, x = np.uintp(row + step_y), np.uintp(column + step_x)
        if y < np.uintp(field.shape[0]) and x < np.uintp(field.shape[1]):
            gap_y, gap_x = field[y, x, 0] - field[row, column, 0], field[y, x, 1] - field[row, column, 1]
            share = pull * edge * edge / (edge * edge + gap_y * gap_y + gap_x * gap_x)
            weight += share
            sum_y += share * field[y, x, 0]
            sum_x += share * field[y, x, 1]
    return weight, sum_y, sum_x


@step
def _lowest_point(quadratic: Array, weight: float, pull_y: float, pull_x: float) -> tuple[float, float]:
    """The minimum of a quadratic with the neighbours' pull added, kept within the sample where it holds."""
    weight += 1  # a flat block without neighbours stays where it is
    yy, xx, xy, y, x = (
        quadratic[_YY] + weight,
        quadratic[_XX] + weight,
        quadratic[_XY],
        quadratic[_Y] + pull_y,
        quadratic[_X] + pull_x,
    )
    inverse = 1 / (yy * xx - xy * xy)
    return min(max((xx * y - xy * x) * inverse, -1.0), 1.0), min(max((yy * x - xy * y) * inverse, -1.0), 1.0)


@kernel
def _settle(
    quadratics: Array,
    centres: Array,
    field: Array,
    vectors: Array,
    pull: float,
    edge: float,
    evidence: float,
    sweeps: int,
) -> None:
    rows, columns = centres.shape[:2]
    for row in range(rows):
        for column in range(columns):
            down, right = _lowest_point(quadratics[row, column], pull, 0.0, 0.0)
            field[row, column, 0] += down
            field[row, column, 1] += right
    for sweep in range(2 * sweeps):  # a chequerboard, so that no block waits for the one before it
        for row in range(rows):
            for column in range((row + sweep) & 1, columns, 2):
                y, x = centres[row, column, 0], centres[row, column, 1]
                weight, sum_y, sum_x = _pull_of_neighbours(field, row, column, pull, edge)
                down, right = _lowest_point(quadratics[row, column], weight, sum_y - weight * y, sum_x - weight * x)
                field[row, column, 0], field[row, column, 1] = y + down, x + right
    for row in range(rows):
        for column in range(columns):
            quadratic, y, x = quadratics[row, column], field[row, column, 0], field[row, column, 1]
            fall = (quadratic[_YY] + pull) * y * y + (quadratic[_XX] + pull) * x * x + 2 * quadratic[_XY] * y * x
            scale = SUBPEL if fall > evidence else 0
            vectors[row, column, 0], vectors[row, column, 1] = np.rint(scale * y), np.rint(scale * x)
