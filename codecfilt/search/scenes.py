"""Finds a video's scenes, and forecasts the CRF at which each reaches a VMAF."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.control import SEARCH
from codecfilt.core.encoders import Encoder
from codecfilt.core.frame import Frame, TrackedFrame
from codecfilt.core.target import FITTED_RATE
from codecfilt.encode.job import Job
from codecfilt.media.cropping import cropped
from codecfilt.motion.tracker import MotionTracker
from codecfilt.pipeline.threads import Threads
from codecfilt.search.crf import log_deficit

# From this many pixels on, cuts are found at a quarter of the size. Below, they are found at half the size.
_QUARTER_SIZE_FROM = 640 * 360
_LEAST_FRAMES = 8  # a shorter scene, such as a flash, joins the one before, since its own keyframe would not pay
_TRAITS_EVERY = 4  # frames
# A longer take is cut into stretches of at most this many seconds. Encoders place a keyframe about as often anyway.
_MOST_SECONDS = 10
# By encoder: `log_deficit` of the VMAF at its default CRF, and its rise for each step of the CRF. Then the weights of
# `traits_of`, which all encoders share. training/scene_crf.py prints them.
_LINES = {
    "libx264": (2.879, 0.092),
    "libx265": (3.251, 0.091),
    "libsvtav1": (2.948, 0.03),
    "libvpx-vp9": (2.842, 0.044),
}
_TRAIT_WEIGHTS = (-0.239, -0.108, 0.225, -0.278)
# Those lines are of plain encodes. The tuned filter also works harder at a higher CRF, which makes real ones so much
# steeper.
_TUNED_SLOPE = 1.6


class Scene(NamedTuple):
    """Holds a scene, or a stretch of a long one."""

    #: The number of its first frame, and whether a cut comes before that.
    first: int
    follows_cut: bool
    #: The forecast CRF.
    crf: float


def traits_of(frame: TrackedFrame, previous: TrackedFrame) -> Array:
    """Return the logarithms of its change, its detail and its match error; and its brightness.

    VMAF forgives more where much moves, and less where there is fine detail to lose.
    """
    now, before = frame.brightness.astype(np.float32), previous.brightness.astype(np.float32)
    amounts = (
        np.abs(now - before).mean(),
        np.abs(np.diff(now)).mean() if now.shape[1] > 1 else 0,
        frame.motion.error if frame.motion else 0,
    )
    return np.array([*np.log(np.add(amounts, 0.3)), now.mean() / 100])


def tracked(frames: Iterator[Frame], width: int, height: int) -> Iterator[TrackedFrame]:
    tracker = MotionTracker("search", level=1 + (width * height >= _QUARTER_SIZE_FROM))
    return tracker.track(Frame(frame.planes, frame.depth) for frame in frames)


def crf_slope(encoder: Encoder, toward_finer: bool = False) -> float:
    """Return the usual rise of `log_deficit` for each step of the CRF.

    Toward finer CRFs the tuning does less and less, so the slope is that of plain encodes.
    """
    return (1 if toward_finer else _TUNED_SLOPE) * _LINES[encoder.name][1]


def forecast_crf(traits: Array, wanted: float, encoder: Encoder, rate: float) -> float:
    assert encoder.rate_model
    at_default, slope = _LINES[encoder.name][0], crf_slope(encoder)
    steps = (log_deficit(wanted) - at_default - traits @ _TRAIT_WEIGHTS) / slope
    return float(
        encoder.default_crf + steps + encoder.rate_model.rate_halving * math.log2(FITTED_RATE / min(max(rate, 1), 100))
    )


def _stretches(cuts: Sequence[int], count: int, most_frames: int) -> Iterator[tuple[int, int, bool]]:
    """Yield the first frame of each stretch, the one after its last, and whether it opens a scene."""
    for start, end in itertools.pairwise([*cuts, count]):
        edges = np.linspace(start, end, math.ceil((end - start) / most_frames) + 1).round().astype(int).tolist()
        yield from ((first, after, first == start) for first, after in itertools.pairwise(edges))


def find_scenes(job: Job, count: int, most_seconds: float) -> list[Scene]:
    """Read the source, which should have `count` frames, once. Return no scenes if it has another number."""
    output, threads = job.output, Threads(job.settings.thread_count > 1, job.control)
    cuts, traits, previous, number = [0], np.zeros((count // _TRAITS_EVERY + 1, len(_TRAIT_WEIGHTS)), "f4"), None, 0
    with job.quiet().reader(vectors=False) as reader:
        video = reader.video(coded=job.plan.source.coded)
        video = cropped(video, job.plan.input.crop) if job.plan.input.crop else video
        try:
            for number, frame in enumerate(
                tracked(threads.run(video.frames, "decode"), video.info.width, video.info.height)
            ):
                if frame.motion is None and cuts[-1] + _LEAST_FRAMES <= number <= count - _LEAST_FRAMES:
                    cuts.append(number)
                if previous and number % _TRAITS_EVERY == 1 and number < count:
                    traits[number // _TRAITS_EVERY] = traits_of(frame, previous)
                previous = frame
                job.control.report(SEARCH, min(number + 1, count), count)
        finally:
            threads.stop()
    if number + 1 != count or not output.rate.min_vmaf:
        return []
    most_frames = max(round(min(most_seconds, _MOST_SECONDS) * video.info.rate), _LEAST_FRAMES)
    scenes = []
    for first, end, follows_cut in _stretches(cuts, count, most_frames):
        usual = np.median(traits[first // _TRAITS_EVERY : -(-end // _TRAITS_EVERY)], axis=0)
        crf = forecast_crf(usual, output.rate.min_vmaf, output.config.encoder, float(output.info.rate))
        scenes.append(Scene(first, follows_cut, round(crf, 1)))
    return scenes
