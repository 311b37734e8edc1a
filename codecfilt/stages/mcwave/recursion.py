"""The order in time of mcwave's steps on one plane: forward through the stream, and backward from frames ahead."""

from collections import deque
from collections.abc import Sequence

from codecfilt.frame import Array, Frame
from codecfilt.noise.profile import PlaneNoise
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import Estimate, Neighbour, PlaneFilter
from codecfilt.stages.mcwave.tuning import Effort


class Recursion:
    def __init__(self, frame: Frame, index: int, effort: Effort, context: Context) -> None:
        self._plane = PlaneFilter(frame, index, effort, context)
        self._window = effort.window
        self._past: Estimate | None = None
        # For each coming frame: the estimate of the one after it, made from that and later ones.
        self._future: deque[Neighbour | None] = deque()

    def look_ahead(self, frames: Sequence[Frame]) -> None:
        """Run backward over the coming `frames`, and keep what the first of them will use."""
        while self._future:
            self._recycle(self._future.pop())
        later: Neighbour | None = None
        for index in range(len(frames) - 1, 0, -1):
            frame = frames[index]
            estimate = self._plane.advance(frame, later)
            if index >= max(self._window, 1):
                self._recycle(later)
            else:
                self._future.appendleft(later)
            if frame.motion is None:
                self._plane.recycle(estimate)
            later = Neighbour(estimate, frame.motion.reversed()) if frame.motion else None
        self._future.appendleft(later)

    def filter(self, frame: Frame) -> tuple[Array, PlaneNoise]:
        """The next frame's samples, and the noise left in them."""
        plane, before = self._plane, self._past
        future = self._future.popleft() if self._future else None
        if before is None and future and not self._window:
            # A one-way filter starts from the frames after the first, so that the opening is as clean as the rest.
            self._past = estimate = plane.advance(frame, future)
        else:
            self._past = plane.advance(frame, Neighbour(before, frame.motion) if before and frame.motion else None)
            estimate = plane.fuse(frame, self._past, future) if future else self._past
        result = plane.finish(frame, estimate)
        self._recycle(future)
        plane.recycle(before)
        if estimate is not self._past:
            plane.recycle(estimate)
        return result

    def _recycle(self, future: Neighbour | None) -> None:
        self._plane.recycle(future.estimate if future else None)
