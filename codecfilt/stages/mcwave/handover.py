"""Filtering whose Python runs on the thread of the steps before it, and whose kernels run on the next."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle
from operator import call
from typing import TypeVar

from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.workers import Load, Workers
from codecfilt.kernels.postponed import Postponed
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.tuning import Effort

T = TypeVar("T")

# Up to this many pixels, as in standard definition, a picture is not worth sharing out in strips or planes.
_SMALL_PICTURE = 600_000


def is_small(frame: AnalysedFrame) -> bool:
    """Its kernels take no longer than Python and the analysis do together."""
    return frame.planes[0].size <= _SMALL_PICTURE


def can_hand_over(frame: AnalysedFrame, effort: Effort, context: Context) -> bool:
    """Not where Python reads what the kernels left, nor where spare threads could share a large picture in strips."""
    reads = context.followed or effort.luma.polish
    return context.runs_ahead and not reads and (is_small(frame) or context.workers.count == 2)


class Handover:
    def __init__(self, frame: AnalysedFrame, context: Context) -> None:
        self._context, self._load = context, Load(context.workers)
        # Each queue costs a turn at the GIL, and lets a helper take its plane.
        self._queues = [Postponed() for _ in range(1 if is_small(frame) else len(frame.planes))]

    def plane_filters(self, frame: AnalysedFrame, effort: Effort) -> list[PlaneFilter]:
        """Their results are complete only once they have come through `completed`."""
        alone = replace(self._context, workers=Workers(1))
        queues = zip(range(len(frame.planes)), cycle(self._queues))
        return [PlaneFilter(frame, index, effort, alone, run=queue.add) for index, queue in queues]

    def completed(self, items: Iterator[T], other_thread_idle: Callable[[], bool] = bool) -> Iterator[T]:
        """`items` are made ahead. Each comes once all the calls that were prepared up to it have been made."""
        for item, calls in self._context.ahead((item, [queue.take() for queue in self._queues]) for item in items):
            self._load.update(in_bursts=other_thread_idle())
            self._load.map(call, calls)
            yield item
