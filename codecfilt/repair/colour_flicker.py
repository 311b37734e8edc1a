"""Colour that jumps from frame to frame, as under automatic white balance.

A change of white balance shifts chroma in proportion to the light, and a tape's or a print's shifts it evenly. So the
change of each plane is fitted by a straight line over the first plane's level.
"""

import itertools
from collections.abc import Callable

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.core.repairs import FLICKER
from codecfilt.kernels.jit import kernel, step
from codecfilt.repair.groups import Group, Look, level_of, mended
from codecfilt.repair.light_course import FEWEST_FRAMES, both_halves_swing, excess_of

_GRID = (16, 24)  # The cells that are compared, down and across. This many average the noise away.
_SIDE = 4  # the side of a cell, in pixels of its plane
_LEAST_SWING = 0.5  # a change that swings by fewer levels is not seen, and compression makes as much
_LEAST_SWING_IF_NAMED = 0.25  # the least swing in levels if the user names flicker, and so has seen it
# For each round of the robust fit: a cell that lies more than this many levels off the line gets less weight, as it
# shows motion.
_WIDTHS = (8.0, 3.0, 1.5)
_SLOPE_DOUBT = 0.01  # this is added to the variance of the light, so that an evenly lit picture gets no slope
_FULL_SCALE = 256  # changes count in this many levels, as logarithms of the light roughly do
_GOLDEN = 0.618034  # the golden ratio's fraction; its multiples make the most even dither


def _change(frame: TrackedFrame, before: TrackedFrame, index: int) -> Array:
    """Return a plane's change in the left and the right half; and over all, at middle grey and for each half scale."""
    assert frame.motion is not None
    cells, line = np.empty((2, *_GRID)), np.zeros(4)
    planes = frame.planes[index], before.planes[index]
    _compare(*planes, frame.brightness, frame.motion.vectors, *frame.subsampling(index), level_of(frame), cells)
    _fit(cells, line)
    return line / _FULL_SCALE


def repair_colour_flicker(group: Group, named: bool) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
    planes = group.looks[0].frame.planes
    if len(group.looks) < FEWEST_FRAMES or len(planes) < 2 or min(planes[1].shape) < _SIDE:
        return None

    def changes(before: Look, look: Look) -> list[Array]:
        return look.once((FLICKER, "chroma"), lambda: [_change(look.frame, before.frame, index) for index in (1, 2)])

    found = np.array([changes(*pair) for pair in itertools.pairwise(group.looks)])
    least = (_LEAST_SWING_IF_NAMED if named else _LEAST_SWING) / _FULL_SCALE
    if not any(both_halves_swing(found[:, index, :2], least) for index in range(2)):
        return None
    offsets, slopes = (_FULL_SCALE * excess_of(found[..., column]) for column in (2, 3))

    def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
        planes, level = [frame.planes[0], *map(np.empty_like, frame.planes[1:])], level_of(frame)
        for index, (offset, slope) in enumerate(zip(offsets[place], slopes[place], strict=True), 1):
            line = (offset - slope) * level, slope / 128
            _subtract(frame.planes[index], planes[0], *frame.subsampling(index), line, 256 * level - 1, planes[index])
        return mended(frame, FLICKER, planes)

    return mend


@step
def _mean(plane: Array, y: int, x: int) -> float:
    top, left, summed = min(max(y, 0), len(plane) - _SIDE), min(max(x, 0), plane.shape[1] - _SIDE), 0.0
    for row in range(top, top + _SIDE):
        for column in range(left, left + _SIDE):
            summed += plane[row, column]
    return summed / _SIDE**2


@kernel
def _compare(
    now: Array, before: Array, brightness: Array, vectors: Array, down: int, across: int, level: float, cells: Array
) -> None:
    """Fill `cells` with each one's change along the motion in levels, and with its light from -1 to 1."""
    for row, column in np.ndindex(cells.shape[1], cells.shape[2]):
        y = (len(now) - _SIDE) * row // (cells.shape[1] - 1)
        x = (now.shape[1] - _SIDE) * column // (cells.shape[2] - 1)
        vector = vectors[(y << down) // BLOCK, (x << across) // BLOCK]
        old = _mean(before, y + round(vector[0] / (SUBPEL << down)), x + round(vector[1] / (SUBPEL << across)))
        cells[0, row, column] = (_mean(now, y, x) - old) / level
        cells[1, row, column] = brightness[(y << down) // 4, (x << across) // 4] / 128 - 1


@step
def _fit_columns(cells: Array, first: int, end: int) -> tuple[float, float, float]:
    """Return these columns' typical change, and the offset and slope of a line that moving objects leave alone."""
    mean = offset = slope = 0.0
    for turn in range(len(_WIDTHS) + 1):
        weights = xs = ys = xx = xy = 0.0
        for row in range(cells.shape[1]):
            for column in range(first, end):
                y, x = cells[0, row, column], cells[1, row, column]
                weight = 1 / (1 + ((y - offset - slope * x) / _WIDTHS[turn - 1]) ** 2) ** 2 if turn else 1.0
                weights, xs, ys = weights + weight, xs + weight * x, ys + weight * y
                xx, xy = xx + weight * x * x, xy + weight * x * y
        light, mean = xs / weights, ys / weights
        slope = (xy / weights - light * mean) / (xx / weights - light * light + _SLOPE_DOUBT)
        offset = mean - slope * light
    return mean, offset, slope


@kernel
def _fit(cells: Array, line: Array) -> None:
    half = cells.shape[2] // 2
    line[0], line[1] = _fit_columns(cells, 0, half)[0], _fit_columns(cells, half, 2 * half)[0]
    _, line[2], line[3] = _fit_columns(cells, 0, 2 * half)


@kernel
def _subtract(
    plane: Array, light: Array, down: int, across: int, line: tuple[float, float], peak: float, out: Array
) -> None:
    """Subtract a line over `light`. Rounding is dithered, or a shift of under half a level would be lost."""
    for y in range(len(plane)):
        for x in range(plane.shape[1]):
            dither = (y * _GOLDEN + x / 2) % 1
            value = plane[y, x] - line[0] - line[1] * light[y << down, x << across] + dither
            out[y, x] = int(min(max(value, 0.0), peak))
