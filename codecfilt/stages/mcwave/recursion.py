"""The order in time of mcwave's steps on one plane: forward through the stream, and backward from frames ahead."""

import itertools
from collections import deque
from collections.abc import Sequence

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.motion import resample
from codecfilt.stages.mcwave.plane import Estimate, Neighbour, PlaneFilter


class Recursion:
    def __init__(self, plane: PlaneFilter) -> None:
        self._plane = plane
        self._past: Estimate | None = None
        # For each coming frame: the estimate of the one after it, made from that and later ones.
        self._future: deque[Neighbour | None] = deque()

    @property
    def frames_foreseen(self) -> int:
        return len(self._future)

    def look_ahead(self, frames: Sequence[AnalysedFrame], fade: bool = False) -> None:
        """Run backward over the coming `frames`, so that each of them is filtered from both sides."""
        earlier, self._future = self._future, deque([None] * bool(frames))
        for frame, before in itertools.pairwise(reversed(frames)):
            if frame.motion is None or self._plane.leaves_alone(frame) or self._plane.leaves_alone(before):
                self._future.appendleft(None)
                continue
            estimate, motion = self._plane.advance(frame, self._future[0]), resample.backward(frame.motion)
            noise, exposure = self._plane.noise_of(frame), self._plane.exposure_of(frame).inverse()
            self._future.appendleft(Neighbour(estimate, motion, noise, exposure))
        # The last pass ran up through the first of these frames, knowing less of what follows. Fading from its
        # estimates to the new ones spreads the difference out, which would otherwise show as a pulse. The fade
        # is quadratic because the last of the old estimates are hardly filtered at all.
        for position, (old, new) in enumerate(zip(earlier, self._future, strict=False), 1):
            if old and new and fade:
                self._plane.mix(new.estimate, old.estimate, (1 - position / len(earlier)) ** 2)
            self._plane.recycle(old.estimate if old else None)

    def advance(self, frame: AnalysedFrame) -> Estimate:
        """Take the next frame into the forward estimate."""
        plane, before = self._plane, self._past
        past = None
        if before and frame.motion:
            past = Neighbour(before, frame.motion, plane.noise_of(frame), plane.exposure_of(frame))
        self._past = plane.advance(frame, past)
        plane.recycle(before)
        return self._past

    def filter(self, frame: AnalysedFrame) -> tuple[Array, PlaneNoise]:
        """The next frame's samples, and the noise left in them."""
        plane, future = self._plane, self._future.popleft() if self._future else None
        if plane.leaves_alone(frame):
            plane.recycle(self._past)
            self._past = None
            return plane.unchanged(frame)
        forward = self.advance(frame)
        if future is None:
            return plane.finish(frame, forward)
        fused = plane.fuse(frame, forward, future)
        result = plane.finish(frame, fused)
        plane.recycle(future.estimate)
        plane.recycle(fused)
        return result
