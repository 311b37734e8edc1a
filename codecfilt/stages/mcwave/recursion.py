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
        """Run backward over the coming `frames`, and keep what they will use: one-way filtering, only the first."""
        run_up, self._future = self._future, deque()
        later: Neighbour | None = None
        for frame in frames[:0:-1]:
            estimate = self._plane.advance(frame, later)
            if self._window:
                self._future.appendleft(later)
            else:
                self._recycle(later)
            if frame.motion is None:
                self._plane.recycle(estimate)
            later = Neighbour(estimate, frame.motion.reversed()) if frame.motion else None
        self._future.appendleft(later)
        # The last pass ran up through the first of these frames, knowing less of what follows. Fading from its
        # estimates to the new ones spreads the difference out, which would otherwise show as a pulse.
        for position, (old, new) in enumerate(zip(run_up, self._future, strict=False), 1):
            if old and new:
                self._plane.mix(new.estimate, old.estimate, 1 - position / len(run_up))
            self._recycle(old)

    def filter(self, frame: Frame) -> tuple[Array, PlaneNoise]:
        """The next frame's samples, and the noise left in them."""
        plane, before = self._plane, self._past
        future = self._future.popleft() if self._future else None
        if future and not self._window:
            # A one-way filter starts from the frames after the first of a scene, so that it is as clean as the rest.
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
