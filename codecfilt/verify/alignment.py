"""Finds by how much a result's picture is early or late, so that frames are scored against their own."""

import itertools
from collections.abc import Iterator

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.verify.pairing import Timed

# The seconds that are looked at: first a few, which settle it for most results, and then more.
_LOOKS = (1, 8)
_MOST_FRAMES = 480
_MOST_SHIFT = 4  # seconds. A broadcast's lead-in before its first keyframe is shorter
_BETTER_MATCH = 0.6  # a shift counts if it leaves at most this share of the error
_LEAST_GAIN = 0.1  # and takes this many 8-bit levels off it, since in a still picture all shifts match
_LEAST_SHARED = 3  # frames


class _Side:
    def __init__(self, frames: Iterator[Timed]) -> None:
        self._frames = itertools.islice(frames, _MOST_FRAMES)
        self.times: list[float] = []
        self._cells: list[Array] = []

    def up_to(self, seconds: float) -> Array:
        """Return the frames so far as rows of luma cells, each less its mean."""
        for each in self._frames:
            self.times.append(each.time)
            self._cells.append((each.cells[0] - each.cells[0].mean()).ravel())
            if each.time >= seconds:
                break
        return np.array(self._cells, float)


def _errors(source: _Side, result: _Side, seconds: float, period: float) -> dict[int, tuple[float, float]]:
    """Return for each shift, in periods, the mean RMS error of the cells with it and without it.

    Both are of the same frames of the result, so that a shift gains nothing by leaving broken ones out.
    """
    ours, theirs = source.up_to(seconds), result.up_to(seconds)
    squares = np.square(theirs).sum(axis=1)[:, None] + np.square(ours).sum(axis=1) - 2 * theirs @ ours.T
    distances, errors = np.sqrt(np.maximum(squares, 0) / ours.shape[1]), {}

    def at(shift: int) -> Array:
        """Return each result frame's distance from its partner, or NaN if it has none."""
        times = np.array(result.times) + (shift + 0.5) * period
        found = distances[np.arange(len(times)), np.searchsorted(source.times, times, "right") - 1]
        return np.where((times >= source.times[0]) & (times < source.times[-1] + period), found, np.nan)

    unshifted, reach = at(0), min(round(_MOST_SHIFT / period), _MOST_FRAMES)
    for shift in (*range(-reach, 0), *range(1, reach + 1)):
        both = np.array([at(shift), unshifted])
        both = both[:, ~np.isnan(both).any(axis=0)]
        if both.shape[1] >= max(min(len(ours), len(theirs)) / 2, _LEAST_SHARED):
            errors[shift] = float(both[0].mean()), float(both[1].mean())
    return errors


def shift_of(sources: Iterator[Timed], results: Iterator[Timed], periods: tuple[float, float]) -> float:
    """Return the seconds that must be added to the result's times.

    `periods` are the usual seconds of a frame in each.
    """
    source, result = _Side(sources), _Side(results)
    for seconds in _LOOKS:
        errors = _errors(source, result, seconds, periods[0])
        if all(unshifted < _BETTER_MATCH * shifted for shifted, unshifted in errors.values()):
            return 0
    better = [
        shift for shift, (error, before) in errors.items() if error < min(_BETTER_MATCH * before, before - _LEAST_GAIN)
    ]
    best = min(better, key=lambda shift: (errors[shift][0], abs(shift)), default=0)
    # A change of the rate moves frames by up to two periods, which the pairing allows for.
    is_by_rate = abs(periods[0] - periods[1]) > 0.001 and abs(best) * periods[0] <= 2 * max(periods)
    return 0 if is_by_rate else best * periods[0]
