"""Examples for the noise network: the features of a short clip, and the answers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import BAND_SHARES
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise.features import FeatureMeter
from codecfilt.noise.tracker import with_history
from training import cameras, scenes, targets
from training.chance import Chance
from training.sources import Sources

# After an encoder, the error also holds detail that was lost, which is no noise. So a band's noise is held to this
# many times what it had before, plus up to this much variance for the encoder's own flicker.
_MOST_AFTER_CODING, _MOST_FLICKER = 2.0, 3.0
_METER = FeatureMeter()


class Example(NamedTuple):
    """Of one plane. The first axes are frames, rows and columns of tiles; `errors` has no frames."""

    features: Array
    variances: Array
    correlation: Array
    errors: Array
    #: For each frame, the number of its scene.
    scenes: Array


def with_motion(chance: Chance, frames: list[Frame]) -> list[Frame]:
    tracker = MotionTracker("zero" if chance.maybe(0.02) else "auto", half_size=chance.maybe(0.2))
    return [replace(frame, repeated=False) for frame in tracker.track(frames)]


def _hard(chance: Chance, sources: Sources) -> cameras.Recording:
    """Picture that looks like noise, or noise that looks like picture."""
    if chance.maybe(0.25):
        return cameras.record(chance, scenes.everyday_scene(chance, sources), drawn=False, speckled=True)
    return cameras.record(chance, scenes.hard_scene(chance, sources), drawn=False, plain=True)


def make(seed: int, number: int, hard: bool, sources: Sources) -> list[Example]:
    """Luma, and one of the chroma planes."""
    chance = Chance(seed, number)
    recording = _hard(chance, sources) if hard else cameras.record(chance, *scenes.random_scene(chance, sources))
    frames = [replace(frame, planes=frame.planes[:2]) for frame in with_motion(chance, recording.frames)]
    clean = recording.clean[:2]
    noise = [np.array([frame.levels(index) for frame in frames]) - plane for index, plane in enumerate(clean)]
    variances = targets.true_variances(frames, noise)
    correlation = targets.true_correlation(frames, noise, variances)
    if recording.compressed:
        before = targets.true_variances(frames, [recording.noisy[index] - plane for index, plane in enumerate(clean)])
        variances = [
            np.minimum(after, _MOST_AFTER_CODING * (was + np.minimum(was @ BAND_SHARES, _MOST_FLICKER / 2)[..., None]))
            for after, was in zip(variances, before, strict=True)
        ]
    errors = targets.filter_errors(frames, clean, variances, correlation)
    features = zip(*(_METER.measure(history) for _, history in with_history(frames)), strict=True)
    scene_numbers = np.cumsum([frame.motion is None for frame in frames])
    return [
        Example(*(np.minimum(part, 6e4).astype(np.float16) for part in parts), scene_numbers)
        for parts in zip(features, variances, correlation, errors, strict=True)
    ]
