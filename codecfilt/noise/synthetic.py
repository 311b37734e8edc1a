"""Seeded noise for clean footage, so that it can serve as its own reference."""

import re
from dataclasses import dataclass, replace

import numpy as np

from codecfilt.core import parsing
from codecfilt.core.arrays import Array
from codecfilt.core.errors import unknown
from codecfilt.core.frame import Frame, from_levels

# Each kind's default amount, and its greatest.
_KINDS = {"white": (10.0, 255), "coarse": (6.0, 255), "shot": (0.6, 255), "impulse": (0.05, 1)}


@dataclass(frozen=True)
class SyntheticNoise:
    #: Sigma in 8-bit levels, of white noise and of noise blurred by [1, 2, 1] both ways.
    white: float = 0.0
    coarse: float = 0.0
    #: Variance per level of the pixel's own value.
    shot: float = 0.0
    #: The share of pixels that are set to black or white.
    impulse: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "SyntheticNoise":
        """Parse `kind[:amount]`, or several joined by + or a comma."""
        amounts = {}
        for part in re.split("[+,]", str(text)):
            kind, colon, amount = (piece.strip() for piece in part.partition(":"))
            if kind not in _KINDS:
                raise unknown("kind of noise", kind, _KINDS)
            default, most = _KINDS[kind]
            amounts[kind] = parsing.number(amount if colon else default, f"the amount of {kind} noise", 0, most)
        return cls(**amounts)

    def added_to(self, frame: Frame, seed: int, index: int) -> Frame:
        """The noise depends on `seed` and the frame's `index` alone, so an excerpt gets the same as the whole."""
        rng = np.random.default_rng([seed, index])
        planes = tuple(
            from_levels(self._noisy(frame.levels(plane), rng), frame.depth) for plane in range(len(frame.planes))
        )
        return replace(frame, planes=planes, kind="", codec_vectors=None, quantisers=None, mpeg_steps=None)

    def _noisy(self, clean: Array, rng: np.random.Generator) -> Array:
        noisy = clean.copy()
        if self.white or self.shot:
            noisy += np.sqrt(self.white**2 + self.shot * clean) * rng.standard_normal(clean.shape, np.float32)
        if self.coarse:
            grain: Array = rng.standard_normal(clean.shape, np.float32)
            for axis in (0, 1):
                grain = (np.roll(grain, 1, axis) + 2 * grain + np.roll(grain, -1, axis)) / 6**0.5
            noisy += self.coarse * grain
        if self.impulse:
            chance = rng.random(clean.shape, np.float32)
            noisy[chance < self.impulse] = 256
            noisy[chance < self.impulse / 2] = 0
        return noisy
