"""Two-way filtering. One thread runs backward through the next window of frames while another runs forward."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, count, islice
from operator import methodcaller

from codecfilt.core import system
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.workers import Workers
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import Neighbour, PlaneFilter
from codecfilt.stages.mcwave.recursion import Progress, Recursion, backward_pass
from codecfilt.stages.mcwave.tuning import Effort

#: For each plane of a frame: the estimate of the frame after it, made from that and later ones.
BackwardEstimates = Sequence[Neighbour | None]
# Free heap memory is given back to the system after this many windows. Fragmentation grows slowly, and each release
# makes the next window's buffers page-fault again.
_WINDOWS_BETWEEN_RELEASES = 16
_BYPASSED_ROOM = 0.75  # of a filtered frame's. Such a frame has no estimate, but also waits through all the queues


def filter_both_ways(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    """Run the backward passes on the thread of the analysis, and the forward pass on the next thread."""
    first = next(frames)
    forward, reverse = (
        [PlaneFilter(first, index, effort, context) for index in range(len(first.planes))] for _ in range(2)
    )
    windows, planes = (
        Windows(chain(iter([first]), frames), reverse, effort, context.workers),
        [*map(Recursion, forward)],
    )
    del first  # through `upcoming`, this name would keep the opening frames in memory to the end
    for frame, estimates in context.ahead(iter(windows)):
        for plane, backward in zip(planes, estimates, strict=False):
            plane.use_backward(backward)
        done = context.workers.map(methodcaller("filter", frame), planes)
        for maker, backward in zip(reverse, estimates, strict=False):
            maker.recycle(backward.estimate if backward else None)
        yield frame, done


def _room_of(frame: AnalysedFrame) -> float:
    """Return how much of a window a frame takes. The frames that bypassed the filter before it wait in memory too."""
    return 1 + _BYPASSED_ROOM * (frame.stride - 1)


class Windows:
    """Yields each of `frames` with its backward estimates. A repeated frame has none.

    For each frame that it yields, it does a share of the work for the next window: first reading it, then running
    backward through it. So this thread is as evenly busy as the one that runs forward, and neither waits.
    """

    def __init__(
        self, frames: Iterator[AnalysedFrame], planes: list[PlaneFilter], effort: Effort, workers: Workers
    ) -> None:
        self._frames, self._planes, self._effort, self._workers = frames, planes, effort, workers
        #: Frames that have been read but are in no finished window yet. `_overlap` has the last pass's estimates for
        #: the first of them.
        self._waiting: list[AnalysedFrame] = []
        self._overlap: list[BackwardEstimates] = []
        self._next: deque[tuple[AnalysedFrame, BackwardEstimates]] = deque()
        self._numbers = count(1)

    def __iter__(self) -> Iterator[tuple[AnalysedFrame, BackwardEstimates]]:
        pace = 2 + self._effort.overlap / self._effort.window
        deque(self._steps(), maxlen=0)
        while self._next:
            window, self._next, steps, given = self._next, deque(), self._steps(), 0
            while window:
                yield window.popleft()
                given += 1
                deque(islice(steps, int(pace * given) - int(pace * (given - 1))), maxlen=0)
            deque(steps, maxlen=0)

    def _steps(self) -> Iterator[None]:
        """Make the next window, yielding after each frame's worth of work."""
        waiting = self._waiting
        if not next(self._numbers) % _WINDOWS_BETWEEN_RELEASES:
            system.release_holes()
        while sum(map(_room_of, waiting)) < self._effort.window + self._effort.overlap:
            if (frame := next(self._frames, None)) is None:
                break
            waiting.append(frame)
            yield
        window = max(sum(end <= self._effort.window for end in accumulate(map(_room_of, waiting))), 1)
        distinct = [frame for frame in waiting if not frame.repeated]
        passes, estimates = [backward_pass(plane, distinct) for plane in self._planes], deque[BackwardEstimates]()
        for _ in distinct:
            estimates.appendleft(self._workers.map(next, passes))
            yield
        self._fade_in(estimates)
        self._next.extend((frame, () if frame.repeated else estimates.popleft()) for frame in waiting[:window])
        self._waiting, self._overlap = waiting[window:], list(estimates)

    def _fade_in(self, estimates: Sequence[BackwardEstimates]) -> None:
        """Cross-fade from the last window's estimates of the overlapping frames to these new ones.

        The old estimates had seen fewer later frames. A sudden switch would show as a pulse of noise at each window's
        start. The fade is quadratic because the last of the old estimates are hardly filtered at all.
        """
        for position, (olds, news) in enumerate(zip(self._overlap, estimates, strict=False), 1):
            for plane, old, new in zip(self._planes, olds, news, strict=True):
                if old and new:
                    plane.mix(new.estimate, old.estimate, (1 - position / len(self._overlap)) ** 2)
                plane.recycle(old.estimate if old else None)
