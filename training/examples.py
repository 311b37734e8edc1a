"""Examples for the noise network: the features of a short clip, and the answers."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import BAND_SHARES
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise.features import FeatureMeter
from codecfilt.noise.tracker import with_frame
from training import cameras, scenes, targets
from training.cameras import Kind
from training.chance import Chance
from training.sources import Sources

# After an encoder, the error also holds detail that was lost, which is no noise. So a band's noise is held to this
# many times what it had before, plus up to this much variance for the encoder's own flicker.
_MOST_AFTER_CODING, _MOST_FLICKER = 2.0, 3.0
# How often each kind of recording is drawn.
_USUAL_KINDS = {Kind.ANY: 84, Kind.FILM: 8, Kind.TAPE: 6, Kind.REPEATED: 2}
_HARD_KINDS = {Kind.PLAIN: 52, Kind.SPECKLED: 18, Kind.TAPE: 8, Kind.REPEATED: 10, Kind.CLEAN: 12}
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
    tracker = MotionTracker("zero" if chance.maybe(0.02) else "auto", level=int(chance.maybe(0.2)))
    return [replace(frame, repeated=False) for frame in tracker.track(frames)]


def _hard(chance: Chance, sources: Sources) -> cameras.Recording:
    """Picture that looks like noise, or noise that looks like picture."""
    kind = chance.pick(list(_HARD_KINDS), list(_HARD_KINDS.values()))
    make_scene = {Kind.PLAIN: scenes.hard_scene, Kind.CLEAN: scenes.detailed_scene}.get(kind, scenes.everyday_scene)
    return cameras.record(chance, make_scene(chance, sources), kind)


def _usual(chance: Chance, sources: Sources) -> cameras.Recording:
    scene, drawn = scenes.random_scene(chance, sources)
    kind = Kind.DRAWN if drawn else chance.pick(list(_USUAL_KINDS), list(_USUAL_KINDS.values()))
    return cameras.record(chance, scene, kind)


def make(seed: int, number: int, hard: bool, sources: Sources) -> list[Example]:
    """Luma, and one of the chroma planes."""
    chance = Chance(seed, number)
    recording = (_hard if hard else _usual)(chance, sources)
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
    _, *histories = itertools.accumulate(frames, with_frame, initial=[])
    features = zip(*map(_METER.measure, histories), strict=True)
    scene_numbers = np.cumsum([frame.motion is None for frame in frames])
    return [
        Example(*(np.minimum(part, 6e4).astype(np.float16) for part in parts), scene_numbers)
        for parts in zip(features, variances, correlation, errors, strict=True)
    ]
