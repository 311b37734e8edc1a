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


def _errors(source: _Side, result: _Side, seconds: float, period: float) -> dict[int, float]:
    """Return the mean RMS error of the cells for each shift, in periods, at which half of the frames have a partner."""
    ours, theirs = source.up_to(seconds), result.up_to(seconds)
    squares = np.square(theirs).sum(axis=1)[:, None] + np.square(ours).sum(axis=1) - 2 * theirs @ ours.T
    distances, errors = np.sqrt(np.maximum(squares, 0) / ours.shape[1]), {}
    reach = min(round(_MOST_SHIFT / period), _MOST_FRAMES)
    for shift in range(-reach, reach + 1):
        times = np.array(result.times) + (shift + 0.5) * period
        shared = np.flatnonzero((times >= source.times[0]) & (times < source.times[-1] + period))
        if len(shared) >= max(min(len(ours), len(theirs)) / 2, _LEAST_SHARED):
            errors[shift] = float(distances[shared, np.searchsorted(source.times, times[shared], "right") - 1].mean())
    return errors


def shift_of(sources: Iterator[Timed], results: Iterator[Timed], periods: tuple[float, float]) -> float:
    """Return the seconds that must be added to the result's times.

    `periods` are the usual seconds of a frame in each.
    """
    source, result = _Side(sources), _Side(results)
    for seconds in _LOOKS:
        errors = _errors(source, result, seconds, periods[0])
        if 0 not in errors:
            return 0
        if all(errors[0] < _BETTER_MATCH * error for shift, error in errors.items() if shift):
            return 0
    best = min(errors, key=lambda shift: (errors[shift], abs(shift)))
    # A change of the rate moves frames by up to two periods, which the pairing allows for.
    is_by_rate = abs(periods[0] - periods[1]) > 0.001 and abs(best) * periods[0] <= 2 * max(periods)
    is_better = errors[best] < min(_BETTER_MATCH * errors[0], errors[0] - _LEAST_GAIN)
    return best * periods[0] if is_better and not is_by_rate else 0
