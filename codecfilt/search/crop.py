"""Finds black bars, which may be noisy or not quite black."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.control import Control
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media.cropping import RUN, Rectangle, above_black, alignment
from codecfilt.media.video import VideoInfo
from codecfilt.plan.plan import InputPlan
from codecfilt.plan.source import Source
from codecfilt.search.excerpts import Excerpts, Sampling

_log = logging.getLogger("codecfilt")

# Bars can change from scene to scene, and hardly within one.
_SAMPLING = Sampling(60, 2)
_MEAN = 3  # The mean of each line of a bar stays within this many 8-bit levels of the bar's level.
_PEAK = 10  # The mean of each run of `RUN` pixels in a bar stays within this many 8-bit levels of the bar's level.
# A bar ends at an edge that is this many 8-bit levels brighter. A picture that is merely dark has no such edge.
_EDGE = 24
_EDGE_LINES = 12  # lines within which that edge must come, since it may be soft
_GREYEST = 40  # A bar may lie up to this many 8-bit levels above black, if the opposite bar has the same level.
_MOST_NOISE = 6  # The largest sigma of a bar's runs, in 8-bit levels. Tape has that much noise.
# Limits are raised by this many sigmas of the bar's noise, which it reaches by chance somewhere in a long film.
_CHANCE = 5
_OUTER_LINES = 2  # the outermost lines, from which a bar's level and noise are measured


class _Bar(NamedTuple):
    lines: int
    #: A run that is brighter than this, in 8-bit levels above black, belongs to the picture.
    limit: float


def _running_mean(lines: Array) -> Array:
    """Return the mean of the run around each pixel, with the ends of the lines mirrored."""
    sums = np.cumsum(np.pad(lines, ((0, 0), (RUN // 2 + 1, RUN // 2 - 1)), "symmetric"), axis=1, dtype=float)
    return (sums[:, RUN:] - sums[:, :-RUN]) / RUN


class _Axis:
    """Collects the greatest brightness that each row, or each column, has had in any frame."""

    def __init__(self, count: int) -> None:
        self._means, self._peaks = np.full((2, count), -np.inf)
        self._outer: list[list[tuple[float, float]]] = []  # for each frame and end: the level, and the sigma of a run
        self._runs = 1.0

    def see(self, lines: Array) -> None:
        runs, self._runs = _running_mean(lines), max(lines.shape[1] / RUN, 1)
        self._means, self._peaks = (
            np.maximum(self._means, lines.mean(axis=1)),
            np.maximum(self._peaks, runs.max(axis=1)),
        )
        self._outer.append(
            [(float(end.mean()), float(end.std())) for end in (runs[:_OUTER_LINES], runs[-_OUTER_LINES:])]
        )

    def bars(self) -> list[_Bar]:
        (first, last), sigmas = np.median(self._outer, axis=0).T
        alike = abs(first - last) <= _MEAN and max(first, last) <= _GREYEST and sigmas.max() <= _MOST_NOISE
        level, sigma = (max(first, last, 0), sigmas.min()) if alike else (0, 0)
        return [self._bar(step, level, _CHANCE * sigma) for step in (1, -1)]

    def _bar(self, step: int, level: float, noise: float) -> _Bar:
        means, peaks = self._means[::step] - level, self._peaks[::step] - level
        lines = int(np.argmax((means > _MEAN + noise / self._runs**0.5) | (peaks > _PEAK + noise)))
        has_edge = peaks[lines : lines + _EDGE_LINES].max() > _EDGE + noise
        return _Bar(lines if has_edge else 0, float(level + _EDGE + noise))


def find_crop(settings: Settings, source: Source, control: Control) -> tuple[Rectangle | None, float | None]:
    """Return the rectangle for --crop auto, and the `_Bar.limit` outside it. Both are None if there are no bars."""
    info, videos = source.info, Excerpts(settings, source, InputPlan(), (), control).sampled(_SAMPLING)
    rectangle, limit = without_bars((frame for video in videos for frame in video.frames), info)
    if rectangle == (info.width, info.height, 0, 0):
        _log.info(f"{source.name}: no black bars found")
        return None, None
    _log.info(f"{source.name}: cropping to {':'.join(map(str, rectangle))}")
    return rectangle, limit


def without_bars(frames: Iterable[Frame], info: VideoInfo) -> tuple[Rectangle, float]:
    """Return the least rectangle that holds all that any of the `frames` shows; and the `_Bar.limit` outside it."""
    rows, columns = _Axis(info.height), _Axis(info.width)
    for frame in frames:
        rows.see(levels := above_black(frame, info))
        columns.see(levels.T)
    bars = rows.bars(), columns.bars()
    (y, height), (x, width) = map(_picture_span, bars, (info.height, info.width), alignment(info))
    return Rectangle(width, height, x, y), max((bar.limit for pair in bars for bar in pair if bar.lines), default=_EDGE)


def _picture_span(bars: list[_Bar], count: int, unit: int) -> tuple[int, int]:
    """Return along one axis: the first line and the count, widened to multiples of `unit`."""
    start, end = bars[0].lines // unit * unit, min(-(-(count - bars[1].lines) // unit) * unit, count)
    return start, end - start
