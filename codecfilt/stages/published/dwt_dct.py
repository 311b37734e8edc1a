"""Shrinkage in a spatial wavelet and temporal cosine transform (Devi, Hazarika, Nath 2017), equations 2 to 5."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import BANDS, PlaneNoise
from codecfilt.dsp import dwt
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.common import band_index, band_sigma, finished, groups, noise_of

_WAVELET = "db4"  # Daubechies, length 8
# With symmetric extension, coefficient i of a level has its parent at (i + this) // 2.
PARENT_SHIFT = 3


def soft_factor(band: Array, threshold: float) -> Array:
    """Apply equation 3."""
    return np.maximum(1 - threshold / (np.abs(band) + 1e-12), 0)


def neighbour_factor(band: Array, threshold: float, window: int, parent: Array | None = None) -> Array:
    """Apply equation 4, or with the `parent` band equation 5."""
    count = window**2
    energy = count * ndimage.uniform_filter(band * band, (1, window, window))
    if parent is not None:
        rows, columns = (
            np.minimum((np.arange(size) + PARENT_SHIFT) // 2, most - 1)
            for size, most in zip(band.shape[1:], parent.shape[1:], strict=True)
        )
        energy, count = energy + np.square(parent)[:, rows][:, :, columns], count + 1
    return np.maximum(1 - count * threshold**2 / np.maximum(energy, 1e-12), 0)


@dataclass(frozen=True)
class DwtDct:
    """A fixed camera and little motion: shrinks wavelet coefficients across groups of frames, without motion.

    Follow it with selective-recursive for the paper's whole method.
    """

    shrink: str = option(
        "level", "by a coefficient alone, its neighbours, or those and its parent", choices=("soft", "neigh", "level")
    )
    frames: int = option(10, "frames in a group", 1, 64)
    levels: int = option(4, "levels of the wavelet transform", 1, 8)
    window: int = option(5, "side of the neighbourhood", 1, 15)
    alpha: float = option(0.25, "the share of the universal threshold that neigh and level use", 0, 4)

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        for group in groups(frames, self.frames):
            planes = context.workers.map(lambda index: self._filter(group, index), range(len(group[0].planes)))  # noqa: B023
            for position, frame in enumerate(group):
                yield finished(frame, [(stack[position], left) for stack, left in planes], context)

    def _filter(self, group: list[AnalysedFrame], index: int) -> tuple[Array, Array]:
        stack = fft.dct(np.array([frame.levels(index) for frame in group]), axis=0, norm="ortho")
        noise = PlaneNoise(
            np.mean([noise_of(frame, index).bands for frame in group], axis=0), noise_of(group[0], index).curve
        )
        universal = math.sqrt(2 * math.log(stack[0].size))  # equation 2, in sigmas
        shapes, details, left = [], [], np.ones(BANDS)
        for _ in range(self.levels):
            shapes.append(stack.shape)
            stack, bands = dwt.split(stack, _WAVELET)
            details.append(bands)
        for level in reversed(range(self.levels)):
            shrunk = []
            for side, band in enumerate(details[level]):
                parent = details[level + 1][side] if self.shrink == "level" and level + 1 < self.levels else None
                threshold = universal * band_sigma(noise, level, side)
                factor = (
                    soft_factor(band, threshold)
                    if self.shrink == "soft"
                    else neighbour_factor(band, self.alpha * threshold, self.window, parent)
                )
                left[band_index(level, side)] = np.mean(factor**2)
                shrunk.append(band * factor)
            stack = dwt.merge(stack, (shrunk[0], shrunk[1], shrunk[2]), _WAVELET, shapes[level])
        return fft.idct(stack, axis=0, norm="ortho"), left
