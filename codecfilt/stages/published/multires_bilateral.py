"""The multiresolution bilateral filter of Zhang and Gunturk (2008), with BayesShrink on the detail bands."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, LEVELS, PlaneNoise
from codecfilt.dsp import dwt
from codecfilt.kernels.jit import kernel
from codecfilt.noise.estimators import MEDIAN_OF_NORMAL
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.common import LEAST_SIGMA, Filtered, band_index, band_sigma, each_plane, noise_of

_WAVELET = "db8"
_RADIUS = 5  # an 11 x 11 window
_STEPS_PER_SIGMA = 256  # the range weight is looked up in steps this fine
_SIGMAS = 5  # the range weight is taken as zero beyond this many sigmas
_RANGE_WEIGHTS = np.append(np.exp(-0.5 * (np.arange(_STEPS_PER_SIGMA * _SIGMAS) / _STEPS_PER_SIGMA) ** 2), 0).astype(
    np.float32
)


@kernel
def _bilateral(padded: Array, closeness: Array, range_weights: Array, scale: float, out: Array) -> float:
    kept, last = 0.0, np.float32(range_weights.size - 1)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            centre = padded[y + _RADIUS, x + _RADIUS]
            change = weights = squares = np.float32(0)
            for row in range(2 * _RADIUS + 1):
                line, near = padded[y + row, x:], closeness[row]
                for column in range(2 * _RADIUS + 1):
                    gap = line[column] - centre
                    weight = (
                        near[column]
                        * range_weights[np.uint32(min(abs(gap) * np.float32(scale) + np.float32(0.5), last))]
                    )
                    change, weights, squares = change + weight * gap, weights + weight, squares + weight * weight
            out[y, x] = centre + change / weights
            kept += float(squares / (weights * weights))
    return kept / out.size


def bilateral(plane: Array, distance_sigma: float, range_sigma: float) -> tuple[Array, float]:
    """Return the filtered plane, and the share of white noise that its weights let through."""
    falloff = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / distance_sigma) ** 2).astype(np.float32)
    out, padded = np.empty(plane.shape, np.float32), np.pad(plane.astype(np.float32), _RADIUS, "symmetric")
    return out, _bilateral(
        padded, np.outer(falloff, falloff), _RANGE_WEIGHTS, _STEPS_PER_SIGMA / max(range_sigma, LEAST_SIGMA), out
    )


def bayes_shrink(band: Array, sigma: float) -> Array:
    """Apply soft thresholding at sigma² over the standard deviation of the band's signal (Chang, Yu, Vetterli 2000)."""
    signal = np.sqrt(max(float(np.mean(band * band)) - sigma**2, 1e-12))
    return np.sign(band) * np.maximum(np.abs(band) - np.float32(sigma**2 / signal), 0)


def median_sigma(band: Array) -> float:
    return float(np.median(np.abs(band))) / MEDIAN_OF_NORMAL


def _low_pass_sigma(noise: PlaneNoise, level: int) -> float:
    """Return the sigma in the picture that goes into `level`."""
    rest = slice(3 * min(level, LEVELS), None)
    return float(np.sqrt(np.average(noise.bands[rest], weights=BAND_SHARES[rest])))


@dataclass(frozen=True)
class MultiresBilateral:
    """Coarse, blotchy noise in single pictures, or what patch-svd left: a bilateral filter at each wavelet scale."""

    levels: int = option(2, "levels of the wavelet transform", 1, 6)
    distance: float = option(1.8, "sigma of the spatial weight, in pixels", 0.1, 10)
    range: float = option(1.0, "sigma of the range weight, in noise sigmas", 0, 20)

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        for frame in frames:
            yield each_plane(frame, context, self._filter)

    def _filter(self, frame: AnalysedFrame, index: int) -> Filtered:
        left = np.ones(BANDS)
        return self._from_level(frame.levels(index), 0, noise_of(frame, index), left), left

    def _from_level(self, plane: Array, level: int, noise: PlaneNoise, left: Array) -> Array:
        if level < self.levels:
            low, bands = dwt.split(plane, _WAVELET)
            # Noise cannot be stronger than a band's median says, and after another filter it is often much weaker.
            sigmas = [min(band_sigma(noise, level, side), median_sigma(band)) for side, band in enumerate(bands)]
            shrunk = [bayes_shrink(band, sigma) for band, sigma in zip(bands, sigmas, strict=True)]
            low = self._from_level(low, level + 1, noise, left)
            for side, band in enumerate(shrunk):
                left[band_index(level, side)] *= (sigmas[side] / band_sigma(noise, level, side)) ** 2
                left[band_index(level, side)] *= np.count_nonzero(band) / band.size
            plane = dwt.merge(low, (shrunk[0], shrunk[1], shrunk[2]), _WAVELET, plane.shape)
        # Each scale is filtered against the noise that the steps below it left.
        sigma = _low_pass_sigma(PlaneNoise(noise.bands * left, noise.curve), level)
        plane, kept = bilateral(plane, self.distance, self.range * sigma)
        left[3 * level : 3 * level + 3] *= kept
        return plane
