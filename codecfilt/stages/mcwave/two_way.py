"""Two-way filtering. The backward half works on the next window while the forward half takes this one."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import methodcaller

from codecfilt.core import system
from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.workers import Load, Workers
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.handover import Handover, can_hand_over, is_small
from codecfilt.stages.mcwave.plane import Neighbour, PlaneFilter, plane_filters
from codecfilt.stages.mcwave.recursion import Progress, Recursion, backward
from codecfilt.stages.mcwave.tuning import Effort

#: For each plane of a frame: the estimate of the frame after it, made from that and later ones.
Futures = Sequence[Neighbour | None]


def filter_both_ways(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    """The backward half shares a thread with the steps before it, and the forward half gets one of its own.

    Where they can be handed over, that thread only runs kernels: the forward ones, and for a small picture all.
    """
    first = next(frames, None)
    if first is None:
        return
    load, other_load = Load(context.workers), Load(context.workers)
    handover = Handover(first, context) if can_hand_over(first, effort, context) else None
    forward = handover.plane_filters(first, effort) if handover else plane_filters(first, effort, context, load)
    if handover and is_small(first):
        other_load, backward = Load(Workers(1)), handover.plane_filters(first, effort)
    else:
        backward = plane_filters(first, effort, context, other_load)
    windows = Windows(chain(iter([first]), frames), backward, effort, other_load)
    del first  # it would keep the frames that follow it in memory to the end
    if handover:
        items = handover.completed(
            _forward(windows, iter(windows), forward, Load(Workers(1))), lambda: windows.all_made
        )
    else:
        items = _forward(windows, context.ahead(iter(windows)), forward, load)
    for progress, futures in items:
        for plane, future in zip(backward, futures, strict=False):
            plane.recycle(future.estimate if future else None)
        yield progress


def _forward(
    windows: "Windows", items: Iterator[tuple[AnalysedFrame, Futures]], filters: list[PlaneFilter], load: Load
) -> Iterator[tuple[Progress, Futures]]:
    """Takes the `items` of the `windows`. Gives each filtered frame, and the futures that it has used up."""
    planes = list(map(Recursion, filters))
    for frame, futures in items:
        load.update(in_bursts=windows.all_made)
        for plane, future in zip(planes, futures, strict=False):
            plane.foresee(future)
        yield (frame, load.map(methodcaller("filter", frame), planes)), futures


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
        system.release_holes()
        for frame in islice(self._frames, window + self._effort.run_up - len(waiting)):
            waiting.append(frame)
            yield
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
