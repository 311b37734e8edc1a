"""Finds what is in one frame and in neither neighbour: the kernels of dust.py. They work on canvases."""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import LEVEL, MARGIN, PEAK, RUN
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import load32, maximum, minimum, total

#: The columns of a table of specks, in a canvas's units. `FIRST` is its first index in the list of pixels, and `ROW`
#: and `COLUMN` are its most central one. `CONTRAST` and `EXTREME` are the mean and the greatest of its excess over both
#: predictions, `DISCORD` is the mean difference between those, and `SHADE` is its own mean.
FIRST, AREA, ROW, COLUMN, CONTRAST, EXTREME, DISCORD, SHADE = range(8)
COLUMNS = 8
# A speck starts this many sigmas and levels outside all that both neighbours show nearby, which noise seldom reaches.
_SEED = (2.5, 5 * LEVEL)
# A speck grows through pixels that lie this many sigmas and levels outside both predictions, so that it takes in its
# soft edge.
_GROWTH = (1.5, 3 * LEVEL)
_STAYS = -1  # marks a pixel that is not to be replaced; no real pixel has this value
# An impulse lies this many sigmas from the median of its neighbours in space and time.
_IMPULSE = 2.6


class Pictures(NamedTuple):
    """Holds a frame, and its two neighbours predicted onto it."""

    now: Array
    first: Array
    second: Array
    height: int
    width: int
    #: The noise's sigma, in a canvas's units.
    sigma: float


@step
def _outside(value: int, a: int, b: int) -> int:
    """Return how far `value` lies above both, or below both."""
    return max(value - max(a, b), 0) + min(value - min(a, b), 0)


@step
def _excess(pictures: Pictures, y: int, x: int) -> int:
    return _outside(int(pictures.now[y, x]), int(pictures.first[y, x]), int(pictures.second[y, x]))


@step
def _may_seed(pictures: Pictures, y: int, x: int, least: float) -> bool:
    """Return whether any pixel in the run from x lies more than `least` outside both predictions."""
    now, first, second = load32(pictures.now, (y, x)), load32(pictures.first, (y, x)), load32(pictures.second, (y, x))
    outside = maximum(now - maximum(first, second), minimum(first, second) - now)
    return bool(total(minimum(maximum(outside - int(min(least, PEAK)), 0), 1)))


@step
def _is_seed(pictures: Pictures, y: int, x: int, sign: int, least: float) -> bool:
    """A vector that is a pixel off, or an edge that shimmers, makes none."""
    for v in range(y - 1, y + 2):
        for u in range(x - 1, x + 2):
            if sign * _outside(int(pictures.now[y, x]), int(pictures.first[v, u]), int(pictures.second[v, u])) < least:
                return False
    return True


@step
def _grow(pictures: Pictures, sign: int, marks: Array, places: Array, first: int) -> int:
    """Grow a speck from the pixel at `places[first]`, and return the end of its list."""
    least, end, at = _GROWTH[0] * pictures.sigma + _GROWTH[1], first + 1, first
    while at < end:
        y, x = places[at, 0], places[at, 1]
        for v in range(max(y - 1, MARGIN), min(y + 2, MARGIN + pictures.height)):
            for u in range(max(x - 1, MARGIN), min(x + 2, MARGIN + pictures.width)):
                if not marks[v, u] and end < len(places) and sign * _excess(pictures, v, u) > least:
                    marks[v, u], places[end, 0], places[end, 1] = sign, v, u
                    end += 1
        at += 1
    return end


@step
def _nearest(places: Array, y: int, x: int) -> int:
    best = 0
    for at in range(len(places)):
        if abs(places[at, 0] - y) + abs(places[at, 1] - x) < abs(places[best, 0] - y) + abs(places[best, 1] - x):
            best = at
    return best


@step
def _describe(pictures: Pictures, places: Array, speck: Array) -> None:
    rows = columns = contrast = extreme = discord = shade = 0
    for at in range(len(places)):
        y, x = places[at, 0], places[at, 1]
        excess = _excess(pictures, y, x)
        rows, columns, contrast, shade = rows + y, columns + x, contrast + excess, shade + pictures.now[y, x]
        extreme = excess if abs(excess) > abs(extreme) else extreme
        discord += abs(pictures.first[y, x] - pictures.second[y, x])
    area = len(places)
    speck[AREA], speck[CONTRAST], speck[EXTREME] = area, contrast // area, extreme
    speck[DISCORD], speck[SHADE] = discord // area, shade // area
    middle = _nearest(places, rows // area, columns // area)
    speck[ROW], speck[COLUMN] = places[middle, 0], places[middle, 1]


@kernel
def find_specks(pictures: Pictures, marks: Array, places: Array, specks: Array) -> int:
    """Fills `specks`, and `places` with their pixels, while there is room. Returns the count. `marks` starts clear."""
    least, count, end = _SEED[0] * pictures.sigma + _SEED[1], 0, 0
    for y in range(MARGIN, MARGIN + pictures.height):
        for run in range(MARGIN, MARGIN + pictures.width, RUN):
            for x in range(run, min(run + RUN, MARGIN + pictures.width) if _may_seed(pictures, y, run, least) else 0):
                excess = _excess(pictures, y, x)
                if abs(excess) <= least or marks[y, x] or count == len(specks) or end == len(places):
                    continue
                sign = 1 if excess > 0 else -1
                if _is_seed(pictures, y, x, sign, least / 2):
                    marks[y, x], places[end, 0], places[end, 1], specks[count, FIRST] = sign, y, x, end
                    end, count = _grow(pictures, sign, marks, places, end), count + 1
    for index in range(count):
        start, stop = specks[index, FIRST], specks[index + 1, FIRST] if index + 1 < count else end
        _describe(pictures, places[start:stop], specks[index])
    return count


@step
def _from_neighbours(pictures: Pictures, y: int, x: int) -> int:
    """Return their mean; or where they disagree, the nearer one, since the other may have a speck of its own."""
    now, a, b = int(pictures.now[y, x]), int(pictures.first[y, x]), int(pictures.second[y, x])
    return (a + b) // 2 if abs(a - b) < 4 * pictures.sigma + 8 * LEVEL else now - _outside(now, a, b)


@step
def _as_pixel(value: int, extra_bits: int) -> int:
    """Convert from a canvas's scale to that of a plane with this many bits beyond eight."""
    return min(max(((int(value) << extra_bits) + LEVEL // 2) // LEVEL, 0), (256 << extra_bits) - 1)


def replacements(pictures: Pictures, places: Array) -> Array:
    """Return for `paint` what each of those pixels becomes, and the soft rim around it."""
    _replace(pictures, places, values := np.empty((len(places), 3, 3), np.int16))
    return values


@kernel
def _replace(pictures: Pictures, places: Array, values: Array) -> None:
    for at in range(len(places)):
        for down, across in np.ndindex(3, 3):
            y, x = places[at, 0] + down - 1, places[at, 1] + across - 1
            inside = MARGIN <= y < MARGIN + pictures.height and MARGIN <= x < MARGIN + pictures.width
            differs = inside and abs(_excess(pictures, y, x)) > pictures.sigma
            values[at, down, across] = max(_from_neighbours(pictures, y, x), 0) if differs else _STAYS


@kernel
def paint(places: Array, values: Array, extra_bits: int, plane: Array) -> None:
    for at in range(len(places)):
        for down, across in np.ndindex(3, 3):
            if values[at, down, across] != _STAYS:
                y, x = places[at, 0] + down - 1 - MARGIN, places[at, 1] + across - 1 - MARGIN
                plane[y, x] = _as_pixel(values[at, down, across], extra_bits)


@kernel
def remove_impulses(pictures: Pictures, extra_bits: int, plane: Array) -> None:
    """Where they are so dense that the neighbouring frames have them too, the pixels around each get a vote."""
    least = np.int32(_IMPULSE * pictures.sigma + 2 * LEVEL)
    for y in range(MARGIN, MARGIN + pictures.height):
        above, now, below = pictures.now[y - 1], pictures.now[y], pictures.now[y + 1]
        first, second, target = pictures.first[y], pictures.second[y], plane[y - MARGIN]
        for at in range(MARGIN, MARGIN + pictures.width):
            x = np.uintp(at)
            a, b, c, d = above[x], below[x], now[np.uintp(at - 1)], now[np.uintp(at + 1)]
            around = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) >> 1
            low, high = min(first[x], second[x]), max(first[x], second[x])
            middle = min(max(around, low), high)
            doubt = min(high - low, abs(around - low), abs(around - high)) >> 1
            if abs(now[x] - middle) > least + doubt and abs(now[x] - around) > least >> 1:
                value = (middle + ((low + high) >> 1 if high - low < least else middle)) >> 1
                target[np.uintp(at - MARGIN)] = _as_pixel(value, extra_bits)
