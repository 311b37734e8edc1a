"""Examples for the encoder's forecast: short clips as people have them, and what real encoders made of them."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks import encodes
from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, Frame, bare
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target
from codecfilt.core.workers import Workers
from codecfilt.noise.features import FeatureMeter, tile_grid
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import filter_frames, for_encoder, forecast
from codecfilt.stages.mcwave.scene_tuning import with_tuning
from codecfilt.stages.mcwave.tuning import effort_for
from training import footage
from training.chance import Chance
from training.footage import Clip

FRAMES = 32
_SMALL, _LARGE = (160, 256), (384, 624)  # the tiles of a large picture are more than the block that is measured
_TILES = 160  # a small picture has so many, and a large one gives as many of its own
_LARGE_SHARE = 0.05  # of x264's examples, since each costs six small ones
_DEEP_SHARE = 0.08  # of all examples have ten bits
_STILL_SHARE = 0.12  # of all examples show one frame, as a fixed camera does where only its objects move
_RATES = {2: 4, 4: 6, 8: 10, 12: 6, 15: 6, 24: 16, 30: 32, 50: 6, 60: 10, 120: 4}  # and how often each is drawn
_MOST_FRAMES = 110
_MOST_SIGMA = 2.5  # noisier footage is filtered in full, whatever the forecast says
_MEASURED = (3, 8, 13, 18, 23, 28)  # frames; five apart, so that they meet every layer of the source's own encoder
# Each encoder's share of the examples. The slow ones learn most of what they need from x264.
_SHARES = {"libx264": 10, "libx265": 4, "libsvtav1": 4, "libvpx-vp9": 1}
INPUTS = forecast.input_names(list(_SHARES))
# The change in the logarithm of the size for one dB, and for one unit of VMAF as `encodes.Point` has it. One short
# encode can show anything, so it is held within what whole clips show.
_SLOPES = ((0.1, 0.6), (0.45, 3.0))
_METER = FeatureMeter()


class Example(NamedTuple):
    #: (frames, 1, tiles, inputs), and the encoder's squared errors there: (frames, 2, 1, tiles).
    inputs: Array
    errors: Array
    #: Two strengths, and for each the change in size at equal PSNR and at equal VMAF-NEG, as logarithms.
    strengths: Array
    changes: Array
    #: Which clip it was cut from.
    clip: int


def load(paths: list[Path]) -> list[Clip]:
    return footage.load(paths, _MOST_FRAMES)


def _recorded(chance: Chance, scene: list[Array], depth: int, rate: int) -> list[Frame]:
    """Under other light, with a camera's faint noise, and compressed as it would lie in a library."""
    scene = footage.in_other_light(chance, scene)
    if noisy := chance.maybe(0.35):
        scene = footage.with_noise(chance, scene, _MOST_SIGMA)
    frames = footage.as_frames(scene, depth)
    if chance.maybe(0.6 if noisy else 0.4):
        crf, coded_rate = chance.whole(14, 29), chance.pick((rate, 30))
        return list(map(bare, encodes.through_encoder(frames, "libx264", crf, coded_rate, preset="veryfast")[1]))
    return frames


def _tile_errors(frames: list[Frame], decoded: list[Frame]) -> Array:
    rows, columns = tile_grid(frames[0].planes[0].shape, False)
    errors = [
        np.square(np.array([a.levels(index) - b.levels(index) for a, b in zip(frames, decoded, strict=True)]))
        for index in range(3)
    ]
    luma, u, v = (e.reshape(FRAMES, rows, -1, columns, e.shape[2] // columns).mean(axis=(2, 4)) for e in errors)
    return ndimage.gaussian_filter1d(np.stack([luma, (u + v) / 2], axis=1), 3, axis=0, mode="nearest")


class Trial:
    """Encodes of one clip for one target: plain, and filtered by the errors of that."""

    def __init__(self, frames: list[Frame], target: Target) -> None:
        with Pipeline(Settings(threads=1)) as pipeline:
            self.frames = list(pipeline.analyse(iter(frames)))
        self.target, crfs = target, encodes.ENCODERS[target.codec][0]
        self._plain, decoded = self._scored(self.frames, target.crf)
        self.errors = _tile_errors(self.frames, decoded)
        steps = self._plain - self._scored(self.frames, target.crf + crfs[1] - crfs[0])[0]
        self._slopes = np.clip(steps[0] / np.maximum(steps[1:], 1e-3), *_SLOPES)

    def change(self, strength: float) -> Array:
        """In the logarithm of the size: at equal PSNR, and at equal VMAF-NEG."""
        usual, told = self.target.quantisation_error, []
        before: AnalysedFrame | None = None
        for frame, errors in zip(self.frames, forecast.smoothed(self.errors), strict=True):
            noises = [for_encoder.mapped(frame, index) for index in range(3)]
            predicted = for_encoder.PredictedError(errors, np.full(errors.shape[1:], strength))
            told.append(
                before := with_tuning(frame, before, for_encoder.plane_tunings(noises, predicted, usual, (1, 1)))
            )
        if all(frame.tuning.left_alone for frame in told):
            return np.zeros(2)
        effort, context = (
            effort_for("normal", True, told[0].planes),
            Context(Workers(1), told[0].depth, target=self.target),
        )
        steps = self._scored(list(filter_frames(iter(told), effort, context)), self.target.crf)[0] - self._plain
        return steps[0] - self._slopes * steps[1:]

    def _scored(self, frames: list[AnalysedFrame], crf: float) -> tuple[Array, list[Frame]]:
        size, decoded = encodes.through_encoder(frames, self.target.codec, int(crf), int(self.target.rate))
        vmaf = -np.log(100.5 - encodes.vmaf(decoded, self.frames, 3))
        return np.array([np.log(size), encodes.psnr(decoded, self.frames), vmaf]), decoded


def random_trial(chance: Chance, clips: list[Clip], clip: int, codec: str) -> Trial:
    shape = _LARGE if codec == "libx264" and chance.maybe(_LARGE_SHARE) else _SMALL
    scene = footage.filmed(chance, clips[clip], shape, FRAMES, is_still := chance.maybe(_STILL_SHARE))
    if chance.maybe(0.85 if is_still else 0.2):
        scene = footage.with_an_object(chance, scene, footage.filmed(chance, chance.pick(clips), shape, FRAMES))
    low, next_up, *_, high = encodes.ENCODERS[codec][0]
    crf, rate = (
        chance.whole(2 * low - next_up, high + (next_up - low) // 2),
        chance.pick(list(_RATES), list(_RATES.values())),
    )
    depth = 10 if codec != "libvpx-vp9" and chance.maybe(_DEEP_SHARE) else 8
    return Trial(_recorded(chance, scene, depth, rate), Target(codec, crf, rate))


def make(number: int, clips: list[Clip]) -> Example:
    chance, clip = Chance(number), number % len(clips)
    trial = random_trial(chance, clips, clip, chance.pick(list(_SHARES), list(_SHARES.values())))
    inputs = []
    for time in _MEASURED:
        history = [replace(frame, repeated=False) for frame in trial.frames[time : time - 3 : -1]]
        history = history[: 1 + len(list(itertools.takewhile(lambda frame: frame.motion, history)))]
        noise = for_encoder.mapped(history[0], 0)
        inputs.append(forecast.inputs_of(_METER.measure_plane(history, 0), noise, trial.target, INPUTS))
    strengths = np.array([chance.scale(0.2, 0.8), chance.scale(1, forecast.MOST_STRENGTH)])
    changes = np.array([trial.change(strength) for strength in strengths]) - trial.change(0)
    rows, columns = np.divmod(chance.rng.permutation(trial.errors[0, 0].size)[:_TILES], trial.errors.shape[-1])
    errors = trial.errors[list(_MEASURED)][..., rows, columns]
    return Example(np.array(inputs)[:, None, rows, columns], errors[:, :, None], strengths, changes, clip)
