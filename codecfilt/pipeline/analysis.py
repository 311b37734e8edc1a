"""What is found out about frames before they are filtered: their motion, their faults and their noise."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from codecfilt.core import repairs
from codecfilt.core.frame import AnalysedFrame, Frame, TrackedFrame, analysed
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.settings import Settings
from codecfilt.media.side_encode import with_encoder_vectors
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise import colour
from codecfilt.noise.estimators import ESTIMATORS
from codecfilt.noise.storage import as_profile
from codecfilt.noise.tracker import track_noise
from codecfilt.pipeline.threads import Scheduler
from codecfilt.repair import chain

# With more threads than this, finding motion and noise on one of them would set the pace of the job.
_THREADS_FOR_ONE_ANALYSIS = 4
# By effort: steady noise is measured on one frame in this many, since one measurement costs as much as filtering a
# standard-definition frame.
_NOISE_INTERVALS = {"fast": 6, "normal": 4, "best": 1}
_LIMITED_BLACK = 16


class Analysis:
    """Runs motion search, repair and noise estimation. With `apart`, each may get a thread of its own."""

    def __init__(self, settings: Settings, repair: str, scheduler: Scheduler, low_latency: bool = False) -> None:
        self._settings, self._scheduler, self._low_latency = settings, scheduler, low_latency
        #: The faults that are to be repaired, each with its sensitivity.
        self.faults = repairs.sensitivities(repair) if any(settings.strengths) else {}
        #: Whether samples have the full range. Frames do not carry their range, and arrays are taken to have the
        #: limited one.
        self.full_range = False
        self._given_noise = NoiseProfile.white(settings.sigma) if settings.sigma else as_profile(settings.profile)

    def tracked(self, frames: Iterator[Frame]) -> Iterator[TrackedFrame]:
        """Return the frames with their motion."""
        if self._settings.motion == "encoder":
            frames = with_encoder_vectors(frames)
        return self._scheduler.stopwatch.timed(self._new_tracker(half_size=False).track(frames), "motion")

    def repaired(self, frames: Iterator[Frame], apart: bool = False) -> Iterator[TrackedFrame]:
        """Return the frames with their motion, and with the repairs that were asked for."""
        moving, scheduler = self.tracked(frames), self._scheduler
        if not self.faults:
            return moving
        ahead = functools.partial(scheduler.ahead, step="repair") if apart else iter
        black = 0 if self.full_range else _LIMITED_BLACK
        mended = chain.repaired(moving, self.faults, black, self._new_tracker, scheduler.workers, ahead)
        return scheduler.stopwatch.timed(mended, "repair")

    def measured(self, moving: Iterator[TrackedFrame], apart: bool = False) -> Iterator[AnalysedFrame]:
        """Return the frames with their noise profiles, as measured or given, before --strength scales them."""
        settings = self._settings
        if settings.thread_count > _THREADS_FOR_ONE_ANALYSIS and apart:
            moving = self._scheduler.ahead(moving, None)
        if self._given_noise is not None:
            suited = functools.cache(functools.partial(_suited, self._given_noise))
            return (analysed(frame, suited(len(frame.planes), frame.rgb)) for frame in moving)
        measured = track_noise(
            moving, ESTIMATORS[settings.estimator](), _NOISE_INTERVALS[settings.effort], self._low_latency
        )
        return self._scheduler.stopwatch.timed(measured, "noise")

    def at_strength(self, frame: AnalysedFrame) -> AnalysedFrame:
        strengths = self._settings.strengths
        return frame if strengths == (1, 1) else replace(frame, noise=frame.noise.scaled(*strengths))

    def _new_tracker(self, half_size: bool) -> MotionTracker:
        half_size = half_size or self._settings.effort == "fast"
        return MotionTracker(self._settings.motion, int(half_size), flickers=repairs.FLICKER in self.faults)


def _suited(noise: NoiseProfile, planes: int, rgb: bool) -> NoiseProfile:
    """Adapt the user's noise profile, which may come from grey, YUV or RGB video, to video with these planes."""
    noise = noise.for_planes(planes)
    return colour.for_rgb(noise) if rgb else NoiseProfile(noise.planes)
