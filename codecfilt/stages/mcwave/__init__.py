"""The default filter. docs/architecture.md describes the method."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from codecfilt.frame import Frame
from codecfilt.noise.profile import NoiseProfile
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.recursion import Recursion
from codecfilt.stages.mcwave.tuning import EFFORTS


@dataclass(frozen=True)
class McWave:
    """Any footage: a motion-compensated temporal filter, then a wavelet spatial filter. Fast, and the default."""

    def run(self, frames: Iterator[Frame], context: Context) -> Iterator[Frame]:
        effort = EFFORTS[context.effort]
        ahead = deque(islice(frames, effort.window + effort.run_up))
        if not ahead:
            return
        # Planes do not depend on each other, so each runs through a frame on one thread, in that thread's cache.
        planes = [Recursion(ahead[0], index, effort, context) for index in range(len(ahead[0].planes))]
        result = None
        while ahead:
            if result is None or effort.window:
                context.workers.map(partial(Recursion.look_ahead, frames=[f for f in ahead if not f.repeated]), planes)
            for _ in range(min(effort.window or 1, len(ahead))):
                frame = ahead.popleft()
                # A repeated frame is no new evidence, and must stay a repeat.
                if result is None or not frame.repeated:
                    samples, left = zip(*context.workers.map(partial(Recursion.filter, frame=frame), planes), strict=True)
                    result = replace(frame, planes=samples, noise=NoiseProfile(left))
                yield replace(frame, planes=result.planes, depth=context.depth, noise=result.noise)
            ahead.extend(islice(frames, max((effort.window + effort.run_up if effort.window else 1) - len(ahead), 0)))
