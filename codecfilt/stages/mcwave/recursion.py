"""The order in time of mcwave's steps on one plane: forward through the stream, and backward from frames ahead."""

import itertools
from collections.abc import Iterator, Sequence

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.motion import resample
from codecfilt.stages.mcwave.plane import Estimate, Neighbour, PlaneFilter

#: A frame, and for those of its planes that are done, the pixels and the noise left in them.
Progress = tuple[AnalysedFrame, list[tuple[Array, PlaneNoise]]]


def backward_pass(plane: PlaneFilter, frames: Sequence[AnalysedFrame]) -> Iterator[Neighbour | None]:
    """Yield for each of `frames`, last first, the estimate of the one after it, made from that and later ones."""
    later = None
    yield from [None] * bool(frames)
    for frame, before in itertools.pairwise(reversed(frames)):
        if frame.motion is None or plane.leaves_alone(frame) or plane.leaves_alone(before):
            later = None
        else:
            estimate, motion = plane.advance(frame, later), resample.backward(frame.motion)
            later = Neighbour(estimate, motion, plane.noise_of(frame), plane.exposure_of(frame).inverse())
        yield later


class Recursion:
    def __init__(self, plane: PlaneFilter) -> None:
        self._plane = plane
        self._past: Estimate | None = None
        #: The results of `backward_pass` for the coming frames, with the next frame's at the end.
        self._backward: list[Neighbour | None] = []
        self._lent: Neighbour | None = None
        self._result: tuple[Array, PlaneNoise] | None = None

    @property
    def frames_estimated(self) -> int:
        return len(self._backward)

    def look_ahead(self, frames: Sequence[AnalysedFrame]) -> None:
        """Run backward over the coming `frames`, so that each of them is filtered from both sides."""
        for old in filter(None, self._backward):
            self._plane.recycle(old.estimate)
        self._backward = list(backward_pass(self._plane, frames))

    def use_backward(self, backward: Neighbour | None) -> None:
        """Set the next frame's result of `backward_pass`, as an alternative to `look_ahead`. The caller recycles it."""
        self._lent = backward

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
        """Return the next frame's pixels, and the noise left in them."""
        # a repeated frame has the same noise, and its result must repeat too
        if self._result is None or not frame.repeated:
            self._result = self._filter_distinct(frame)
        return self._result

    def _filter_distinct(self, frame: AnalysedFrame) -> tuple[Array, PlaneNoise]:
        plane, own_backward = self._plane, self._backward.pop() if self._backward else None
        backward, self._lent = self._lent or own_backward, None
        if plane.leaves_alone(frame):
            plane.recycle(self._past)
            self._past = None
            return plane.unchanged(frame)
        forward = self.advance(frame)
        if backward is None:
            return plane.finish(frame, forward)
        fused = plane.fuse(frame, forward, backward)
        result = plane.finish(frame, fused)
        plane.recycle(own_backward.estimate if own_backward else None)
        plane.recycle(fused)
        return result
