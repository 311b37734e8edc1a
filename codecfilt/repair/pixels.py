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
from codecfilt.kernels.simd import load16, maximum, minimum, total
from codecfilt.repair.groups import Group, level_of, mended, rounded

_REACH = 4
_DOWN, _ACROSS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
_SQUARES, _RINGS = _DOWN**2 + _ACROSS**2, np.maximum(abs(_DOWN), abs(_ACROSS))
_RING_SIZE = np.count_nonzero(_RINGS == 2)
_FEWEST_FRAMES = 4  # fewer cannot show that a peak keeps its place
_MOST_FRAMES = 6  # At most this many frames are summed, which leaves little noise.
_MOST_PEAKS = 6000  # more than this are texture, and would take long
_LEAST_HEIGHT = 8  # a peak of fewer levels is hardly seen, and is not mended
_SURE_HEIGHT = 20  # A peak of this many levels counts as evidence of a faulty sensor.
_SURVEY_HEIGHT = 14  # The least peak in the quick survey, in levels. It is under `_SURE_HEIGHT`, and over most texture.
_SHARP = 0.22  # the four neighbours of a single bad pixel have up to this share of its height
_SPREAD = 0.56  # After demosaicing, the four neighbours of a bad pixel have up to this share of its height.
_ALIKE = 0.1  # one sensor's peaks are spread alike, within this share
# A peak stands alone if nothing from three pixels away reaches this share of its height: letters have neighbours.
_ALONE = 0.35
_LEAST_TRAVEL = 6  # the picture must travel this many pixels under a peak, or that may be part of it
_LEAST_NOISE = 0.5  # a stuck pixel shows only where noise changes others by this many levels
_RUN = 16  # pixels that are ruled out at once
_FEWEST_SURE = 4  # a sensor with this fault has several such pixels
_FEWEST_SURE_IF_NAMED = 1  # A user who names this fault may have just one such pixel.


class _Sites(NamedTuple):
    y: Array
    x: Array
    #: What each adds to the pixels around it, in 8-bit levels. A sharp one adds nothing, and is replaced.
    excess: Array
    sharp: Array
    sure: int


class PixelRepair:
    """Finds and repairs hot and dead pixels in one stream.

    Once its sensor has shown the fault, less evidence is needed.
    """

    def __init__(self, named: bool) -> None:
        self._named = named
        self._is_known = False

    def __call__(self, group: Group) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(group.looks) < _FEWEST_FRAMES:
            return None
        places = np.unique(np.linspace(0, len(group.looks) - 1, _MOST_FRAMES).astype(int))
        frames, needed = [group.looks[place].frame for place in places], self._needed()
        planes = range(len(frames[0].planes))
        if not self._is_known and sum(_find(group, frames, index, survey=True).sure for index in planes) < needed:
            return None
        found = [_find(group, frames, index, survey=False) for index in planes]
        self._is_known = sum(sites.sure for sites in found) >= needed
        if not self._is_known:
            return None
        return lambda _, frame: mended(frame, PIXELS, [_mend(frame, *each) for each in enumerate(found)])

    def _needed(self) -> int:
        return _FEWEST_SURE_IF_NAMED if self._named or self._is_known else _FEWEST_SURE


def _find(group: Group, frames: list[TrackedFrame], index: int, survey: bool) -> _Sites:
    """A `survey` finds only the sure ones."""
    planes, level = [frame.planes[index] for frame in frames], level_of(frames[0])
    summed, found = np.empty(planes[0].shape, np.int32), np.empty((_MOST_PEAKS, 2), np.int64)
    _sum(tuple((planes * 2)[:_MOST_FRAMES]), len(planes), summed)
    least = int((_SURVEY_HEIGHT if survey else _LEAST_HEIGHT) * level * len(planes))
    found = found[: int(_list_peaks(summed, least, survey, found))]
    (y, x), patches = found.T, np.empty((len(planes), len(found), *_RINGS.shape), np.float32)
    for plane, own in zip(planes, patches, strict=True):
        _cut_patches(plane, found, 1 / level, np.empty(_RING_SIZE, np.float32), own)
    excess = patches.mean(axis=0)
    heights = excess[:, _REACH, _REACH]
    heights = np.where(np.abs(heights) < 1, np.inf, heights)
    shape = excess / heights[:, None, None]
    lasting = (patches[..., _REACH, _REACH] / heights).min(axis=0) > 0.5
    beside = shape[:, _SQUARES == 1]
    spread, even = beside.mean(axis=1), np.ptp(beside, axis=1)
    sharp = lasting & (spread < _SHARP) & (np.sort(beside)[:, -2] < 2 * _SHARP)
    rounded_peak = lasting & (spread < _SPREAD) & (even < 2 * _SHARP)
    plain = (np.abs(shape[:, _RINGS > 2]).max(axis=1) < _ALONE) & (np.abs(heights) > _SURE_HEIGHT) & (even < _SHARP)
    sure = plain & (sharp | rounded_peak)
    sure[sure] = patches[:, sure][..., _RINGS == 2].std(axis=0).mean(axis=-1) > _LEAST_NOISE
    if (spread_out := sure & ~sharp).any():
        down, across = frames[0].subsampling(index)
        sure[spread_out] = _travel(group, y[spread_out] << down, x[spread_out] << across) > _LEAST_TRAVEL
    wide = spread[sure & ~sharp]
    is_spread = 2 * len(wide) > sure.sum()
    keep = sharp | (rounded_peak & (np.abs(spread - np.median(wide)) < 2 * _ALIKE) if is_spread else sure)
    profile = np.maximum(np.median(wide) if is_spread else spread[keep, None, None], 0.01) ** _SQUARES
    return _Sites(y[keep], x[keep], _fitted(excess[keep], profile), sharp[keep], int(sure.sum()))


def _fitted(excess: Array, profile: Array) -> Array:
    """Return a bell of this `profile` for each peak. Its own surroundings hold some of the picture too."""
    heights = (excess * profile).sum(axis=(-2, -1)) / (profile**2).sum(axis=(-2, -1))
    return heights[:, None, None] * profile  # type: ignore[no-any-return]


def _around(y: Array, x: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return np.clip(y[:, None, None] + _DOWN, 0, shape[0] - 1), np.clip(x[:, None, None] + _ACROSS, 0, shape[1] - 1)


def _travel(group: Group, y: Array, x: Array) -> Array:
    """Return how far the picture travels under each of these.

    A peak may hold its own block still, so its neighbours vote.
    """
    fields = np.array([look.frame.motion.vectors for look in group.looks[1:] if look.frame.motion], np.float32)
    near = np.abs(_RINGS) <= 1
    rows, columns = (each[:, near] for each in _around(y // BLOCK, x // BLOCK, fields.shape[1:]))
    paths = np.cumsum(np.median(fields[:, rows, columns], axis=2), axis=0) / SUBPEL
    return np.ptp(paths, axis=0).max(axis=-1, initial=0)  # type: ignore[no-any-return]


def _mend(frame: TrackedFrame, index: int, sites: _Sites) -> Array:
    if not len(sites.y):
        return frame.planes[index]
    source, plane, wide = frame.planes[index], frame.planes[index].copy(), ~sites.sharp
    rows, columns = _around(sites.y[wide], sites.x[wide], plane.shape)
    patches = source[rows, columns] / np.float32(level_of(frame))
    result = patches - sites.excess[wide]
    ring = patches[:, _RINGS == 2]  # a peak that is clipped at white adds less than it does elsewhere
    result = np.where(_RINGS < 2, np.clip(result, ring.min(1)[:, None, None], ring.max(1)[:, None, None]), result)
    touched = _SQUARES <= 5
    plane[rows[:, touched], columns[:, touched]] = rounded(result[:, touched], frame)
    y, x = sites.y[sites.sharp], sites.x[sites.sharp]
    beside = np.sort([source[y - 1, x], source[y + 1, x], source[y, x - 1], source[y, x + 1]], axis=0)
    plane[y, x] = np.rint(beside[1:3].mean(axis=0))
    return plane


@kernel
def _sum(planes: tuple[Array, ...], count: int, summed: Array) -> None:
    """Sum the first `count` planes. There are always _MOST_FRAMES, so that one compiled form serves."""
    for y in range(len(summed)):
        target = summed[y]
        target[:] = 0
        for index in range(count):
            source = planes[index][y]
            for x in range(source.size):
                target[x] += np.int32(source[x])


@step
def _median_of_ring(patch: Array, ordered: Array) -> float:
    """Return the median two pixels from the middle. `ordered` is scratch."""
    count = 0
    for down in range(-2, 3):
        for across in range(-2, 3, 1 if abs(down) == 2 else 4):
            value = patch[_REACH + down, _REACH + across]
            for at in range(count):  # an insertion without branches
                ordered[at], value = min(ordered[at], value), max(ordered[at], value)
            ordered[count], count = value, count + 1
    return (ordered[count // 2 - 1] + ordered[count // 2]) / 2  # type: ignore[no-any-return]


@kernel
def _cut_patches(plane: Array, places: Array, unit: float, scratch: Array, patches: Array) -> None:
    """Cut out the pixels around each place, in 8-bit levels above the median of their ring."""
    height, width = plane.shape
    for index in range(len(places)):
        patch, top, left = patches[index], places[index, 0] - _REACH, places[index, 1] - _REACH
        for y in range(2 * _REACH + 1):
            row = plane[min(max(top + y, 0), height - 1)]
            for x in range(2 * _REACH + 1):
                patch[y, x] = row[min(max(left + x, 0), width - 1)] * unit
        middle = _median_of_ring(patch, scratch)
        for y, x in np.ndindex(2 * _REACH + 1, 2 * _REACH + 1):
            patch[y, x] -= middle


@step
def _is_peak(summed: Array, y: int, x: int, sign: int, least: int) -> bool:
    """Return whether it tops its eight neighbours, and by `least` most of the next eight, with no line through it."""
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


@step
def _may_stand_alone(summed: Array, y: int, x: int, sign: int) -> bool:
    """Make a quick test that every sure peak passes: it tops the pixels three away by much the same."""
    lowest, highest = 1 << 30, 0
    for down in range(-3, 4, 3):
        for across in range(-3, 4, 3 if down else 6):
            v, u = min(max(y + down, 0), summed.shape[0] - 1), min(max(x + across, 0), summed.shape[1] - 1)
            rise = sign * (summed[y, x] - summed[v, u])
            lowest, highest = min(lowest, rise), max(highest, rise)
    return lowest * (1 + _ALONE) >= highest * (1 - _ALONE)


@step
def _may_bend(summed: Array, y: int, x: int, least: int) -> bool:
    """Return whether any pixel in the run from x bends by more than `least`. A run that the row cannot hold may."""
    if x + _RUN + 2 > summed.shape[1]:
        return True
    around = load16(summed, (y - 2, x)) + load16(summed, (y + 2, x))
    bends = load16(summed, (y, x)) * 4 - around - load16(summed, (y, x - 2)) - load16(summed, (y, x + 2))
    return bool(total(maximum(bends - least, 0) - minimum(bends + least, 0)))


@kernel
def _list_peaks(summed: Array, least: int, only_alone: bool, found: Array) -> int:
    """List peaks and pits, as far as there is room in `found`. Return their count."""
    count, end = 0, summed.shape[1] - 2
    for y in range(2, summed.shape[0] - 2):
        above, row, below = summed[y - 2], summed[y], summed[y + 2]
        for run in range(2, end, _RUN):
            for x in range(run, min(run + _RUN, end) if _may_bend(summed, y, run, 3 * least) else 0):
                at = np.uintp(x)
                bend = 4 * row[at] - above[at] - below[at] - row[np.uintp(x - 2)] - row[np.uintp(x + 2)]
                sign = 1 if bend > 0 else -1
                if abs(bend) <= 3 * least or count == len(found) or not _is_peak(summed, y, x, sign, least):
                    continue
                if not only_alone or _may_stand_alone(summed, y, x, sign):
                    found[count, 0], found[count, 1] = y, x
                    count += 1
    return count
