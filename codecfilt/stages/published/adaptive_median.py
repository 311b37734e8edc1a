"""The ranked-order adaptive median filter of Hwang and Haddad (1995)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, from_levels
from codecfilt.kernels.jit import kernel, step
from codecfilt.stages.base import Context, option

_ROWS_PER_TASK = 64
WINDOW_HELP = "side of the largest window; an even one is rounded up"


@step
def _insert(ordered: Array, count: int, value: float) -> None:
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value


@step
def _grow(padded: Array, y: int, x: int, radius: int, ordered: Array, count: int) -> int:
    """Add the ring at `radius` around (y, x) to the `count` pixels in `ordered`."""
    for row in range(-radius, radius + 1):
        for column in range(-radius, radius + 1, 1 if abs(row) == radius else 2 * radius):
            _insert(ordered, count, padded[y + row, x + column])
            count += 1
    return count


@kernel
def _filter_rows(
    padded: Array, most: int, margin: float, top: int, ordered: Array, out: Array, impulses: Array
) -> None:
    for y in range(top, min(top + _ROWS_PER_TASK, out.shape[0])):
        for x in range(out.shape[1]):
            value = ordered[0] = padded[y + most, x + most]
            count = 1
            for radius in range(1, most + 1):
                count = _grow(padded, y + most, x + most, radius, ordered, count)
                if ordered[0] < ordered[count // 2] < ordered[count - 1]:
                    break  # the median is no impulse itself
            median, extreme = ordered[count // 2], not ordered[0] < value < ordered[count - 1]
            impulses[y, x] = extreme and abs(value - median) > margin
            out[y, x] = median if impulses[y, x] else value


def remove_impulses(plane: Array, window: int, margin: float, context: Context) -> tuple[Array, Array]:
    """Return the plane with each impulse replaced by the median around it, and where the impulses were."""
    radius = window // 2
    padded, out, impulses = np.pad(plane, radius, "reflect"), np.empty_like(plane), np.empty(plane.shape, np.bool_)
    context.workers.map(
        lambda top: _filter_rows(
            padded, radius, float(margin), top, np.empty((2 * radius + 1) ** 2, np.float32), out, impulses
        ),
        range(0, len(plane), _ROWS_PER_TASK),
    )
    return out, impulses


@dataclass(frozen=True)
class AdaptiveMedian:
    """Dead pixels, dust and salt-and-pepper noise. Put it first, as in adaptive-median=margin=30,mcwave."""

    window: int = option(7, WINDOW_HELP, 3, 21)
    margin: float = option(
        0.0, "replace only pixels this many levels from the median; about 30 spares fine detail", 0, 255
    )

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        cleaned = (self._filter(frame, context) for frame in frames)
        return context.analyse(cleaned) if context.followed else cleaned

    def _filter(self, frame: AnalysedFrame, context: Context) -> AnalysedFrame:
        planes = (
            remove_impulses(frame.levels(index), self.window, self.margin, context)[0]
            for index in range(len(frame.planes))
        )
        return replace(frame, planes=tuple(from_levels(plane, context.depth) for plane in planes), depth=context.depth)
