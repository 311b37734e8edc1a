"""Finds how a result's picture lies in its source's: turned, cropped, padded or scaled."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, signal

from codecfilt.core.arrays import Array
from codecfilt.media.cropping import Rectangle
from codecfilt.media.turning import Turn

_COARSE_SIDE, _FINE_SIDE = 96, 320  # the longer side of the pictures that are searched, and of those that are fitted
_SIZES = 0.93 ** np.arange(16)  # of a crop, against the largest of its shape. Smaller ones show too little to be found
_GOOD_MATCH = 0.995  # a correlation that needs no search
_PLAINER = 1.15  # a plainer explanation wins although its mismatch is this many times as large


class Placement(NamedTuple):
    """Holds the parts of both pictures that show the same, once the source has been turned."""

    turn: Turn
    in_source: Rectangle
    in_result: Rectangle
    #: Matching cost: 1 minus the normalised cross-correlation.
    mismatch: float = 0


def _full_frame(plane: Array) -> Rectangle:
    return Rectangle(plane.shape[1], plane.shape[0], 0, 0)


def _sampled(plane: Array, box: Sequence[float], shape: Sequence[int]) -> Array:
    """`box` is a rectangle's width, height, x and y, which may be fractions."""
    width, height, x, y = box
    steps = height / shape[0], width / shape[1]
    corner = y + steps[0] / 2 - 0.5, x + steps[1] / 2 - 0.5
    return ndimage.affine_transform(plane, steps, corner, tuple(shape), order=1, mode="nearest")  # type: ignore[no-any-return]


def _normalised(plane: Array) -> Array:
    return (plane - plane.mean()) / (plane.std() * plane.size**0.5 + 1e-6)  # type: ignore[no-any-return]


def _blurred(plane: Array, side: int) -> Array:
    return ndimage.uniform_filter(plane, max(round(1.5 * max(plane.shape) / side), 2) | 1)  # type: ignore[no-any-return]


def _grid(plane: Array, side: int) -> list[int]:
    return [max(round(size * min(side / max(plane.shape), 1)), 2) for size in plane.shape]


class _Fit:
    """Measures how well rectangles of the `outer` picture show all of the `inner` one."""

    def __init__(self, outer: Array, inner: Array, side: int) -> None:
        self._shape = _grid(inner, side)
        self._outer = _blurred(outer, side)
        self._inner = _normalised(_sampled(_blurred(inner, side), _full_frame(inner), self._shape))

    def errors(self, box: Sequence[float]) -> Array:
        return (_normalised(_sampled(self._outer, box, self._shape)) - self._inner).ravel().astype(float)

    def mismatch(self, box: Sequence[float]) -> float:
        return float(np.square(self.errors(box)).sum() / 2)

    def refined(self, box: Sequence[float], scale: float) -> Array:
        def slopes(at: Array) -> Array:
            steps = np.eye(4) * scale / 2
            return np.stack([self.errors(at + step) - self.errors(at - step) for step in steps], axis=1) / scale

        return optimize.least_squares(self.errors, box, slopes, max_nfev=15).x  # type: ignore[no-any-return]


def _searched(outer: Array, inner: Array, shapes: Sequence[float]) -> Array:
    """Return the box in `outer` that is most like `inner`, among those whose width over height is one of `shapes`."""
    small = _sampled(_blurred(outer, _COARSE_SIDE), _full_frame(outer), _grid(outer, _COARSE_SIDE)).astype(float)
    step, soft, found = outer.shape[1] / small.shape[1], _blurred(inner, _COARSE_SIDE), []
    for shape, size in itertools.product(shapes, _SIZES):
        height = size * min(len(small), small.shape[1] / shape)
        grid = max(round(height), 2), min(max(round(height * shape), 2), small.shape[1])
        pattern, ones = _normalised(_sampled(soft, _full_frame(inner), grid)), np.ones(grid)
        sums, squares = (signal.fftconvolve(values, ones, "valid") for values in (small, small**2))
        spreads = np.sqrt(np.maximum(squares - sums**2 / ones.size, ones.size))
        matches = signal.fftconvolve(small, pattern[::-1, ::-1], "valid") / spreads
        y, x = divmod(int(matches.argmax()), matches.shape[1])
        found.append((matches[y, x], grid[1], grid[0], x, y))
    box = step * np.array(max(found)[1:])
    for side in (_COARSE_SIDE, _FINE_SIDE):
        box = _Fit(outer, inner, side).refined(box, max(max(outer.shape) / side / 2, 0.5))
    return box


def _within(outer: Array, inner: Array, squeeze: float) -> tuple[float, Rectangle]:
    """Return the mismatch and the rectangle. `squeeze` is how much wider a pixel of `inner` is shown."""
    (rows, columns), fit = outer.shape, _Fit(outer, inner, _FINE_SIDE)
    shape = inner.shape[1] / inner.shape[0]
    width, height, x, y = _searched(outer, inner, sorted({shape, shape * squeeze}))
    middle, options = (x + width / 2, y + height / 2), []
    for across, down in ((columns, rows), inner.shape[::-1], (round(width), round(height))):  # the plainest first
        across, down = int(np.clip(across, 2, columns)), int(np.clip(down, 2, rows))
        left, top = np.clip(np.rint(np.subtract(middle, (across / 2, down / 2))), 0, (columns - across, rows - down))
        options.append(Rectangle(across, down, int(left), int(top)))
    return min((fit.mismatch(box) * _PLAINER**rank, box) for rank, box in enumerate(options))


def mismatch(source: Array, result: Array) -> float:
    """Return the matching cost of two planes as they are, whatever their sizes."""
    return _Fit(np.ascontiguousarray(source), result, _COARSE_SIDE).mismatch(_full_frame(source))


def placement(source: Array, result: Array, turns: Sequence[Turn], squeeze: float) -> Placement:
    """Return the best of all placements of two luma planes. Of turns that fit alike, that is the first."""
    found = []
    for turn in turns:
        turned = np.ascontiguousarray(turn.of(source))
        found.append(
            Placement(
                turn,
                _full_frame(turned),
                _full_frame(result),
                _Fit(turned, result, _FINE_SIDE).mismatch(_full_frame(turned)),
            )
        )
        if turned.shape == result.shape and found[-1].mismatch < 1 - _GOOD_MATCH:
            return found[-1]
    for turn in turns:
        turned = np.ascontiguousarray(turn.of(source))
        cost, box = _within(turned, result, squeeze)
        found.append(Placement(turn, box, _full_frame(result), cost))
        cost, box = _within(result, turned, 1 / squeeze)
        found.append(Placement(turn, _full_frame(turned), box, cost * _PLAINER))
    return min(found, key=lambda each: each.mismatch * _PLAINER ** (2 * turns.index(each.turn)))
