"""One-way filtering: each frame is merged with the estimate of the frame before it.

The opening frames, and a few after each cut, have too short a past. They also use the frames after them.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from operator import methodcaller

from codecfilt.core.frame import AnalysedFrame
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.recursion import Progress, Recursion
from codecfilt.stages.mcwave.tuning import Effort


def filter_one_way(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[Progress]:
    """Filter chroma on the thread of the analysis, and luma on the next thread. The planes are independent."""
    chroma = _filter_planes(((frame, []) for frame in frames), slice(1, None), effort, context)
    return _filter_planes(context.ahead(chroma), slice(1), effort, context)


def _filter_planes(items: Iterator[Progress], which: slice, effort: Effort, context: Context) -> Iterator[Progress]:
    ahead = deque(islice(items, effort.overlap))
    indexes = range(len(ahead[0][0].planes))[which]
    planes = [Recursion(PlaneFilter(ahead[0][0], index, effort, context)) for index in indexes]
    context.workers.map(methodcaller("look_ahead", [each for each, _ in ahead if not each.repeated]), planes)
    while ahead:
        frame, done = ahead.popleft()
        for plane in planes:
            if frame.upcoming and plane.frames_estimated <= len(frame.upcoming):  # a new scene has little past yet
                plane.look_ahead([frame, *(replace(later, noise=frame.noise) for later in frame.upcoming)])
        yield frame, context.workers.map(methodcaller("filter", frame), planes) + done
        if not ahead:
            ahead.extend(islice(items, 1))
