"""Two-way filtering. The backward half works on the next window while the forward half takes this one."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, count, islice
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
# Holes in the heap grow slowly, and each release of them costs a window's frames their page faults again.
_WINDOWS_BETWEEN_RELEASES = 16


def filter_both_ways(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    """The backward half shares a thread with the steps before it, and the forward half has the next."""
    first = next(frames)
    forward, reverse = (
        [PlaneFilter(first, index, effort, context) for index in range(len(first.planes))] for _ in range(2)
    )
    windows, planes = (
        Windows(chain(iter([first]), frames), reverse, effort, context.workers),
        [*map(Recursion, forward)],
    )
    del first  # it would keep the frames that follow it in memory to the end
    for frame, estimates in context.ahead(iter(windows)):
        for plane, backward in zip(planes, estimates, strict=False):
            plane.use_backward(backward)
        done = context.workers.map(methodcaller("filter", frame), planes)
        for maker, backward in zip(reverse, estimates, strict=False):
            maker.recycle(backward.estimate if backward else None)
        yield frame, done


class Windows:
    """Gives each of `frames` with its estimates. A repeat has none.

    For each frame that it gives, it takes a few steps toward the next window: first it reads that, and then it runs
    backward through it. So a thread that does this is as busy as one that runs forward, and neither waits.
    """

    def __init__(
        self, frames: Iterator[AnalysedFrame], planes: list[PlaneFilter], effort: Effort, workers: Workers
    ) -> None:
        self._frames, self._planes, self._effort, self._workers = frames, planes, effort, workers
        #: Frames that have been read and are in no finished window, and the last pass's estimates for the first ones.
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
        """Yield the steps that make the next window."""
        window, waiting = self._effort.window, self._waiting
        if not next(self._numbers) % _WINDOWS_BETWEEN_RELEASES:
            system.release_holes()
        for frame in islice(self._frames, window + self._effort.overlap - len(waiting)):
            waiting.append(frame)
            yield
        distinct = [frame for frame in waiting if not frame.repeated]
        passes, estimates = [backward_pass(plane, distinct) for plane in self._planes], deque[BackwardEstimates]()
        for _ in distinct:
            estimates.appendleft(self._workers.map(next, passes))
            yield
        self._fade_in(estimates)
        self._next.extend((frame, () if frame.repeated else estimates.popleft()) for frame in waiting[:window])
        self._waiting, self._overlap = waiting[window:], list(estimates)

    def _fade_in(self, estimates: Sequence[BackwardEstimates]) -> None:
        """The last pass ran up through the first of these frames, knowing less of what follows.

        Fading from its estimates to the new ones spreads the difference out, which would otherwise show as a pulse.
        The fade is quadratic because the last of the old estimates are hardly filtered at all.
        """
        for position, (olds, news) in enumerate(zip(self._overlap, estimates, strict=False), 1):
            for plane, old, new in zip(self._planes, olds, news, strict=True):
                if old and new:
                    plane.mix(new.estimate, old.estimate, (1 - position / len(self._overlap)) ** 2)
                plane.recycle(old.estimate if old else None)
