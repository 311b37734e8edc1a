"""Two-way filtering at half the cost: what each frame taught the forward pass is handed back to the frames before it.

This is the Bryson-Frazier form of a Kalman smoother. With P for a band's variance and r for what the forward pass
removed from a frame, the *hindsight* u and its *information* L run backward along the motion:

    u = r' + (1 - P') u'        L = (1 - P') + (1 - P')² L'

where a prime marks the following frame. A frame's estimate then moves by P u, and its variance falls by P² L.
Only that last step is done band by band. u holds noise and no picture, so a plain warp and one gain for all bands do.
"""

from collections import deque
from collections.abc import Sequence

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import PlaneNoise
from codecfilt.motion import resample
from codecfilt.stages.mcwave.plane import Estimate, Neighbour, PlaneFilter


class Smoother:
    def __init__(self, plane: PlaneFilter) -> None:
        self._plane = plane
        #: The newest forward estimate. That of the last frame read is never smoothed, since nothing follows it yet.
        self._past: Estimate | None = None
        #: For each coming frame: its forward estimate, or its smoothed one; and the motion that was used.
        self._coming: deque[tuple[Estimate, Array | None]] = deque()

    def look_ahead(self, frames: Sequence[AnalysedFrame], served: int) -> None:
        """Make the first `served` of the coming `frames` ready. The others come again with the next call."""
        plane, coming = self._plane, self._coming
        for frame in frames[len(coming) :]:
            past = Neighbour(self._past, frame.motion, plane.noise_of(frame)) if self._past and frame.motion else None
            self._past = plane.advance(frame, past)
            coming.append((self._past, resample.inverted(past.vectors) if past and past.vectors is not None else None))
        informed = False
        for position in range(len(frames) - 1, -1, -1):
            forward, backward = coming[position]
            if informed and position < served:
                coming[position] = plane.smoothed(frames[position], forward), None
            if position and backward is not None:
                plane.hand_back(frames[position], forward, backward, informed)
            if informed and position < served:
                plane.recycle(forward)
            informed = backward is not None

    def filter(self, frame: AnalysedFrame) -> tuple[Array, PlaneNoise]:
        """The next frame's samples, and the noise left in them."""
        estimate, _ = self._coming.popleft()
        result = self._plane.finish(frame, estimate)
        self._plane.recycle(None if estimate is self._past else estimate)
        return result
