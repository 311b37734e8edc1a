"""Hot and dead pixels: narrow peaks and pits that keep their place in the frame.

A star or a full stop looks the same in one frame. So a scene counts as faulty only if some peaks are sharper than a
lens could draw them, amid a sensor's noise; or stand still while the picture around them moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.core.repairs import PIXELS
from codecfilt.kernels.jit import kernel, step
from codecfilt.repair.spans import Span, level_of, mended, rounded

_REACH = 4
_DOWN, _ACROSS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
_SQUARES, _RINGS = _DOWN**2 + _ACROSS**2, np.maximum(abs(_DOWN), abs(_ACROSS))
_FEWEST_FRAMES, _MOST_FRAMES, _MOST_PEAKS = 4, 6, 6000
# In 8-bit levels: the least height that is mended, and that counts as evidence.
_LEAST_HEIGHT, _SURE_HEIGHT = 8, 20
# What a peak's four neighbours have of its height: up to the first in one pixel, and the second after demosaicing.
_SHARP, _SPREAD, _ALIKE = 0.22, 0.56, 0.1
# A peak stands alone if nothing from three pixels away reaches this share of its height: letters have neighbours.
_ALONE = 0.35
# The picture must travel this many pixels under a peak; and noise must change a pixel by this many levels.
_LEAST_TRAVEL, _LEAST_NOISE = 6, 0.5
_FEWEST_SURE, _FEWEST_SURE_IF_NAMED = 4, 1


class _Sites(NamedTuple):
    y: Array
    x: Array
    #: What each adds to the pixels around it, in 8-bit levels. A sharp one adds nothing, and is replaced.
    excess: Array
    sharp: Array
    sure: int


class PixelRepair:
    """One of these serves one stream: a sensor that has shown its fault is not asked for so much evidence again."""

    def __init__(self, named: bool) -> None:
        self._named = named
        self._is_known = False

    def __call__(self, span: Span) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(span.looks) < _FEWEST_FRAMES:
            return None
        places = np.unique(np.linspace(0, len(span.looks) - 1, _MOST_FRAMES).astype(int))
        frames, needed = [span.looks[place].frame for place in places], self._needed()
        found = [_find(span, frames, index) for index in range(len(frames[0].planes))]
        self._is_known = sum(sites.sure for sites in found) >= needed
        if not self._is_known:
            return None
        return lambda _, frame: mended(frame, PIXELS, [_mend(frame, *each) for each in enumerate(found)])

    def _needed(self) -> int:
        return _FEWEST_SURE_IF_NAMED if self._named or self._is_known else _FEWEST_SURE


def _find(span: Span, frames: list[TrackedFrame], index: int) -> _Sites:
    planes, level = [frame.planes[index] for frame in frames], level_of(frames[0])
    summed, found = np.zeros(planes[0].shape, np.int32), np.empty((_MOST_PEAKS, 2), np.int64)
    for plane in planes:
        np.add(summed, plane, out=summed)
    y, x = found[: int(_list_peaks(summed, int(_LEAST_HEIGHT * level * len(planes)), found))].T
    rows, columns = _around(y, x, summed.shape)
    patches = np.array([plane[rows, columns] for plane in planes]) / np.float32(level)
    patches -= np.median(patches[..., _RINGS == 2], axis=-1)[..., None, None]
    excess = patches.mean(axis=0)
    heights = excess[:, _REACH, _REACH]
    heights = np.where(np.abs(heights) < 1, np.inf, heights)
    shape = excess / heights[:, None, None]
    lasting = (patches[..., _REACH, _REACH] / heights).min(axis=0) > 0.5
    beside = shape[:, _SQUARES == 1]
    spread, even = beside.mean(axis=1), np.ptp(beside, axis=1)
    sharp = lasting & (spread < _SHARP) & (np.sort(beside)[:, -2] < 2 * _SHARP)
    rounded_peak = lasting & (spread < _SPREAD) & (even < 2 * _SHARP)
    noisy = patches[..., _RINGS == 2].std(axis=0).mean(axis=-1) > _LEAST_NOISE
    stands = _travel(span, y << frames[0].subsampling(index)[0], x << frames[0].subsampling(index)[1]) > _LEAST_TRAVEL
    plain = (np.abs(shape[:, _RINGS > 2]).max(axis=1) < _ALONE) & (np.abs(heights) > _SURE_HEIGHT) & (even < _SHARP)
    sure = plain & noisy & (sharp | rounded_peak & stands)
    wide = spread[sure & ~sharp]
    is_spread = 2 * len(wide) > sure.sum()
    keep = sharp | (rounded_peak & (np.abs(spread - np.median(wide)) < 2 * _ALIKE) if is_spread else sure)
    profile = np.maximum(np.median(wide) if is_spread else spread[keep, None, None], 0.01) ** _SQUARES
    return _Sites(y[keep], x[keep], _fitted(excess[keep], profile), sharp[keep], int(sure.sum()))


def _fitted(excess: Array, profile: Array) -> Array:
    """A bell of this `profile` for each peak. Its own surroundings hold some of the picture too."""
    heights = (excess * profile).sum(axis=(-2, -1)) / (profile**2).sum(axis=(-2, -1))
    return heights[:, None, None] * profile  # type: ignore[no-any-return]


def _around(y: Array, x: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return np.clip(y[:, None, None] + _DOWN, 0, shape[0] - 1), np.clip(x[:, None, None] + _ACROSS, 0, shape[1] - 1)


def _travel(span: Span, y: Array, x: Array) -> Array:
    """How far the picture travels under each of these. A peak may hold its own block still, so its neighbours vote."""
    fields = np.array([look.frame.motion.vectors for look in span.looks[1:] if look.frame.motion], np.float32)
    near = np.abs(_RINGS) <= 1
    rows, columns = (each[:, near] for each in _around(y // BLOCK, x // BLOCK, fields.shape[1:]))
    paths = np.cumsum(np.median(fields[:, rows, columns], axis=2), axis=0) / SUBPEL
    return np.ptp(paths, axis=0).max(axis=-1, initial=0)  # type: ignore[no-any-return]


def _mend(frame: TrackedFrame, index: int, sites: _Sites) -> Array:
    plane = frame.planes[index].copy()
    rows, columns = _around(sites.y, sites.x, plane.shape)
    patches = plane[rows, columns] / np.float32(level_of(frame))
    result = patches - sites.excess * ~sites.sharp[:, None, None]
    ring = patches[:, _RINGS == 2]  # a peak that is clipped at white adds less than it does elsewhere
    result = np.where(_RINGS < 2, np.clip(result, ring.min(1)[:, None, None], ring.max(1)[:, None, None]), result)
    result[sites.sharp, _REACH, _REACH] = np.median(patches[:, _SQUARES == 1], axis=1)[sites.sharp]
    touched = np.where(sites.sharp, 0, 5)[:, None, None] >= _SQUARES
    plane[rows[touched], columns[touched]] = rounded(result[touched], frame)
    return plane


@step
def _is_peak(summed: Array, y: int, x: int, sign: int, least: int) -> bool:
    """Whether it tops its eight neighbours, and by `least` most of the eight beyond them, with no line through it."""
    lower = 0
    for side in range(4):
        down, across = min(side, 1), 1 if not side else side - 2
        if (
            sign * (summed[y + down, x + across] - summed[y, x]) > 0
            or sign * (summed[y - down, x - across] - summed[y, x]) > 0
        ):
            return False
        ahead = sign * (summed[y, x] - summed[y + 2 * down, x + 2 * across]) > least
        behind = sign * (summed[y, x] - summed[y - 2 * down, x - 2 * across]) > least
        if not (ahead or behind):
            return False
        lower += int(ahead) + int(behind)
    return lower > 5


@kernel
def _list_peaks(summed: Array, least: int, found: Array) -> int:
    """Peaks and pits, as far as there is room in `found`. Returns their count."""
    count = 0
    for y in range(2, summed.shape[0] - 2):
        above, row, below = summed[y - 2], summed[y], summed[y + 2]
        for x in range(2, row.size - 2):
            at = np.uintp(x)
            bend = 4 * row[at] - above[at] - below[at] - row[np.uintp(x - 2)] - row[np.uintp(x + 2)]
            if abs(bend) > 3 * least and count < len(found) and _is_peak(summed, y, x, 1 if bend > 0 else -1, least):
                found[count, 0], found[count, 1] = y, x
                count += 1
    return count
