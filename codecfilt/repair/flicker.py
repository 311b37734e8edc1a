"""Flicker: light that goes up and down from frame to frame, in the whole picture, in bands, or in patches.

Each frame is compared with the one before it along the motion: roughly at first, and closely where that suggests
flicker. Light scales a pattern and motion changes it, so a cell counts as far as its pattern is found again.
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
from codecfilt.kernels.simd import floats16, load16, to_float, total
from codecfilt.motion.tracker import MotionTracker
from codecfilt.repair.groups import Group, Look, level_of, mended
from codecfilt.repair.light_course import FEWEST_FRAMES, LEAST_AGREEMENT, both_halves_swing, excess_of, swings_of

_CELL = 4  # A cell's height in pixels. It is low, so that narrow bands of flicker show.
_RUN = 16  # A cell's width in pixels, which is enough to hold a pattern that can be matched.
_MOST_ROWS = 136  # At most this many rows of cells are compared, so that the cost does not grow with the picture.
_ROUGH_COLUMNS = 16  # columns of cells in the rough comparison, which decides whether to look closely
_CLOSE_COLUMNS = 48  # columns of cells in the close comparison, which measures the flicker
# A motion vector is used only if it fits this many times better than zero, since on flat walls the motion search
# follows the light.
_CLEARLY_BETTER = 1.3
_PATCHES = (6, 8)  # uneven light is followed on this grid
# Levels that are added to the light, to keep the logarithm steady near black.
_FLOOR = 2.0
_LEAST_SWING = 0.5  # a change that swings by fewer levels is not seen, and rounding makes as much
_LEAST_SWING_IF_NAMED = 0.15  # the least swing in levels if the user names flicker, and so has seen it
_PATCH_AGREEMENT = 0.4  # neighbouring patches of flicker correlate this much, and those of noise do not
_RETURNING = 0.8  # most patches undo their change by this share, which a passing shadow does not
# Chroma is left as it is if it follows luma's flicker by less than this share.
_LEAST_COUPLING = 0.2
# For each round of the robust mean: cells get less weight as they lie more than this many levels from it.
_WIDTHS = np.array([24, 8, 4], np.float32)
_NEUTRAL = 128  # 8-bit chroma without colour
_EVEN_LIGHT = 90  # the level to which rows are brought for the motion search; any middle level would do
_CLIPPED = 253  # from this level on, a cell says nothing of the light
# `LEAST_AGREEMENT` for the rough comparison. It is lenient, since it only decides whether to look closely.
_ROUGH_AGREEMENT = 0.4
_NOISE = 3.0  # a pattern that is found again within this many levels counts half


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


def _measure(frame: TrackedFrame, before: TrackedFrame, others: list[Array], columns: int, black: float) -> _Change:
    """Each cell stands still, or takes the frame's own vector or one of the `others`, whichever fits best."""
    assert frame.motion is not None
    height, width = frame.planes[0].shape
    shape = min(height // _CELL, _MOST_ROWS), min(2 * width // _RUN, columns)
    changes, light, weights = np.empty((3, *shape), np.float32)
    fields = np.stack([0 * frame.motion.vectors, frame.motion.vectors, *others])
    _compare(frame.planes[0], before.planes[0], fields, level_of(frame), black, changes, light, weights)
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


def _returning(patches: Array) -> Array:
    """Return for each patch, from 0 to 1, how far a change is undone in the next frame. A passing shadow is not."""
    around = patches - np.median(patches, axis=0)
    undone = -2 * (around[1:] * around[:-1]).mean(axis=0) / (np.square(around).mean(axis=0) + 1e-12)
    return np.clip(2 * undone, 0, 1)  # type: ignore[no-any-return]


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
    """Finds and removes flicker. It keeps state, so each stream needs its own. `black` is in 8-bit levels."""

    def __init__(self, named: bool, black: float, tracker: MotionTracker) -> None:
        self._named, self._black, self._tracker = named, black, tracker
        self._latest: tuple[Look, TrackedFrame] | None = None

    def __call__(self, group: Group) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(group.looks) < FEWEST_FRAMES or min(group.looks[0].frame.planes[0].shape) < _RUN:
            return None
        pairs = list(itertools.pairwise(group.looks))
        if _flicker_in([self._change(*pair) for pair in pairs], self._named, _ROUGH_AGREEMENT) is None:
            return None
        flicker = _flicker_in([self._closer_change(*pair) for pair in pairs], self._named)
        return flicker and _mender(flicker, np.diff([_colourfulness(look) for look in group.looks]), self._black)

    def _change(self, before: Look, look: Look) -> _Change:
        return look.once(FLICKER, lambda: _measure(look.frame, before.frame, [], _ROUGH_COLUMNS, self._black))

    def _closer_change(self, before: Look, look: Look) -> _Change:
        def measure() -> _Change:
            earlier = (
                self._latest[1] if self._latest and self._latest[0] is before else _evened(before.frame, self._black)
            )
            self._latest = look, self._tracker.retrack(_evened(look.frame, self._black), earlier)
            assert self._latest[1].motion
            return _measure(look.frame, before.frame, [self._latest[1].motion.vectors], _CLOSE_COLUMNS, self._black)

        return look.once((FLICKER, "closer"), measure)


def _flicker_in(found: list[_Change], named: bool, agreement: float = LEAST_AGREEMENT) -> _Flicker | None:
    halves, rows, patches, levels = map(np.array, zip(*found, strict=True))
    least = (_LEAST_SWING_IF_NAMED if named else _LEAST_SWING) / levels.mean()
    has_whole, has_bands = (both_halves_swing(each, least, agreement) for each in (halves, rows))
    whole, rows = halves.mean(axis=1), rows.mean(axis=2) * has_bands
    if has_bands:
        patches = patches - patches.mean(axis=2, keepdims=True)
    returning = _returning(patches)
    # Noise also reverses in the next frame, but independently in each patch, so neighbouring patches must agree.
    neighbours = np.stack([patches[..., :-1], patches[..., 1:]], axis=-1)
    patchy = np.median(returning) > _RETURNING and both_halves_swing(
        neighbours, least / (1 + has_whole), _PATCH_AGREEMENT
    )
    return _Flicker(whole, rows, patches, returning * patchy) if has_whole or has_bands or patchy else None


def _mender(flicker: _Flicker, saturation: Array, black: float) -> Callable[[int, TrackedFrame], TrackedFrame]:
    """`saturation` holds the changes of `_colourfulness`."""
    whole, rows, patches, trust = flicker
    # A tape's or a lamp's flicker scales the colours too; that of a tinted print does not.
    coupling = float(
        np.clip(swings_of(whole) @ swings_of(saturation) / (swings_of(whole) @ swings_of(whole) + 1e-12), 0, 1)
    )
    by_row = excess_of(whole)[:, None] + excess_of(rows)
    by_patch = excess_of(patches) * trust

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
def _fit_gain(now: Array, before: Array, y: int, x: int, vector: Array, zero: float) -> tuple[float, float, float]:
    """Return a cell's mean light, that of its match, and the mean square that the gain between them leaves."""
    top, part, left = y + vector[0] // SUBPEL, np.float32(vector[0] % SUBPEL / SUBPEL), x + round(vector[1] / SUBPEL)
    if top < 0 or top + _CELL + (part > 0) > len(now) or left < 0 or left + _RUN > now.shape[1]:
        return 1.0, 1.0, np.inf
    a = b = aa = ab = bb = floats16(0)
    for row in range(_CELL):
        ours, upper = to_float(load16(now, (y + row, x))) - zero, to_float(load16(before, (top + row, left)))
        theirs = upper + (to_float(load16(before, (top + row + (part > 0), left))) - upper) * part - zero
        a, b, aa, ab, bb = a + ours, b + theirs, aa + ours * ours, ab + ours * theirs, bb + theirs * theirs
    count = _CELL * _RUN
    new, old = max(total(a) / count, 1e-3), max(total(b) / count, 1e-3)
    return new, old, max(total(aa) * old / new - 2 * total(ab) + total(bb) * new / old, 0.0) / count


@kernel
def _compare(
    now: Array, before: Array, fields: Array, level: float, black: float, changes: Array, light: Array, weights: Array
) -> None:
    (height, width), (rows, columns), zero = now.shape, changes.shape, (black - _FLOOR) * level
    for row in range(rows):
        for column in range(columns):
            y, x = (height - _CELL) * row // (rows - 1), (width - _RUN) * column // (columns - 1)
            best = (1.0, 1.0, np.inf)
            for field in range(len(fields)):
                vector = fields[field, (y + _CELL // 2) // BLOCK, (x + _RUN // 2) // BLOCK]
                fit = _fit_gain(now, before, y, x, vector, zero)
                best = fit if fit[2] * _CLEARLY_BETTER < best[2] else best
            ours, theirs = best[0] / level, best[1] / level
            usable = min(ours, theirs) > 2 * _FLOOR and max(ours, theirs) + black - _FLOOR < _CLIPPED
            changes[row, column], light[row, column] = np.log(np.float32(ours / theirs)), (ours + theirs) / 2
            weights[row, column] = usable * ours * theirs / (1 + best[2] / (_NOISE * level) ** 2)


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
