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
_MEAN = 3  # a bar's lines stay within this many levels of its own on average
_PEAK = 10  # and within this many in every run
_EDGE = 24  # a bar ends in something this many levels brighter, and a picture that is merely dark does not
_EDGE_LINES = 12  # a soft edge takes up to this many lines
_GREYEST = 40  # a bar may lie this many levels above black, if the one opposite does too
_MOST_NOISE = 6  # and its runs may have this sigma, as on tape
# Noise reaches this many sigmas somewhere in a film's bars.
_CHANCE = 5
_OUTER_LINES = 2  # show what a bar is like


class _Bar(NamedTuple):
    lines: int
    #: What is brighter than this in a run is picture.
    limit: float


def _running_mean(lines: Array) -> Array:
    """Return the mean of the run around each pixel, with the ends of the lines mirrored."""
    sums = np.cumsum(np.pad(lines, ((0, 0), (RUN // 2 + 1, RUN // 2 - 1)), "symmetric"), axis=1, dtype=float)
    return (sums[:, RUN:] - sums[:, :-RUN]) / RUN


class _Axis:
    """Holds what the lines along one axis have shown."""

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
    """Return what --crop auto comes to, and the `_Bar.limit` outside it. Both are None if there are no bars."""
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
