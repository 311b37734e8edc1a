"""Fits the tuning for encoders on real encodes, and prints the numbers:

    python -m training.encoder_tuning shape CLIPS       for stages/mcwave/for_encoder.py, with x264
    python -m training.encoder_tuning CODEC CLIPS       that encoder's sigma and doubling, for core.target.py

CLIPS is a folder of camera footage and of video that was compressed before. Keep other clips back, to check the result
with benchmarks/savings.py. After changing either, make the forecast again with training/encoder_forecast.py.
"""

import argparse
import os
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from benchmarks import encodes
from codecfilt.core.encoders import ENCODERS, names_with
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target
from codecfilt.core.workers import Workers
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import McWave, for_encoder

_SIZE, _FRAMES, _VMAF_STEP = (480, 288), 40, 5
# VMAF is the noisier score here, and the one that contrast alone can raise.
_VMAF_WEIGHT = 0.2
# Left as they are: the first is held by noisy clips against their originals, the second by whole encodes of
# clean and noisy footage, the third by eye, and the last acts only with --effort fast or tune=zerolatency.
_HELD = ("half_at", "restored", "low_pass_curve", "one_way")
_GENERATIONS, _CANDIDATES, _KEPT, _SPREAD, _NARROWING = 6, 12, 4, 0.55, 0.88
_SIGMA_FACTORS = np.array([0.45, 0.67, 1, 1.5, 2.2])


class Clip:
    def __init__(self, path: Path, codec: str) -> None:
        with Pipeline(Settings(threads=1)) as pipeline:
            self._frames = list(pipeline.analyse(iter(encodes.middle_of(path, _SIZE, _FRAMES))))
        self._codec, (low, next_up, *_, high) = codec, encodes.ENCODERS[codec][0]
        step = next_up - low
        crfs = np.linspace(low - step / 2, high + 1.5 * step, 5).round().astype(int)
        plain = [encodes.point(self._frames, self._frames, codec, crf, _VMAF_STEP) for crf in crfs]
        self._curves = [encodes.curve(plain, metric) for metric in ("psnr", "vmaf")]

    def loss(self, crf: int, strength: float = 1) -> float:
        """The change in size against a plain encode of the same quality, by PSNR and VMAF together."""
        target = Target(self._codec, crf)
        context = Context(Workers(1), 8, target=target, strengths=(strength, strength))
        filtered = list(McWave().run(iter(self._frames), context))
        point = encodes.point(filtered, self._frames, self._codec, crf, _VMAF_STEP)
        psnr, vmaf = (point.bytes / np.exp(curve(at)) - 1 for curve, at in zip(self._curves, point[1:3], strict=True))
        return float((1 - _VMAF_WEIGHT) * psnr + _VMAF_WEIGHT * vmaf)


def two_crfs(codec: str) -> tuple[int, int]:
    crfs = encodes.ENCODERS[codec][0]
    return (crfs[0] + crfs[1]) // 2, (crfs[2] + crfs[3]) // 2


def fit_shape(clips: list[Clip]) -> None:
    """An evolution strategy: encodes are too jumpy for gradients, and the mean of the better candidates is steady."""
    start, rng = for_encoder.FIT, np.random.default_rng(0)
    free = {name: value for name, value in asdict(start).items() if name not in _HELD}
    centre = np.log(list(free.values()))

    def loss(logs: np.ndarray) -> float:
        for_encoder.FIT = replace(start, **dict(zip(free, np.exp(logs).tolist(), strict=True)))
        return float(np.mean([clip.loss(crf) for clip in clips for crf in two_crfs("libx264")]))

    for generation in range(_GENERATIONS):
        steps = rng.normal(0, _SPREAD * _NARROWING**generation, (_CANDIDATES // 2, len(centre)))
        candidates = centre + np.concatenate([steps, -steps])
        centre = candidates[np.argsort([loss(each) for each in candidates])[:_KEPT]].mean(axis=0)
        found = dict(zip(free, np.exp(centre).round(3).tolist(), strict=True))
        print(f"{loss(centre):+.2%}", found, flush=True)


def fit_codec(codec: str, clips: list[Clip]) -> None:
    """At two CRFs, the lowest point of a parabola through the losses at several sigmas."""
    best = []
    for crf in two_crfs(codec):
        sigmas = Target(codec, crf).quantisation_error * _SIGMA_FACTORS
        losses = [np.mean([clip.loss(crf, factor) for clip in clips]) for factor in _SIGMA_FACTORS]
        finer = np.linspace(*np.log2(sigmas[[0, -1]]), 100)
        best.append(finer[np.polyval(np.polyfit(np.log2(sigmas), losses, 2), finer).argmin()])
        print(
            f"CRF {crf}:",
            *(f"{sigma:.2f} {loss:+.1%} " for sigma, loss in zip(sigmas, losses, strict=True)),
            flush=True,
        )
    slope, offset = np.polyfit(two_crfs(codec), best, 1)
    print(f"{codec}: sigma {2 ** (offset + slope * ENCODERS[codec].default_crf):.2f}, doubling {1 / slope:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["shape", *names_with("rate_model")])
    parser.add_argument("clips", type=Path)
    args = parser.parse_args()
    os.environ.setdefault("SVT_LOG", "1")
    codec = "libx264" if args.what == "shape" else args.what
    clips = [Clip(path, codec) for path in sorted(args.clips.iterdir())]
    fit_shape(clips) if args.what == "shape" else fit_codec(codec, clips)


if __name__ == "__main__":
    main()
