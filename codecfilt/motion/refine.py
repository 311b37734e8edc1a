"""From matches to a smooth sub-pixel field.

Around a good vector, a block's squared error is close to a quadratic. A steep quadratic fixes the vector; a flat
one (sky, or along an edge) leaves it to the neighbours. A vector that fits no better than standing still, given
the noise, becomes zero.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import MARGIN
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    floats8,
    floats16,
    ints8,
    load16,
    maximum,
    minimum,
    pair_products,
    store,
    to_float,
    to_int16,
    total,
)
from codecfilt.motion.search import fetch_ahead

# A quadratic is error(v) = v'Av - 2b'v + const, in units of the block's residual variance. These index its numbers.
_YY, _XX, _XY, _Y, _X = range(5)


class Smoothing(NamedTuple):
    #: The weight of each neighbour's vector against a block's own quadratic.
    pull: float
    #: A neighbour whose vector is this many pixels away counts half: it may belong to another object.
    edge: float
    #: The least fall in error for which a block is taken to move.
    evidence: float
    sweeps: int


# Guides are smoothed, so their pixels are not independent and their quadratics overstate what is known.
_ON_GUIDES = Smoothing(pull=50.0, edge=0.5, evidence=6.0, sweeps=3)
_ON_RESIDUAL = Smoothing(pull=70.0, edge=0.35, evidence=2.0, sweeps=3)
# The variance that rounding gives the difference of two 8-bit guides. No residual is taken to have less.
_ROUNDING_VARIANCE = 1 / 6
# Scales squared central differences to curvature. Such a difference is twice the gradient, hence the 4; the 1.4 makes
# up for the fine detail that it misses.
_CURVE = 1.4 / 4
_RUN = 16  # this many blocks are settled at once, one in each lane
_FAR_OFF = 1e12  # The vector of blocks outside the picture. It is so large that they get no weight as neighbours.
_CHEQUERS = (np.arange(_RUN + 1) % 2 == 0).astype(np.float32)


def refine(current: Array, reference: Array, matches: Array) -> Array:
    """Return sub-pixel vectors for whole-pixel `matches` between two guides."""
    quadratics = new_quadratics(matches)
    _fit_guide_quadratics(current, reference, matches, quadratics)
    return _settled(quadratics, matches, 1.0, _ON_GUIDES)


def new_quadratics(vectors: Array) -> Array:
    """Return an array that has, for each row of blocks, a row for each number, in whole runs."""
    return np.zeros((len(vectors), 5, -(-vectors.shape[1] // _RUN) * _RUN), np.float32)


def polished(quadratics: Array, vectors: Array) -> Array:
    """Return `vectors`, corrected by the quadratics that `fit_prediction_quadratics` found around them."""
    return _settled(quadratics, vectors, 1 / SUBPEL, _ON_RESIDUAL)


def _settled(quadratics: Array, centres: Array, unit: float, smoothing: Smoothing) -> Array:
    """`centres`, which count pixels of this `unit`, are what the quadratics lie around."""
    vectors, (rows, _, width) = np.empty_like(centres), quadratics.shape
    fields = np.full((3, 2, rows + 2, width + 2), _FAR_OFF, np.float32)
    _settle(quadratics, centres, unit, smoothing, fields, vectors)
    return vectors


@step
def _store_quadratic(
    row: Array, column: int, yy: float, xx: float, xy: float, y: float, x: float, variance: float
) -> None:
    yy, xx, scale = max(yy, 0.0), max(xx, 0.0), 1 / variance
    limit, at = 0.95 * np.sqrt(yy * xx), np.uintp(column)  # the limit keeps it convex
    row[_YY, at], row[_XX, at], row[_XY, at] = yy * scale, xx * scale, min(max(xy, -limit), limit) * scale
    row[_Y, at], row[_X, at] = y * scale, x * scale


@step
def _slopes(guide: Array, y: int, x: int) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Return pixels; their differences with the next ones down and across; and those between both neighbours."""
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
            fetch_ahead(current, reference, y + BLOCK, v - y, column)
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
            _store_quadratic(quadratics[row], column, sums[0], sums[1], sums[2], sums[3], sums[4], variance)


@kernel
def fit_prediction_quadratics(current: Array, predicted: Array, top: int, quadratics: Array) -> None:
    """Fit a row of blocks: the first rows of `current`, and those from `top` of a ring of two rows of blocks.

    The prediction comes from a denoised frame, so its slopes can be trusted as those of a guide cannot.
    """
    wrap = 2 * BLOCK - 1
    for column in range(min(quadratics.shape[1], (current.shape[1] - 2 * MARGIN) // BLOCK)):
        x = MARGIN + BLOCK * column
        yy = xx = xy = slope_y = slope_x = squares = floats8(0)
        above, here = load16(predicted, ((top - 1) & wrap, x)), load16(predicted, (top & wrap, x))
        for line in range(BLOCK):
            y, below = (top + line) & wrap, load16(predicted, ((top + line + 1) & wrap, x))
            down, across = below - above, load16(predicted, (y, x + 1)) - load16(predicted, (y, x - 1))
            error, above, here = load16(current, (line, x)) - here, here, below
            yy += to_float(pair_products(down, down))
            xx += to_float(pair_products(across, across))
            xy += to_float(pair_products(down, across))
            slope_y += to_float(pair_products(error, down))
            slope_x += to_float(pair_products(error, across))
            squares += to_float(pair_products(error, error))
        variance = total(squares) / BLOCK**2 + 1
        sums = total(yy) * _CURVE, total(xx) * _CURVE, total(xy) / 4, total(slope_y) / 2, total(slope_x) / 2
        _store_quadratic(quadratics, column, sums[0], sums[1], sums[2], sums[3], sums[4], variance)


@step
def _vectors(field: Array, row: int, column: int) -> tuple[Vec, Vec]:
    """Return the vectors of a run of blocks. A field has a plane for each axis, with a border of one block."""
    return load16(field, (0, row + 1, column + 1)), load16(field, (1, row + 1, column + 1))


@step
def _pull_of_neighbours(field: Array, row: int, column: int, smoothing: Smoothing) -> tuple[Vec, Vec, Vec]:
    """Return total weight and weighted sum of the four neighbours. One that moves differently counts for little."""
    (y, x), edge_squared = _vectors(field, row, column), smoothing.edge * smoothing.edge
    weight = sum_y = sum_x = floats16(0)
    for step_y, step_x in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        other_y, other_x = _vectors(field, row + step_y, column + step_x)
        share = (
            smoothing.pull
            * edge_squared
            / (edge_squared + (other_y - y) * (other_y - y) + (other_x - x) * (other_x - x))
        )
        weight, sum_y, sum_x = weight + share, sum_y + share * other_y, sum_x + share * other_x
    return weight, sum_y, sum_x


@step
def _lowest_point(quadratics: Array, column: int, weight: Vec, pull_y: Vec, pull_x: Vec) -> tuple[Vec, Vec]:
    """Return the minimum of a quadratic with the neighbours' pull added, kept within the pixel where it holds."""
    weight += 1  # a flat block without neighbours stays where it is
    yy, xx = load16(quadratics, (_YY, column)) + weight, load16(quadratics, (_XX, column)) + weight
    y, x = load16(quadratics, (_Y, column)) + pull_y, load16(quadratics, (_X, column)) + pull_x
    xy = load16(quadratics, (_XY, column))
    inverse = 1 / (yy * xx - xy * xy)
    down, right = (xx * y - xy * x) * inverse, (yy * x - xy * y) * inverse
    return minimum(maximum(down, -1), 1), minimum(maximum(right, -1), 1)


@step
def _move(field: Array, moved: Array, row: int, column: int, goal: tuple[Vec, Vec], share: Vec) -> None:
    old_y, old_x = _vectors(field, row, column)
    store(moved, (0, row + 1, column + 1), old_y + (goal[0] - old_y) * share)
    store(moved, (1, row + 1, column + 1), old_x + (goal[1] - old_x) * share)


@step
def _round_or_still(quadratics: Array, field: Array, smoothing: Smoothing, vectors: Array) -> None:
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            y, x = field[0, row + 1, column + 1], field[1, row + 1, column + 1]
            yy, xx = quadratics[row, _YY, column] + smoothing.pull, quadratics[row, _XX, column] + smoothing.pull
            fall = yy * y * y + xx * x * x + 2 * quadratics[row, _XY, column] * y * x
            scale = SUBPEL if fall > smoothing.evidence else 0
            vectors[row, column, 0], vectors[row, column, 1] = np.rint(scale * y), np.rint(scale * x)


@kernel
def _settle(quadratics: Array, given: Array, unit: float, smoothing: Smoothing, fields: Array, vectors: Array) -> None:
    (rows, columns), centres, field, moved = given.shape[:2], fields[0], fields[1], fields[2]
    for row in range(rows):
        for column in range(columns):
            for axis in range(2):
                centres[axis, row + 1, column + 1] = given[row, column, axis] * unit
        for column in range(0, columns, _RUN):
            down, right = _lowest_point(quadratics[row], column, floats16(smoothing.pull), floats16(0), floats16(0))
            y, x = _vectors(centres, row, column)
            _move(centres, field, row, column, (y + down, x + right), floats16(1))
    for sweep in range(2 * smoothing.sweeps):  # a chequerboard, so that no block waits for the one before it
        for row in range(rows):
            for column in range(0, columns, _RUN):
                y, x = _vectors(centres, row, column)
                weight, sum_y, sum_x = _pull_of_neighbours(field, row, column, smoothing)
                down, right = _lowest_point(quadratics[row], column, weight, sum_y - weight * y, sum_x - weight * x)
                _move(field, moved, row, column, (y + down, x + right), load16(_CHEQUERS, ((row + sweep) & 1,)))
        field, moved = moved, field  # loads that straddle a fresh store would stall
    _round_or_still(quadratics, field, smoothing, vectors)
