"""Finds what is in one frame and in neither neighbour: the kernels of dust.py. They work on canvases."""

from typing import NamedTuple, TypeAlias

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import LEVEL, MARGIN, PEAK, RUN
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import load32, maximum, minimum, prefetch, total

#: The columns of a table of specks. Levels are a canvas's; `RING` is the error of the prediction around it.
FIRST, AREA, TOP, BOTTOM, LEFT, RIGHT, CONTRAST, RING, DISCORD, STANDS_OUT = range(10)
COLUMNS = 10
# A speck starts where a pixel lies this many sigmas and levels outside all that both neighbours show near it, and
# grows through the pixels that lie this many outside their predictions.
_SEED, _GROWTH = (2.5, 5 * LEVEL), (1.5, 3 * LEVEL)
_RING_DISTANCE = 3
# A twin lies within this many pixels, and matches within this share of the speck's contrast.
_TWIN_REACH, _TWIN_TOLERANCE, _MOST_TWINS, _MOST_COMPARED = 48, 0.3, 12, 48
_TWIN_STANDS_OUT = 0.7  # from this share of the pixels around it
_ROWS_AHEAD = 16  # are fetched meanwhile: hardware cannot foresee a walk down a narrow window
_OUT = np.int32(1 << 30)
_STAYS = -1
# An impulse lies this many sigmas from the middle of its neighbours in space and time.
_IMPULSE = 2.6


_Shift: TypeAlias = tuple[int, int, int]  # down, right, and how many places follow to the right


class Pictures(NamedTuple):
    """A frame, and its two neighbours predicted onto it."""

    now: Array
    first: Array
    second: Array
    height: int
    width: int
    #: Of the noise.
    sigma: float


@step
def _outside(value: int, a: int, b: int) -> int:
    """How far `value` lies above both, or below both."""
    return max(value - max(a, b), 0) + min(value - min(a, b), 0)


@step
def _excess(pictures: Pictures, y: int, x: int) -> int:
    return _outside(int(pictures.now[y, x]), int(pictures.first[y, x]), int(pictures.second[y, x]))


@step
def _may_seed(pictures: Pictures, y: int, x: int, least: float) -> bool:
    """Whether any pixel in the run from x lies more than `least` outside both predictions."""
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
    """From the pixel at `places[first]`. Returns the end of its list."""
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
def _ring_point(y: int, x: int, side: int) -> tuple[int, int]:
    distance = _RING_DISTANCE * (1 - (side & 2))
    return y + distance * (side & 1), x + distance * (1 - (side & 1))


@step
def _describe(pictures: Pictures, marks: Array, places: Array, speck: Array) -> None:
    now, first, second = pictures.now, pictures.first, pictures.second
    contrast = ring = discord = inner = outer = around = 0
    speck[TOP], speck[BOTTOM], speck[LEFT], speck[RIGHT] = places[0, 0], places[0, 0], places[0, 1], places[0, 1]
    for at in range(len(places)):
        y, x = places[at, 0], places[at, 1]
        speck[TOP], speck[BOTTOM] = min(speck[TOP], y), max(speck[BOTTOM], y)
        speck[LEFT], speck[RIGHT] = min(speck[LEFT], x), max(speck[RIGHT], x)
        contrast, discord = contrast + _excess(pictures, y, x), discord + abs(first[y, x] - second[y, x])
        inner += now[y, x]
        for side in range(4):
            v, u = _ring_point(y, x, side)
            inside = MARGIN <= v < MARGIN + pictures.height and MARGIN <= u < MARGIN + pictures.width
            if inside and marks[v, u] != marks[y, x]:  # an edge out of place makes specks of both signs
                ring += abs(2 * now[v, u] - first[v, u] - second[v, u]) // 2
                outer, around = outer + now[v, u], around + 1
    speck[AREA], speck[CONTRAST], speck[DISCORD] = len(places), contrast // len(places), discord // len(places)
    speck[RING], speck[STANDS_OUT] = ring // max(around, 1), inner // len(places) - outer // max(around, 1)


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
        _describe(pictures, marks, places[start:stop], specks[index])
    return count


@step
def _compare_row(value: int, row: Array, bound: float, errors: Array) -> bool:
    """Adds one pixel's error for each place in `row`; one beyond the `bound` is out for good. Whether any is left."""
    level, most, least = np.int32(value), np.int32(bound), _OUT
    for at in range(errors.size):
        error = np.int32(errors[at] + abs(np.int32(level - np.int32(row[at]))))
        errors[at] = error if error <= most else _OUT
        least = min(least, errors[at])
    return bool(least < _OUT)


@step
def _count_unlike(value: int, row: Array, tolerance: float, counts: Array) -> None:
    level, most = np.int32(value), np.int32(tolerance)
    for at in range(counts.size):
        counts[at] += np.int32(abs(np.int32(level - np.int32(row[at]))) > most)


@step
def _twins_in_row(
    now: Array, other: Array, marks: Array, places: Array, tolerance: float, shift: _Shift, tally: Array
) -> bool:
    """For `shift` and those to its right: whether `other` shows the same pixels that far away, and they stand out.

    `tally` gets two rows of scratch, and the first of them is _OUT wherever it does not. False if it does nowhere.
    """
    stride, errors, unlike, around = len(places) // _MOST_COMPARED + 1, tally[0, : shift[2]], tally[1, : shift[2]], 0
    errors[:], unlike[:], compared = 0, 0, 0
    for at in range(0, len(places), stride):
        y, x, compared = places[at, 0], places[at, 1], compared + 1
        if not _compare_row(now[y, x], other[y + shift[0], x + shift[1] :], tolerance * (compared + 2), errors):
            return False
    for at in range(0, len(places), stride):
        y, x = places[at, 0], places[at, 1]
        for side in range(4):
            v, u = _ring_point(y, x, side)
            if not marks[v, u]:
                _count_unlike(now[y, x], other[v + shift[0], u + shift[1] :], tolerance, unlike)
                around += 1
    for at in range(errors.size):
        errors[at] = (
            errors[at] if errors[at] < tolerance * compared and unlike[at] > _TWIN_STANDS_OUT * around else _OUT
        )
    return True


@step
def _list_twins(
    pictures: Pictures, other: Array, marks: Array, places: Array, speck: Array, twins: Array, tally: Array
) -> int:
    count, tolerance, left = 0, _TWIN_TOLERANCE * abs(speck[CONTRAST]), max(-_TWIN_REACH, MARGIN - speck[LEFT])
    width = min(_TWIN_REACH, MARGIN + pictures.width - speck[RIGHT]) - left
    for down in range(
        max(-_TWIN_REACH, MARGIN - speck[TOP]), min(_TWIN_REACH, MARGIN + pictures.height - speck[BOTTOM])
    ):
        for x in range(speck[LEFT] + left, speck[RIGHT] + left + width + RUN, RUN):
            prefetch(other, (speck[TOP] + down + _ROWS_AHEAD, x))
        if count < len(twins) and _twins_in_row(
            pictures.now, other, marks, places, tolerance, (down, left, width), tally
        ):
            for across in range(left, left + width):
                is_new = not count or abs(down - twins[count - 1, 0]) + abs(across - twins[count - 1, 1]) > 3
                if count < len(twins) and is_new and tally[0, across - left] < _OUT:
                    twins[count, 0], twins[count, 1] = down, across
                    count += 1
    return count


@kernel
def twin_mismatch(
    pictures: Pictures,
    others: tuple[Array, Array],
    turn: int,
    marks: Array,
    places: Array,
    speck: Array,
    scratch: tuple[Array, Array],
) -> float:
    """How far a speck's twins in the two `others` lie off a straight path, against its speed. Infinite if one has none.

    The second lies `turn` times as far as the first on such a path: -1 if the frame is between them.
    """
    twins, tally = scratch
    near = _list_twins(pictures, others[0], marks, places, speck, twins[0], tally)
    far = _list_twins(pictures, others[1], marks, places, speck, twins[1], tally) if near else 0
    least = np.inf
    for a in range(near):
        for b in range(far):
            off = abs(turn * twins[0, a, 0] - twins[1, b, 0]) + abs(turn * twins[0, a, 1] - twins[1, b, 1])
            least = min(least, off / (abs(twins[0, a, 0]) + abs(twins[0, a, 1]) + 4))
    return least


def new_twin_scratch() -> tuple[Array, Array]:
    return np.empty((2, _MOST_TWINS, 2), np.int64), np.empty((2, 2 * _TWIN_REACH), np.int32)


@step
def _from_neighbours(pictures: Pictures, y: int, x: int) -> int:
    """Their mean; or where they disagree, the nearer one, since the other may have a speck of its own."""
    now, a, b = int(pictures.now[y, x]), int(pictures.first[y, x]), int(pictures.second[y, x])
    return (a + b) // 2 if abs(a - b) < 4 * pictures.sigma + 8 * LEVEL else now - _outside(now, a, b)


@step
def _as_pixel(value: int, extra_bits: int) -> int:
    """From a canvas's scale to that of a plane with this many bits beyond eight."""
    return min(max(((int(value) << extra_bits) + LEVEL // 2) // LEVEL, 0), (256 << extra_bits) - 1)


def replacements(pictures: Pictures, places: Array) -> Array:
    """For `paint`: what each of those pixels becomes, and the soft rim around it."""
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
