"""The steps of mcwave on whole frames: every strip of every plane, shared among the threads."""

from collections.abc import Callable

import numpy as np

from codecfilt.frame import Array, Frame, sample_type
from codecfilt.motion import refine
from codecfilt.motion.field import MotionField
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave.plane import Estimate, PlaneFilter, Strip
from codecfilt.stages.mcwave.tuning import Effort

State = list[Estimate]  # one for each plane


class Engine:
    def __init__(self, frame: Frame, effort: Effort, context: Context) -> None:
        self._context, self._polish = context, effort.polish
        self._planes = [PlaneFilter(frame, index, effort) for index in range(len(frame.planes))]
        self._tasks = [(plane, strip) for plane in self._planes for strip in plane.strips]
        self._noise_of: Frame | None = None
        self._turn = 0

    def advance(self, frame: Frame, before: State | None, motion: MotionField | None) -> State:
        """The estimate of `frame` from itself and from `before`, which `motion` leads to."""
        state = self._new_state(frame)
        if before is None or motion is None:

            def start(plane: PlaneFilter, strip: Strip) -> None:
                plane.load(strip, frame, state[plane.index])
                plane.start_over(strip, state[plane.index])

            self._each(start)
        else:
            self._merge(state, before, motion, state, frame)
        return state

    def fuse(self, frame: Frame, state: State, other: State, motion: MotionField) -> State:
        """`state`, improved by `other`: an estimate of a neighbouring frame that was made from different frames."""
        fused = self._new_state(frame)
        self._merge(state, other, motion, fused, None)
        return fused

    def finish(self, frame: Frame, state: State) -> tuple[Array, ...]:
        self._use_noise_of(frame)
        depth = self._context.depth
        targets = tuple(np.empty(plane.shape, sample_type(depth)) for plane in frame.planes)
        self._each(lambda plane, strip: plane.finish(strip, state[plane.index], frame, targets[plane.index], depth))
        return targets

    def recycle(self, state: State | None) -> None:
        for plane, estimate in zip(self._planes, state or (), strict=False):
            plane.recycle(estimate)

    def _merge(self, state: State, other: State, motion: MotionField, into: State, load: Frame | None) -> None:
        if self._polish:
            motion, load = self._polished(state, other, motion, load), None
        by_subsampling = {key: motion.for_plane(key) for key in {plane.subsampling for plane in self._planes}}
        self._turn += 1

        def compare(plane: PlaneFilter, strip: Strip) -> None:
            if load is not None:
                plane.load(strip, load, state[plane.index])
            plane.compare(strip, state[plane.index], other[plane.index], by_subsampling[plane.subsampling])

        def merge(plane: PlaneFilter, strip: Strip) -> None:
            index = plane.index
            plane.merge(strip, state[index], other[index], by_subsampling[plane.subsampling], self._turn, into[index])

        self._each(compare)
        self._each(merge)

    def _polished(self, state: State, other: State, motion: MotionField, load: Frame | None) -> MotionField:
        """The shared field was found on noisy frames. Correct it against the cleaner estimate."""

        def compare(plane: PlaneFilter, strip: Strip) -> None:
            if load is not None:
                plane.load(strip, load, state[plane.index])
                plane.mirror(strip, state[plane.index].samples)
            if plane.index == 0:
                plane.compare(strip, state[0], other[0], motion.vectors)

        self._each(compare)
        luma, bowls = self._planes[0], refine.new_bowls(motion.vectors)
        self._context.workers.map(lambda strip: luma.fit_motion(strip, state[0], bowls), luma.strips)
        return MotionField(refine.polished(bowls, motion.vectors), motion.raw)

    def _new_state(self, frame: Frame) -> State:
        self._use_noise_of(frame)
        return [plane.new_estimate() for plane in self._planes]

    def _use_noise_of(self, frame: Frame) -> None:
        if frame is not self._noise_of:
            self._noise_of = frame
            for plane in self._planes:
                plane.set_noise(frame)

    def _each(self, step: Callable[[PlaneFilter, Strip], None]) -> None:
        self._context.workers.map(lambda task: step(*task), self._tasks)
