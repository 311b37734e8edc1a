"""One-way filtering, and how its work is split between two threads.

Only the opening, and a little after each cut, is filtered from both sides.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from operator import call, methodcaller

from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.workers import Load, Workers
from codecfilt.kernels.jit import Run
from codecfilt.kernels.postponed import Postponed
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.recursion import Progress, Recursion
from codecfilt.stages.mcwave.tuning import Effort

# Up to this many pixels, as in standard definition, a picture is not worth sharing out in strips.
_SMALL_PICTURE = 600_000


def filter_one_way(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    opening = deque(islice(frames, 1))
    if not opening:
        return
    postpone = _kernels_fit_one_thread(effort, context, opening[0].planes[0].size)
    items: Iterator[Progress] = ((frame, []) for frame in chain(iter([opening.pop()]), frames))
    if postpone:
        yield from _filter_postponed(items, effort, context)
    else:
        # Planes do not depend on each other. Chroma shares a thread with the steps before it and luma gets one of its
        # own: two loads that are about even.
        chroma = _filter_some(items, slice(1, None), effort, context)
        yield from _filter_some(context.ahead(chroma), slice(0, 1), effort, context)


def _kernels_fit_one_thread(effort: Effort, context: Context, pixels: int) -> bool:
    """Whether they take no longer than Python and the analysis do together."""
    if context.followed or not context.runs_ahead:  # for a further stage, Python reads what the kernels left
        return False
    return pixels <= _SMALL_PICTURE or (effort.luma.levels == 1 and context.workers.count == 2)


def _filter_postponed(items: Iterator[Progress], effort: Effort, context: Context) -> Iterator[Progress]:
    """The thread of the steps before prepares every kernel call, and this one makes them."""
    postponed = Postponed()
    prepared = _filter_some(items, slice(None), effort, replace(context, workers=Workers(1)), postponed.add)
    for item, make_calls in context.ahead((item, postponed.take()) for item in prepared):
        make_calls()
        yield item


def _filter_some(
    items: Iterator[Progress], which: slice, effort: Effort, context: Context, run: Run = call
) -> Iterator[Progress]:
    ahead = deque(islice(items, effort.run_up))
    frame, load = ahead[0][0], Load(context.workers)
    indices = range(len(frame.planes))[which]
    planes = [Recursion(PlaneFilter(frame, index, effort, context, load, run)) for index in indices]
    load.update(in_bursts=True)
    load.map(methodcaller("look_ahead", [each for each, _ in ahead if not each.repeated]), planes)
    while ahead:
        frame, done = ahead.popleft()
        for plane in planes:
            if frame.upcoming and plane.frames_foreseen <= len(frame.upcoming):  # a new scene has little past yet
                plane.look_ahead([frame, *(replace(later, noise=frame.noise) for later in frame.upcoming)])
        yield frame, load.map(methodcaller("filter", frame), planes) + done
        if not ahead:
            ahead.extend(islice(items, 1))
        load.update()
