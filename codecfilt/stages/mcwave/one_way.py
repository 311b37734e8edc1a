"""One-way filtering, and how its work is split between two threads.

Only the opening, and a little after each cut, is filtered from both sides.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from operator import methodcaller

from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.workers import Load, Workers
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.handover import Handover, can_hand_over, is_small
from codecfilt.stages.mcwave.plane import PlaneFilter, plane_filters
from codecfilt.stages.mcwave.recursion import Progress, Recursion
from codecfilt.stages.mcwave.tuning import Effort


def filter_one_way(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    first = next(frames, None)
    if first is None:
        return
    items: Iterator[Progress] = ((frame, []) for frame in chain(iter([first]), frames))
    if can_hand_over(first, effort, context) and (is_small(first) or effort.luma.levels == 1):
        # The kernels of all planes then take no longer than Python and the analysis.
        handover = Handover(first, context)
        items = handover.completed(_filter_some(items, handover.plane_filters(first, effort), effort, Load(Workers(1))))
    else:
        # Planes do not depend on each other. Chroma shares a thread with the steps before it and luma gets one of its
        # own: two loads that are about even.
        load, other_load = Load(context.workers), Load(context.workers)
        chroma = _filter_some(
            items, plane_filters(first, effort, context, other_load, slice(1, None)), effort, other_load
        )
        items = _filter_some(context.ahead(chroma), plane_filters(first, effort, context, load, slice(1)), effort, load)
    del first  # it would keep the frames that follow it in memory to the end
    yield from items


def _filter_some(
    items: Iterator[Progress], filters: list[PlaneFilter], effort: Effort, load: Load
) -> Iterator[Progress]:
    ahead = deque(islice(items, effort.run_up))
    planes = list(map(Recursion, filters))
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
