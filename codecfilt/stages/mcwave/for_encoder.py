"""Filtering for the encoder that follows.

An encoder spends bits on changes from frame to frame that its quantiser then all but erases. The temporal filter is
told to take such changes for noise too. The spatial filter still goes by the real noise alone.
training/encoder_tuning.py fits the numbers here, on real encodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, NoiseMap, PlaneNoise
from codecfilt.dsp.jit import kernel, step
from codecfilt.noise import features
from codecfilt.stages.mcwave.tuning import Rule


@dataclass(frozen=True)
class Fit:
    #: The variance that is told at the second level and below it, against that at the finest.
    medium: float = 0.62
    low_pass: float = 0.45
    #: Chroma's sigma against luma's.
    chroma: float = 0.43
    #: Sigma falls as this power of a tile's variance. Encoders spare texture less, but its changes are more often real.
    texture: float = 0.04
    #: Faint noise is counted this many times, since the encoder would pay for what the filter left of it.
    noise: float = 1.2
    #: And what is left of it this many times, by the spatial filter.
    noise_left: float = 1.5
    #: Factors on the rules. A change costs bits whether it is noise or not, so they give way more gradually.
    threshold: float = 1.0
    slope: float = 0.1
    joint_slope: float = 0.1
    drift: float = 3.0
    #: A further factor on the slopes, where the forward and the backward estimate are joined.
    fusion: float = 1.0
    #: Where the noise's variance is this many times the tolerated one, half of all that applies.
    half_at: float = 3.0
    #: Averaging along imperfect motion costs luma's detail a little contrast, and so does the encoder. These shares
    #: of it are added back at the finest level and at the others.
    restored_fine: float = 0.025
    restored: float = 0.025


FIT = Fit()
_USUAL_TEXTURE, _LEAST_TEXTURE = 50.0, 2.0  # variances of the means of 4 x 4 cells within a block
_CELLS_IN_BLOCK = 4
_HALF_RESTORED_AT = 0.8


@dataclass(frozen=True)
class Tolerance:
    """For one plane of one frame."""

    #: What the temporal filter is told.
    told: PlaneNoise
    #: From 0, where the noise dwarfs what the encoder erases, to 1.
    weight: float


class _Terms(NamedTuple):
    """Of the larger of two variances that a band of a tile is told."""

    #: The noise in each band, and the factor on it where it is faint.
    noise: Array
    faint: float
    #: What the encoder erases at each level where the texture is usual, and the power of the texture on that.
    erased: tuple[float, ...]
    texture: float
    #: The noise's variance at which the weight is a half.
    half_at: float


def tolerance(frame: AnalysedFrame, index: int, noise: PlaneNoise, sigma: float, fit: Fit) -> Tolerance:
    """`sigma` is the change in luma that the encoder does not deliver, in 8-bit levels."""
    grid = features.tile_grid(frame.planes[index].shape, index > 0)
    statistics, told, bands = np.empty((2, *grid), np.float32), np.empty((BANDS, *grid), np.float32), np.empty(BANDS)
    _tile_statistics(frame.brightness, statistics[0], statistics[1])
    noise_map = noise.map or NoiseMap(
        noise.curve_table()[statistics[:1].astype(np.uint8)].repeat(BANDS, 0), np.zeros(grid, np.float32)
    )
    variance = float(sigma * (fit.chroma if index else 1)) ** 2
    erased = variance, variance * fit.medium, variance * fit.low_pass, variance * fit.low_pass
    terms = _Terms(noise.bands, float(fit.noise), erased, -2.0 * fit.texture, variance * fit.half_at)
    weight = _tell(terms, noise_map.factors, statistics[1], told, bands)
    shared = noise_map.lingering * np.float32(1 - weight)  # what the encoder erases goes whether it lingers or not
    return Tolerance(PlaneNoise(bands, noise.curve, NoiseMap(told, shared)), weight)


@step
def _weight(terms: _Terms, factors: Array) -> float:
    variance = 1e-12
    for band in range(BANDS):
        variance += terms.noise[band] * BAND_SHARES[band] * factors[band].mean()
    return terms.half_at / (terms.half_at + variance)


@kernel
def _tell(terms: _Terms, factors: Array, textures: Array, told: Array, bands: Array) -> float:
    """Fills `bands`, and `told` with each tile's factor on them. Uses `textures` up. Returns the weight."""
    weight, (rows, columns) = _weight(terms, factors), textures.shape
    for tile in np.ndindex(rows, columns):
        textures[tile] = ((textures[tile] + _LEAST_TEXTURE) / _USUAL_TEXTURE) ** terms.texture
    for band in range(BANDS):
        noise, erased, summed = terms.noise[band] * terms.faint**weight, terms.erased[band // 3], 0.0
        for row, column in np.ndindex(rows, columns):
            told[band, row, column] = max(noise * factors[band, row, column], erased * textures[row, column]) + 1e-6
            summed += told[band, row, column]
        bands[band] = summed / textures.size
        for row, column in np.ndindex(rows, columns):
            told[band, row, column] /= bands[band]
    return weight


def softened(rules: Array, weight: float, fusing: bool, fit: Fit) -> Array:
    """A table of `Rule`s, moved by `weight` toward those that suit an encoder."""
    more = fit.fusion if fusing else 1
    factors = Rule(1, fit.threshold, fit.slope * more, 1, fit.threshold, fit.joint_slope * more, fit.drift)
    return rules * np.array(factors, np.float32) ** weight


def restored(sigma: float, weight: float, fit: Fit) -> Array:
    """For each detail band of luma. An encoder that erases next to nothing needs next to none."""
    shares = np.repeat(np.array([fit.restored_fine, fit.restored, fit.restored], np.float32), 3)
    return shares * (weight * sigma**2 / (sigma**2 + _HALF_RESTORED_AT**2))


@kernel
def _tile_statistics(brightness: Array, means: Array, variances: Array) -> None:
    """Of the cells of the block in the middle of each tile."""
    (rows, columns), (height, width) = means.shape, brightness.shape
    for row in range(rows):
        top = (2 * row + 1) * height // (2 * rows) - _CELLS_IN_BLOCK // 2
        for column in range(columns):
            left, summed, squares = (2 * column + 1) * width // (2 * columns) - _CELLS_IN_BLOCK // 2, 0, 0
            for y in range(top, top + _CELLS_IN_BLOCK):
                for x in range(left, left + _CELLS_IN_BLOCK):
                    value = brightness[min(max(y, 0), height - 1), min(max(x, 0), width - 1)]
                    summed, squares = summed + value, squares + value * value
            means[row, column] = mean = summed / _CELLS_IN_BLOCK**2
            variances[row, column] = squares / _CELLS_IN_BLOCK**2 - mean * mean
