"""Scratches: thin upright lines that run through most of the frame, and do not move with the picture.

A post or a door frame is such a line too. A scratch gives itself away by trembling, or by coming and going at once.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.repairs import SCRATCHES
from codecfilt.repair.groups import Group, Look, level_of, median, mended, rounded

_PARTS = 8  # a frame is cut into this many parts from top to bottom
_PARTS_CROSSED = 6  # A scratch must run through this many of the parts, which few things in a picture do.
_MOST_ROWS_IN_PART = 48  # At most this many rows of each part are averaged, which is enough to remove the noise.
_REACH = 3  # a scratch is judged against the columns this far to each side, beyond its own width
_WIDTH_PER_REACH = 1000  # `_REACH` grows by one column for each this many pixels of the picture's width.
_LEAST_DEPTH = 4.0  # a line of fewer levels is hardly seen, and is not mended
_SURE_DEPTH = 7.0  # A line that is this many levels deep counts as evidence of scratches.
_SURE_DEPTH_IF_NAMED = 4.0  # `_SURE_DEPTH` if the user names scratches, and so has seen them
_MOST_LINES = 24
_EVEN = 0.3  # a scratch is as deep in one part as in another, within this share
# A line whose sides differ by this many times its depth is the ringing of an edge, such as that of a black bar.
_MOST_UNEVEN = 1.5
_FOLLOWED = 5  # a line is followed through this many frames each way, to see how it moves
_MOST_WANDER = 3  # a scratch moves by at most this many pixels a frame
_GONE = 0.25  # A line has vanished if its depth falls under this share of what it was.
_THERE = 0.45  # A line is present, in a frame or in a part of one, from this share of its depth on.
_TREMBLING = 0.4  # a speed that changes by this many pixels a frame is that of film in the gate
_ADRIFT = 0.5  # a line that moves this many pixels a frame against the picture is no part of it
_LEAST_EVIDENCE = 9  # this many lines, counted in each frame, are more than chance gives
_LEAST_EVIDENCE_IF_NAMED = 2  # `_LEAST_EVIDENCE` if the user names scratches, and so has seen them


class _Profile(NamedTuple):
    #: (parts, columns): each column's mean, and how far that stands out from both sides.
    means: Array
    ridges: Array
    #: How far it does so in most parts.
    depths: Array


class _Line(NamedTuple):
    x: int
    #: Whether it shows the scene to be scratched; and whether it is mended if the scene is.
    sure: bool
    likely: bool


def _reach(width: int) -> int:
    return _REACH + width // _WIDTH_PER_REACH


def _profile(look: Look, index: int = 0) -> _Profile:
    def measure() -> _Profile:
        plane = look.frame.planes[index]
        count, reach = min(len(plane) // _PARTS, _MOST_ROWS_IN_PART), _reach(plane.shape[1])
        rows = plane[np.linspace(0, len(plane) - 1, _PARTS * count).astype(int)].reshape(_PARTS, count, -1)
        means = rows.sum(axis=1, dtype=np.uint32).astype(np.float32) / np.float32(count * level_of(look.frame))
        padded = np.pad(means, ((0, 0), (reach, reach)), "edge")
        left, right = means - padded[:, : -2 * reach], means - padded[:, 2 * reach :]
        ridges = np.maximum(np.minimum(left, right), 0) + np.minimum(np.maximum(left, right), 0)
        ordered = np.sort(ridges, axis=0)
        depths = np.maximum(ordered[_PARTS - _PARTS_CROSSED], 0) + np.minimum(ordered[_PARTS_CROSSED - 1], 0)
        return _Profile(means, ridges, depths)

    return look.once((SCRATCHES, index), measure)


def _centre(profile: _Profile, x: int) -> float:
    """Return the centre to a fraction of a pixel, by a parabola through the means."""
    if not 0 < x < len(profile.depths) - 1:
        return x
    parts = profile.means[:, x - 1 : x + 2].tolist()
    shift = statistics.median(
        (left - right) / (2 * (left - 2 * middle + right) + 1e-6) for left, middle, right in parts
    )
    return x + min(max(shift, -1.0), 1.0)  # type: ignore[no-any-return]


def _follow(group: Group, place: int, x: int, way: int) -> tuple[list[float], bool]:
    """Return the line's speed against the picture in each frame that it lasts; and whether it then goes at once."""
    profile = _profile(group.looks[place])
    depth, at = profile.depths[x], _centre(profile, x)
    speeds: list[float] = []
    for other in range(place + way, place + way * (_FOLLOWED + 1), way):
        if not 0 <= other < len(group.looks):
            break
        carried = -way * float(group.looks[max(other, other - way)].shift()[1])
        profile, best = _profile(group.looks[other]), (-np.inf, 0)
        for centre in {round(at), round(at + carried)}:
            start = max(centre - _MOST_WANDER, 0)
            shares = profile.depths[start : max(centre + _MOST_WANDER + 1, 0)] / depth
            best = max(best, (shares.max(), start + int(shares.argmax()))) if len(shares) else best
        if best[0] < _THERE:
            inside = 2 * _MOST_WANDER < at + carried < len(profile.depths) - 2 * _MOST_WANDER
            return speeds, bool(inside and best[0] < _GONE)
        before, at = at, _centre(profile, best[1])
        speeds.append(way * (at - before - carried))
    return speeds, False


def _judged(group: Group, place: int, x: int, named: bool) -> _Line:
    (back, came), (forth, goes) = _follow(group, place, x, -1), _follow(group, place, x, 1)
    speeds = np.array([*back[::-1], *forth])
    if len(speeds) < 2:  # it may be a post that flies past
        return _Line(x, False, came and goes or bool(len(speeds)) and (came or goes))
    trembles = len(speeds) > 3 and median(np.abs(np.diff(speeds))) > _TREMBLING
    deep = abs(_profile(group.looks[place]).depths[x]) > (_SURE_DEPTH_IF_NAMED if named else _SURE_DEPTH)
    ridges = np.abs(_profile(group.looks[place]).ridges[:, x])
    deep &= named or np.count_nonzero(np.abs(ridges / median(ridges) - 1) < _EVEN) >= _PARTS_CROSSED
    adrift = np.abs(speeds).mean() > _ADRIFT
    around = group.looks[max(place - _FOLLOWED, 0) : place + _FOLLOWED]
    # in a shaking picture, posts also seem to appear and vanish
    shaken = np.abs([look.shift()[1] for look in around]).mean() > _MOST_WANDER
    sure = deep and (named and adrift or not shaken and (trembles or came and goes))
    return _Line(x, bool(sure), bool(trembles or came or goes or adrift))


def _unevenness(profile: _Profile, columns: Array) -> Array:
    """Return the difference between the two sides of each."""
    width = len(profile.depths)
    left, right = (profile.means[:, np.clip(columns + way * _reach(width), 0, width - 1)] for way in (-1, 1))
    return np.abs(np.median(left - right, axis=0))  # type: ignore[no-any-return]


def _lines(group: Group, place: int, named: bool) -> list[_Line]:
    def measure() -> list[_Line]:
        depths = np.pad(np.abs(_profile(group.looks[place]).depths), 1)
        inner = depths[1:-1]
        peaks = np.flatnonzero((inner > _LEAST_DEPTH) & (inner >= depths[:-2]) & (inner > depths[2:]))
        peaks = peaks[_unevenness(_profile(group.looks[place]), peaks) < _MOST_UNEVEN * inner[peaks]]
        return [_judged(group, place, int(x), named) for x in peaks[np.argsort(-inner[peaks])][:_MOST_LINES]]

    return group.looks[place].once(SCRATCHES, measure)


def _mend(look: Look, frame: TrackedFrame, index: int, columns: list[int]) -> Array:
    """Subtract what the columns have beyond a straight line across the scratch, where it runs."""
    plane, profile, luma = frame.planes[index], _profile(look, index), _profile(look)
    (height, width), across = plane.shape, frame.subsampling(index)[1]
    means, reach = profile.means.copy(), max(_reach(width << across) >> across, 2)
    for x in columns:
        crossed = luma.ridges[:, x] / luma.depths[x] > _THERE
        left, right = max((x >> across) - reach, 0), min((x >> across) + reach, width - 1)
        part = means[:, left : right + 1]
        line = part[:, :1] + (part[:, -1:] - part[:, :1]) * np.arange(right - left + 1) / max(right - left, 1)
        excess = np.median((part - line)[crossed], axis=0)
        if index and np.abs(excess).max() < _LEAST_DEPTH / 2:
            continue
        shares = crossed | (np.roll(crossed, 1) & np.roll(crossed, -1))  # texture may hide it in one part
        part -= shares[:, None] * excess
        plane = plane.copy() if plane is frame.planes[index] else plane
        down = np.interp((np.arange(height) + 0.5) / height * _PARTS - 0.5, np.arange(_PARTS), shares)
        plane[:, left : right + 1] = rounded(
            plane[:, left : right + 1] / level_of(frame) - down[:, None] * excess, frame
        )
    return plane


def repair_scratches(group: Group, named: bool) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
    shapes = [plane.shape for plane in group.looks[0].frame.planes]
    if min(map(min, shapes)) < 2 * _PARTS:
        return None
    step = 1 if named else 3
    evidence = step * sum(line.sure for place in group.sample(step) for line in _lines(group, place, named))
    if evidence < (_LEAST_EVIDENCE_IF_NAMED if named else _LEAST_EVIDENCE):
        return None

    def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
        columns = [line.x for line in _lines(group, place, named) if line.likely]
        if not columns:
            return frame
        return mended(frame, SCRATCHES, [_mend(group.looks[place], frame, i, columns) for i in range(len(shapes))])

    return mend
