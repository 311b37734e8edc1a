"""Attaches a tuning to each frame, from the forecasts of the last few frames of its scene."""

import itertools
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.encoders import encoder_named
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.frame_tuning import FrameTuning, PlaneTuning
from codecfilt.core.motion_field import Exposure
from codecfilt.core.target import Target
from codecfilt.motion.exposure import exposure_change
from codecfilt.noise.features import FeatureMeter
from codecfilt.noise.tracker import is_drawn
from codecfilt.stages.mcwave import for_encoder, forecast

_INTERVAL = 3  # one frame in about this many is measured, since forecasts change slowly
# All of this many frames at the start of a scene are measured, since the average has few others yet.
_ALWAYS_MEASURED = 8
# Frames between forecasts on noisy footage, which is filtered in full anyway.
_INTERVAL_IF_NOISY = 8
# Forecasts are averaged over this many frames, so that the strength changes smoothly. A chunk's pre-roll is as long.
_MEMORY = 24
_HISTORY = 3  # frames that one measurement compares
# The frame rate is the median over this many recent timestamps, so that a single pause does not count.
_TIMED_FRAMES = 8
# A frame rate within this factor of the stated one is ignored: it moves the quantiser by under one step.
_SAME_RATE = 1.3


class _Scene:
    """Holds the forecasts for the recent frames of one scene."""

    def __init__(self, measure: Callable[[list[AnalysedFrame]], Array]) -> None:
        self._measure = measure
        self._history: list[AnalysedFrame] = []
        self._known: deque[tuple[int, Array]] = deque()
        self._age = -1

    def take(self, frame: AnalysedFrame) -> None:
        self._age += 1
        self._history = [replace(frame, upcoming=()), *self._history[: _HISTORY - 1]]
        if not self._age:  # a scene's first frame has no past, so the frames after it are measured
            opening = [frame, *frame.upcoming]
            for age in range(min(_HISTORY, len(opening)) - 1, len(opening)):
                self._known.append((age, self._measure(opening[age::-1][:_HISTORY])))
            return
        waited = self._age - self._known[-1][0]
        interval = _INTERVAL_IF_NOISY if frame.noise.y.sigma >= forecast.NOISY[1] else _INTERVAL
        if waited > 0 and (self._age < _ALWAYS_MEASURED or waited >= 2 * interval or is_drawn(frame, interval)):
            self._known.append((self._age, self._measure(self._history)))
        while self._age - self._known[0][0] >= _MEMORY:
            self._known.popleft()

    @property
    def latest(self) -> int:
        """Return the position in the scene of the last frame that was measured."""
        return self._known[-1][0]

    def mean(self) -> Array:
        weights = [min(1 - (self._age - age) / _MEMORY, 1) for age, _ in self._known]
        return np.average([layers for _, layers in self._known], 0, weights)  # type: ignore[no-any-return]


def _at_recent_rate(target: Target, times: Sequence[tuple[int, int]]) -> Target:
    """Return the target at the rate of these timestamps and strides, if that is far from the stated rate."""
    model = encoder_named(target.codec).rate_model
    gap = statistics.median_low([(b - a) / stride for (a, _), (b, stride) in itertools.pairwise(times)] or [0])
    if gap <= 0 or not (model and model.follows_timestamps):
        return target
    rate = 1 / (target.tick * gap)
    return target if 1 / _SAME_RATE < rate / target.rate < _SAME_RATE else target._replace(rate=rate)


def with_tunings(
    frames: Iterable[AnalysedFrame], target: Target, strengths: tuple[float, float]
) -> Iterator[AnalysedFrame]:
    """Yield the frames with their tuning. No frame is held back."""
    meter, times, stated = FeatureMeter(), deque[tuple[int, int]](maxlen=_TIMED_FRAMES), target

    def measure(history: list[AnalysedFrame]) -> Array:
        frame = history[0]
        return forecast.forecast(meter.measure_plane(history, 0), for_encoder.mapped(frame, 0), target, frame.stride)

    before: AnalysedFrame | None = None
    for frame in frames:
        if stated.tick:
            times.append((frame.props.pts, frame.stride))
            target = _at_recent_rate(stated, times)
        if before is not None and frame.repeated:
            yield replace(frame, tuning=before.tuning)
            continue
        if before is None or frame.motion is None:
            scene, before = _Scene(measure), None
        latest = None if before is None else scene.latest
        scene.take(frame)
        if before is None or scene.latest != latest or frame.noise is not before.noise:
            noises = [for_encoder.mapped(frame, index) for index in range(len(frame.planes))]
            predicted = forecast.predicted_error(scene.mean(), noises[0].sigma)
            tunings = for_encoder.plane_tunings(noises, predicted, target.quantisation_error, strengths)
        earlier = [frame, *frame.upcoming]
        upcoming = tuple(with_tuning(*pair, tunings) for pair in zip(frame.upcoming, earlier, strict=False))
        before = with_tuning(frame, before, tunings)
        yield replace(before, upcoming=upcoming)


def with_tuning(
    frame: AnalysedFrame, before: AnalysedFrame | None, tunings: tuple[PlaneTuning | None, ...]
) -> AnalysedFrame:
    exposures = tuple(
        exposure_change(frame, before, index) if tuned and before and frame.motion else Exposure()
        for index, tuned in enumerate(tunings)
    )
    return replace(frame, tuning=FrameTuning(tunings, exposures), upcoming=())
