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


def backward(plane: PlaneFilter, frames: Sequence[AnalysedFrame]) -> Iterator[Neighbour | None]:
    """For each of `frames`, from the last to the first: the estimate of the one after it, from that and later ones."""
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
        #: What `backward` gave for the coming frames, the next one last.
        self._futures: list[Neighbour | None] = []
        self._lent: Neighbour | None = None
        self._result: tuple[Array, PlaneNoise] | None = None

    @property
    def frames_foreseen(self) -> int:
        return len(self._futures)

    def look_ahead(self, frames: Sequence[AnalysedFrame]) -> None:
        """Run backward over the coming `frames`, so that each of them is filtered from both sides."""
        for old in filter(None, self._futures):
            self._plane.recycle(old.estimate)
        self._futures = list(backward(self._plane, frames))

    def foresee(self, future: Neighbour | None) -> None:
        """In place of `look_ahead`: what `backward` gave for the next frame. The caller recycles it."""
        self._lent = future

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
        """The next frame's pixels, and the noise left in them."""
        if self._result is None or not frame.repeated:  # a repeat is no new evidence, and must stay a repeat
            self._result = self._filter_distinct(frame)
        return self._result

    def _filter_distinct(self, frame: AnalysedFrame) -> tuple[Array, PlaneNoise]:
        plane, own_future = self._plane, self._futures.pop() if self._futures else None
        future, self._lent = self._lent or own_future, None
        if plane.leaves_alone(frame):
            plane.recycle(self._past)
            self._past = None
            return plane.unchanged(frame)
        forward = self.advance(frame)
        if future is None:
            return plane.finish(frame, forward)
        fused = plane.fuse(frame, forward, future)
        result = plane.finish(frame, fused)
        plane.recycle(own_future.estimate if own_future else None)
        plane.recycle(fused)
        return result
