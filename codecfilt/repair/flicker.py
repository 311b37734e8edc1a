"""Flicker: light that goes up and down from frame to frame, in the whole picture, in bands, or in patches.

Each frame is compared with the one before it along the motion. Those changes add up to the course of the light, and
the frame is divided by what a straight line through that course leaves. So fades stay. A change that is far greater
than those around it, such as lightning or a lamp, is left out of the course, and so stays too.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.core.repairs import FLICKER
from codecfilt.kernels.jit import kernel, step
from codecfilt.motion.tracker import MotionTracker
from codecfilt.repair.groups import LENGTH, SIGMAS_PER_MEDIAN, Group, Look, level_of, median, mended

_CELL = 4  # a frame's brightness has cells of this side
_MOST_CELLS = (136, 96)  # no more are compared, down and across, so that the cost does not grow with the picture
_PATCHES = (6, 8)  # uneven light is followed on this grid
_FEWEST_FRAMES = 6
# Levels that are added to the light, to keep the logarithm steady near black.
_FLOOR = 2.0
_LEAST_SWING = 0.5  # a change that swings by fewer levels is not seen, and rounding makes as much
_LEAST_SWING_IF_NAMED = 0.15  # someone who names flicker has seen it
# Most of the picture must swing alike: by this correlation between its halves.
_LEAST_AGREEMENT = 0.7
_PATCH_AGREEMENT = 0.4  # neighbouring patches of flicker correlate this much, and those of noise do not
_RETURNING = 0.8  # most patches undo their change by this share, which a passing shadow does not
# Chroma is left as it is if it follows luma's flicker by less than this share.
_LEAST_COUPLING = 0.2
_EVENT = 5.0  # a change beyond this many sigmas of the others is an event, such as a lamp
_GREATEST = 0.5  # and so is one beyond this logarithm
_SLOW_AGAINST_QUICK = 3.0  # a long line that lies this many times further off the light than a short one has met a fade
_SHORT_REACH = 3  # the short line runs through this many frames each way
# Cells count less as they lie further than this many levels from what the others say, round by round.
_WIDTHS = np.array([24, 8, 4], np.float32)
_NEUTRAL = 128  # this is grey, in 8-bit chroma
_EVEN_LIGHT = 90  # any middle level serves for the motion search
_CLIPPED = 253  # from this level on, a cell says nothing of the light
_EDGE = 7  # a cell counts half where its neighbours differ by this many levels


class _Change(NamedTuple):
    """Holds logarithms of the light against the frame before. Each holds what those before it leave."""

    #: In the left and the right half.
    whole: Array
    rows: Array
    patches: Array
    #: The mean light in levels.
    level: float


class _Flicker(NamedTuple):
    """Holds the changes of a group, frame by frame; and for each patch, the share of its own that is flicker."""

    whole: Array
    rows: Array
    patches: Array
    trust: Array


def _typical(changes: Array, light: Array, weights: Array, shape: tuple[int, int]) -> Array:
    """Return the typical change for each part of a grid of this `shape`."""
    found = np.zeros(shape, np.float32)
    _pool(changes, light, weights, np.empty((3, changes.shape[1]), np.float32), found)
    return found


def _measure(frame: TrackedFrame, before: TrackedFrame, black: float) -> _Change:
    assert frame.motion is not None
    shape = tuple(map(min, frame.brightness.shape, _MOST_CELLS))
    changes, light, weights = np.empty((3, *shape), np.float32)
    _compare(frame.brightness, before.brightness, frame.motion.vectors, black, changes, light, weights)
    halves = _typical(changes, light, weights, (1, 2))[0]
    changes -= halves.mean()
    rows = _typical(changes, light, weights, (shape[0], 2))
    patches = _typical(changes, light, weights, (min(_PATCHES[0], shape[0]), min(_PATCHES[1], shape[1])))
    return _Change(halves, rows, patches, float(light.mean()))


def _colourfulness(look: Look) -> float:
    """Return the logarithm of chroma's mean distance from grey."""
    frame = look.frame
    distances = (np.abs(plane[::4, ::4] / np.float32(level_of(frame)) - _NEUTRAL).mean() for plane in frame.planes[1:])
    return look.once((FLICKER, "colour"), lambda: float(np.log(sum(distances) + 1e-3)))


def _swings(changes: Array) -> Array:
    """A fade changes steadily, and has none."""
    return np.diff(changes, axis=0) / 3**0.5


def _both_halves_swing(halves: Array, least: float, agreement: float = _LEAST_AGREEMENT) -> bool:
    """`halves` is (frames, ..., 2). Medians see only what most frames and most rows have."""
    swings = _swings(halves)
    together, apart = (median(np.abs(swings[..., 0] + sign * swings[..., 1])) ** 2 for sign in (1, -1))
    agreed = together - apart > agreement * (together + apart)
    return bool(agreed and SIGMAS_PER_MEDIAN * together**0.5 / 2 > least)


def _returning(patches: Array) -> Array:
    """Return for each patch, from 0 to 1, how far a change is undone in the next frame. A passing shadow is not."""
    around = patches - np.median(patches, axis=0)
    undone = -2 * (around[1:] * around[:-1]).mean(axis=0) / (np.square(around).mean(axis=0) + 1e-12)
    return np.clip(2 * undone, 0, 1)  # type: ignore[no-any-return]


def _without_events(changes: Array) -> Array:
    usual = np.median(changes, axis=0)
    spread = SIGMAS_PER_MEDIAN * np.median(np.abs(changes - usual), axis=0)
    limit = np.minimum(_EVENT * np.maximum(spread, np.median(spread)), _GREATEST)
    return np.where(np.abs(changes - usual) > limit, usual, changes)


def _off_line(course: Array, reach: int) -> Array:
    """Return for each frame what a straight line through the course within `reach` of it leaves."""
    times = np.arange(len(course))
    middles = np.clip(times, reach, len(course) - 1 - reach) if len(course) > 2 * reach else 0 * times + times.mean()
    near = np.abs(times - middles[:, None]) <= reach
    offsets = np.where(near, times - middles[:, None], 0)
    lines = near / near.sum(axis=1, keepdims=True) + offsets * ((times - middles) / (offsets**2).sum(axis=1))[:, None]
    return course - np.einsum("ts,s...->t...", lines, course)  # type: ignore[no-any-return]


def _excess(changes: Array) -> Array:
    """Return each frame's excess light. Where a fade begins, a long line lies far off, and a short one serves."""
    course = np.cumsum(np.concatenate([0 * changes[:1], _without_events(changes)]), axis=0)
    quick = _off_line(course, _SHORT_REACH)
    slow = _off_line(course, LENGTH) - quick
    usual = _SLOW_AGAINST_QUICK * SIGMAS_PER_MEDIAN * np.median(np.abs(quick)) + 1e-9
    return quick + slow / (1 + (np.abs(slow).max(axis=0) / usual) ** 6)  # type: ignore[no-any-return]


def _enlarged(values: Array, axis: int, count: int) -> Array:
    """Interpolate linearly between the middles of the parts, and on to the edges."""
    parts = values.shape[axis]
    places = (np.arange(count) + 0.5) * parts / count - 0.5
    first = np.clip(places.astype(int), 0, max(parts - 2, 0))
    before, after = values.take(first, axis), values.take(np.minimum(first + 1, parts - 1), axis)
    return before + (after - before) * np.expand_dims(places - first, 1 - axis)  # type: ignore[no-any-return]


def _divided(frame: TrackedFrame, index: int, rows: Array, patches: Array, zero: float) -> Array:
    plane, level = frame.planes[index], level_of(frame)
    by_row = np.exp(-_enlarged(rows[:, None], 0, len(plane))[:, 0]).astype(np.float32)
    across = np.exp(-_enlarged(patches, 1, plane.shape[1])).astype(np.float32)
    _multiply(plane, by_row, across, zero * level, (1 << frame.depth) - 1, result := np.empty_like(plane))
    return result


def _evened(frame: TrackedFrame, black: float) -> TrackedFrame:
    """Return its luma with all rows equally bright, so that the motion search follows the picture and not the light."""
    light = np.maximum(frame.brightness.mean(axis=1) - black, 0) + _FLOOR
    smooth = np.convolve(np.pad(light, 1, "edge"), np.ones(3) / 3, "valid")
    return replace(frame, planes=(_divided(frame, 0, np.log(smooth / _EVEN_LIGHT), np.zeros((1, 1)), black - _FLOOR),))


class FlickerRepair:
    """One of these serves one stream. `black` is in 8-bit levels."""

    def __init__(self, named: bool, black: float, tracker: MotionTracker) -> None:
        self._named, self._black, self._tracker = named, black, tracker
        self._latest: tuple[Look, TrackedFrame] | None = None

    def __call__(self, group: Group) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(group.looks) < _FEWEST_FRAMES or min(group.looks[0].frame.brightness.shape) < 2:
            return None
        pairs = list(itertools.pairwise(group.looks))
        if _flicker_in([self._change(*pair) for pair in pairs], self._named) is None:
            return None
        flicker = _flicker_in([self._closer_change(*pair) for pair in pairs], self._named)
        return flicker and _mender(flicker, np.diff([_colourfulness(look) for look in group.looks]), self._black)

    def _change(self, before: Look, look: Look) -> _Change:
        return look.once(FLICKER, lambda: _measure(look.frame, before.frame, self._black))

    def _closer_change(self, before: Look, look: Look) -> _Change:
        def measure() -> _Change:
            earlier = (
                self._latest[1] if self._latest and self._latest[0] is before else _evened(before.frame, self._black)
            )
            self._latest = look, self._tracker.retrack(_evened(look.frame, self._black), earlier)
            return _measure(replace(look.frame, motion=self._latest[1].motion), before.frame, self._black)

        return look.once((FLICKER, "closer"), measure)


def _flicker_in(found: list[_Change], named: bool) -> _Flicker | None:
    halves, rows, patches, levels = map(np.array, zip(*found, strict=True))
    least = (_LEAST_SWING_IF_NAMED if named else _LEAST_SWING) / levels.mean()
    has_whole, has_bands = _both_halves_swing(halves, least), _both_halves_swing(rows, least)
    whole, rows = halves.mean(axis=1), rows.mean(axis=2) * has_bands
    if has_bands:
        patches = patches - patches.mean(axis=2, keepdims=True)
    returning = _returning(patches)
    neighbours = np.stack([patches[..., :-1], patches[..., 1:]], axis=-1)  # noise is undone too, but in each alone
    patchy = np.median(returning) > _RETURNING and _both_halves_swing(
        neighbours, least / (1 + has_whole), _PATCH_AGREEMENT
    )
    return _Flicker(whole, rows, patches, returning * patchy) if has_whole or has_bands or patchy else None


def _mender(flicker: _Flicker, saturation: Array, black: float) -> Callable[[int, TrackedFrame], TrackedFrame]:
    """`saturation` holds the changes of `_colourfulness`."""
    whole, rows, patches, trust = flicker
    # A tape's or a lamp's flicker scales the colours too; that of a tinted print does not.
    coupling = float(np.clip(_swings(whole) @ _swings(saturation) / (_swings(whole) @ _swings(whole) + 1e-12), 0, 1))
    by_row = _excess(whole)[:, None] + _excess(rows)
    by_patch = _excess(patches) * trust

    def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
        planes = []
        for index, plane in enumerate(frame.planes):
            share, zero = (coupling, _NEUTRAL) if index and not frame.rgb else (1, black - _FLOOR)
            planes.append(
                _divided(frame, index, share * by_row[place], share * by_patch[place], zero)
                if share > _LEAST_COUPLING
                else plane
            )
        return mended(frame, FLICKER, planes)

    return mend


@step
def _between(cells: Array, y: float, x: float) -> tuple[float, float]:
    """Return the brightness there, and the squared slope."""
    top, left = min(int(y), len(cells) - 2), min(int(x), cells.shape[1] - 2)
    a, b = float(cells[top, left]), float(cells[top, left + 1])
    c, d = float(cells[top + 1, left]), float(cells[top + 1, left + 1])
    upper, lower = a + (b - a) * (x - left), c + (d - c) * (x - left)
    return upper + (lower - upper) * (y - top), (lower - upper) ** 2 + ((b - a + d - c) / 2) ** 2


@kernel
def _compare(
    now: Array, before: Array, vectors: Array, black: float, changes: Array, light: Array, weights: Array
) -> None:
    """Cells count less on edges, where a vector's error shows, and not at all where they are clipped."""
    (height, width), (rows, columns), per_block = now.shape, changes.shape, BLOCK // _CELL
    for row in range(rows):
        for column in range(columns):
            y, x = (2 * row + 1) * height // (2 * rows), (2 * column + 1) * width // (2 * columns)
            vector = vectors[y // per_block, x // per_block]
            v, u = y + vector[0] / (_CELL * SUBPEL), x + vector[1] / (_CELL * SUBPEL)
            old, slope = _between(before, min(max(v, 0), height - 1), min(max(u, 0), width - 1))
            ours, theirs = max(now[y, x] - black, 0) + _FLOOR, max(old - black, 0) + _FLOOR
            usable = (
                -1 < v < height and -1 < u < width and max(now[y, x], old) < _CLIPPED and min(ours, theirs) > 2 * _FLOOR
            )
            changes[row, column], light[row, column] = np.log(np.float32(ours / theirs)), (ours + theirs) / 2
            weights[row, column] = usable * ours * theirs / (1 + slope / _EDGE**2)


@step
def _add_cells(changes: Array, light: Array, weights: Array, narrowness: float, columns: Array) -> None:
    """Add a row of cells.

    For each, `columns` has what is typical so far, and the sums of weighted excess and of weight.
    """
    typical, excess, say, narrow = columns[0], columns[1], columns[2], np.float32(narrowness)
    for x in range(changes.size):
        off = changes[x] - typical[x]
        far = np.float32(1) + off * light[x] * off * light[x] * narrow
        weight = weights[x] / (far * far)
        excess[x] += weight * off
        say[x] += weight


@kernel
def _pool(changes: Array, light: Array, weights: Array, scratch: Array, typical: Array) -> None:
    """Take means that moving objects do not move. `typical` starts at zero."""
    (height, width), (rows, columns) = changes.shape, typical.shape
    for row in range(rows):
        for turn in range(len(_WIDTHS) + 1):
            for column in range(columns):
                scratch[0, column * width // columns : (column + 1) * width // columns] = typical[row, column]
            scratch[1:] = 0
            for y in range(-(-row * height // rows), -(-(row + 1) * height // rows)):
                _add_cells(changes[y], light[y], weights[y], 1 / _WIDTHS[turn - 1] ** 2 if turn else 0.0, scratch)
            for column in range(columns):
                left, right = column * width // columns, (column + 1) * width // columns
                typical[row, column] += scratch[1, left:right].sum() / (scratch[2, left:right].sum() + 1)


@kernel
def _multiply(plane: Array, by_row: Array, across: Array, zero: float, peak: int, out: Array) -> None:
    """Scale about `zero`. `across` has a row of factors for each row of patches."""
    base, top = np.float32(zero), np.float32(peak)
    for y in range(len(plane)):
        place = (y + 0.5) * len(across) / len(plane) - 0.5
        first = min(max(int(place), 0), max(len(across) - 2, 0))
        upper, lower, share = across[first], across[min(first + 1, len(across) - 1)], np.float32(place - first)
        source, target, factor = plane[y], out[y], by_row[y]
        for x in range(source.size):
            value = base + (np.float32(source[x]) - base) * factor * (upper[x] + (lower[x] - upper[x]) * share)
            target[x] = np.int32(min(max(value + np.float32(0.5), np.float32(0)), top))
