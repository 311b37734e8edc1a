"""Two-way filtering. The backward half works on the next window while the forward half takes this one."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import methodcaller

from codecfilt.core import system
from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.workers import Load
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import Neighbour, PlaneFilter
from codecfilt.stages.mcwave.recursion import Progress, Recursion, backward
from codecfilt.stages.mcwave.tuning import Effort

#: For each plane of a frame: the estimate of the frame after it, made from that and later ones.
Futures = Sequence[Neighbour | None]


def filter_both_ways(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    """The backward half shares a thread with the steps before it, and the forward half gets one of its own."""
    opening = deque(islice(frames, 1))
    if not opening:
        return
    load, other_load = Load(context.workers), Load(context.workers)
    forward, backward = (
        [PlaneFilter(opening[0], index, effort, context, each) for index in range(len(opening[0].planes))]
        for each in (load, other_load)
    )
    for ours, theirs in zip(forward, backward, strict=True):
        theirs.share_buffers(ours)
    planes = list(map(Recursion, forward))
    windows = Windows(chain(iter([opening.pop()]), frames), backward, effort, other_load)
    for frame, futures in context.ahead(iter(windows)):
        load.update(in_bursts=windows.all_made)
        for plane, future in zip(planes, futures, strict=False):
            plane.foresee(future)
        yield frame, load.map(methodcaller("filter", frame), planes)


class Windows:
    """Gives each of `frames` with its futures. A repeat has none.

    For each frame that it gives, it takes a few steps toward the next window: first it reads that, and then it runs
    backward through it. So a thread that does this is as busy as one that runs forward, and neither waits.
    """

    def __init__(self, frames: Iterator[AnalysedFrame], planes: list[PlaneFilter], effort: Effort, load: Load) -> None:
        self._frames, self._planes, self._effort, self._load = frames, planes, effort, load
        #: Frames that have been read and are in no finished window, and the last pass's futures for the first of them.
        self._waiting: list[AnalysedFrame] = []
        self._run_up: list[Futures] = []
        self._next: deque[tuple[AnalysedFrame, Futures]] = deque()
        #: True once the last window is ready, after which this thread has next to nothing to do.
        self.all_made = False

    def __iter__(self) -> Iterator[tuple[AnalysedFrame, Futures]]:
        pace = 2 + self._effort.run_up / self._effort.window
        deque(self._steps(alone=True), maxlen=0)
        while self._next:
            window, self._next, steps, given = self._next, deque(), self._steps(alone=False), 0
            while window:
                yield window.popleft()
                given += 1
                deque(islice(steps, int(pace * given) - int(pace * (given - 1))), maxlen=0)
            deque(steps, maxlen=0)

    def _steps(self, alone: bool) -> Iterator[None]:
        """They make the next window. `alone` says that no other thread has work meanwhile."""
        window, waiting = self._effort.window, self._waiting
        for frame in islice(self._frames, window + self._effort.run_up - len(waiting)):
            waiting.append(frame)
            yield
        system.release_holes()  # most frames are held now, so this spares the memory that the next ones will need
        distinct = [frame for frame in waiting if not frame.repeated]
        passes, futures = [backward(plane, distinct) for plane in self._planes], deque[Futures]()
        for _ in distinct:
            self._load.update(in_bursts=alone)
            futures.appendleft(self._load.map(next, passes))
            yield
        self._fade_in(futures)
        self._next.extend((frame, () if frame.repeated else futures.popleft()) for frame in waiting[:window])
        self._waiting, self._run_up = waiting[window:], list(futures)
        self.all_made = not self._waiting

    def _fade_in(self, futures: Sequence[Futures]) -> None:
        """The last pass ran up through the first of these frames, knowing less of what follows.

        Fading from its estimates to the new ones spreads the difference out, which would otherwise show as a pulse.
        The fade is quadratic because the last of the old estimates are hardly filtered at all.
        """
        for position, (olds, news) in enumerate(zip(self._run_up, futures, strict=False), 1):
            for plane, old, new in zip(self._planes, olds, news, strict=True):
                if old and new:
                    plane.mix(new.estimate, old.estimate, (1 - position / len(self._run_up)) ** 2)
                plane.recycle(old.estimate if old else None)
