"""Tunes the filter for the encoder that follows.

An encoder spends bits on changes from frame to frame that are smaller than its own quantisation error. So the temporal
filter treats that error as further noise. The spatial filter still goes by the real noise alone.
training/encoder_tuning.py fits the numbers here, on real encodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.frame_tuning import PlaneTuning
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, NoiseMap, PlaneNoise
from codecfilt.noise import features
from codecfilt.stages.mcwave.tuning import Rule, Shrink


@dataclass(frozen=True)
class Fit:
    #: Noise variance that the temporal filter assumes at the finest level and strength 1, as a share of the encoder's
    #: predicted squared error: for luma, and for chroma.
    luma: float = 0.8
    chroma: float = 0.5
    #: Variance assumed at the second wavelet level, relative to the finest level.
    medium: float = 0.8
    #: Variance assumed in the low-pass band, relative to the finest level. More would flatten the slow changes of water
    #: and light, which a nearly transparent encode keeps.
    low_pass: float = 0.6
    #: Cap on the assumed variance, as a share of the squared error that is usual at this CRF. A higher cap would still
    #: save a little, but takes real detail from water and grass.
    most: float = 0.8
    #: Factor on the real noise's variance in the temporal filter, since the encoder would pay for any that is left.
    noise: float = 1.3
    #: Factor on the real noise's variance in the spatial filter.
    noise_left: float = 1.5
    #: Factor on `Shrink.slope`. Above 1, it spares the detail that stands out of the noise.
    spatial_slope: float = 1.6
    #: Factors on the fields of `Rule` with the same names. A change costs bits whether it is noise or not, so the
    #: averaging weakens more gradually as the residual grows.
    slope: float = 0.07
    joint_slope: float = 0.06
    drift: float = 0.45
    window: float = 2.0
    #: Further factors on both slopes, and on the threshold, where the forward and the backward estimate are fused.
    fusion: float = 0.8
    fusion_threshold: float = 1.4
    #: A further factor on both slopes for one-way filtering, whose estimate would lag behind the picture without it.
    one_way: float = 3.0
    #: `Rule.curve` for the detail bands and for the low-pass band. It keeps moving edges out of neighbouring frames,
    #: which the gentle slopes alone would not. The low-pass band's is steeper, since an encoder keeps even a faint
    #: flash.
    curve: float = 0.3
    low_pass_curve: float = 5.0
    #: The factors above fade out as real noise grows. They are at half their weight where the noise's variance is this
    #: many times the squared error that is usual at the CRF.
    half_at: float = 3.0
    #: Averaging along imperfect motion costs luma's detail a little contrast, and so does the encoder. This share
    #: of it is added back.
    restored: float = 0.046


FIT = Fit()
# Chroma's usual quantisation error, as a share of luma's.
_CHROMA_SIGMA = 0.43
_HALF_RESTORED_AT = 0.8  # The RMS quantisation error, in 8-bit levels, at which half of `Fit.restored` is added back.
# The share of `Fit.restored` that is added back in a picture without noise, which is averaged little and so loses
# little contrast.
_RESTORED_IF_CLEAN = 0.4
# Noise starts to count as visible at the first of these sigmas, in 8-bit levels, and counts in full from the second.
_VISIBLE = (0.85, 1.2)
_VISIBLE_IN_PART = (1.2, 1.7)  # The same ramp of sigmas for noise that covers only a part of the plane.
# For visibility, a tile's sigma is at most this many times what was measured there. The noise map overstates faint
# noise on purpose, which does not make it visible.
_MOST_MARGIN = 1.25
# Noise in a part of the plane starts to count when it covers the first of these shares of the tiles, and counts in full
# from the second. The map has a few stray tiles wherever there is motion.
_VISIBLE_AREA = (0.08, 0.2)
# In a picture that moves fast, bad matches are measured as noise. Its sigmas are divided by this before they are
# judged.
_SIGMA_WHEN_FAST = 4.0
# Noise that is too faint to be visible is removed in full where the forecast's strength is at least this.
_FULL_STRENGTH = 0.5
# Under the first of these sigmas of luma, what the map finds is an earlier encoder's error and slow changes of light.
# Removing those costs quality and saves no bits. From the second on, it is all taken for noise.
_REAL_NOISE = (0.3, 0.55)
# The least noise variance that the temporal filter is given, in squared 8-bit levels. Dividing by less could overflow.
_NEXT_TO_NONE = 1e-3
_CURVE, RESTORED = Rule._fields.index("curve"), Shrink._fields.index("restored")
_LEVEL_OF_BAND = np.minimum(np.arange(BANDS) // 3, 2)


class PredictedError(NamedTuple):
    """Holds, for each of luma's tiles, the predicted quantisation error and the strength that pays."""

    #: The squared error that the encoder will make there: in luma, and in chroma.
    errors: Array
    #: The factor on the quantisation error that is assumed as noise. It is 0 where filtering does not pay.
    strength: Array
    #: How fast the picture moves, from 0 (slowly) to 1; see `forecast.FAST`.
    fast: float = 0.0
    #: From 0, where the encoder erases the whole picture and so its noise too, to 1.
    shown: float = 1.0


def ramp(values: Array | float, ends: tuple[float, float]) -> Array:
    """Return 0 up to the first of `ends`, and 1 from the second on."""
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)  # type: ignore[return-value]


def mapped(frame: AnalysedFrame, index: int) -> PlaneNoise:
    """Return a plane's noise with a map. If it has none, one is made from its curve of noise against brightness."""
    noise = frame.noise.planes[index]
    if noise.map is not None:
        return noise
    grid = features.tile_grid(frame.planes[index].shape, index > 0)
    factors = noise.curve_table()[frame.brightness.flat[features.nearest(grid, frame.brightness.shape)]]
    return PlaneNoise(noise.bands, noise.curve, NoiseMap(np.tile(factors, (BANDS, 1, 1)), np.zeros(grid, np.float32)))


def band_variances(noise: PlaneNoise) -> Array:
    """Return the noise variance in each band of each tile, as (BANDS, rows, columns)."""
    assert noise.map is not None
    return noise.bands[:, None, None] * noise.map.factors


def visibility(noise: PlaneNoise, fast: float) -> Array:
    """Return for each tile how visible its noise is, from 0 to 1.

    Visible noise is removed whether it saves bits or not.
    """
    sigmas = np.sqrt(np.einsum("b,byx->yx", BAND_SHARES, band_variances(noise)))
    if noise.measured is not None:
        sigmas = np.minimum(sigmas, _MOST_MARGIN * np.sqrt(noise.measured))
    visible = ramp(sigmas / _SIGMA_WHEN_FAST**fast, _VISIBLE_IN_PART)
    return np.maximum(visible * ramp(visible.mean(), _VISIBLE_AREA), ramp(noise.sigma, _VISIBLE))


def plane_tunings(
    noises: list[PlaneNoise], predicted: PredictedError, usual_error: float, strengths: tuple[float, float]
) -> tuple[PlaneTuning | None, ...]:
    """Return each plane's tuning, or None where nothing is to be removed.

    `usual_error` is the target's quantisation error, and `strengths` are the user's for luma and chroma.
    """
    visible = [visibility(noise, predicted.fast) * predicted.shown for noise in noises]
    real = ramp(noises[0].sigma / _SIGMA_WHEN_FAST**predicted.fast, _REAL_NOISE)
    found: list[PlaneTuning | None] = []
    for index, noise in enumerate(noises):
        if not predicted.strength.any() and not visible[index].any():
            found.append(None)
            continue
        kind, under = min(index, 1), features.nearest(visible[index].shape, predicted.strength.shape)
        usual, strength = (
            (usual_error * strengths[kind] * (1, _CHROMA_SIGMA)[kind]) ** 2,
            predicted.strength.flat[under],
        )
        error = predicted.errors[kind].flat[under] * strengths[kind] ** 2
        quantised_away = np.minimum((FIT.luma, FIT.chroma)[kind] * strength * error, FIT.most * usual)
        paying = ramp(strength, (0, _FULL_STRENGTH))
        found.append(_plane_tuning(noise, quantised_away, usual, paying, np.maximum(visible[index], paying * real)))
    return tuple(found)


def _plane_tuning(noise: PlaneNoise, quantised_away: Array, usual: float, paying: Array, removed: Array) -> PlaneTuning:
    """Return the noise that one plane's temporal and spatial filters assume.

    For each tile, `quantised_away` is the variance that the encoder would erase, `paying` says from 0 to 1 whether
    filtering saves bits, and `removed` is the share of the real noise that is to go. `usual` is the squared error that
    is usual at the CRF.
    """
    assert noise.map is not None
    real = band_variances(noise) * removed
    half_at = FIT.half_at * usual
    weight = float(paying.mean() * half_at / (half_at + BAND_SHARES @ real.mean(axis=(1, 2)) + _NEXT_TO_NONE))
    by_band = np.array([1, FIT.medium, FIT.low_pass])[_LEVEL_OF_BAND, None, None] * quantised_away
    # changes within the quantisation error are averaged whether they persist or not
    correlation = noise.map.correlation * np.float32(1 - weight)
    in_time, in_space = (
        _as_noise(variances, noise, correlation)
        for variances in (np.maximum(real * FIT.noise**weight, by_band), real * FIT.noise_left**weight)
    )
    return PlaneTuning(in_time, in_space, weight)


def _as_noise(variances: Array, like: PlaneNoise, correlation: Array) -> PlaneNoise:
    variances = np.maximum(variances, _NEXT_TO_NONE)
    bands = variances.mean(axis=(1, 2))
    return PlaneNoise(bands, like.curve, NoiseMap((variances / bands[:, None, None]).astype(np.float32), correlation))


def fidelity(weight: float) -> float:
    """Return how closely faint colour changes and slow drifts are followed, from 0 to 1, at this weight of tuning.

    Following changes that lie within the encoder's error only costs bits.
    """
    return (1 - weight) ** 3


def softened(rules: Array, weight: float, fusing: bool, two_way: bool) -> Array:
    """Return a table of `Rule`s, moved by `weight` toward those that suit an encoder."""
    more = (FIT.fusion if fusing else 1) * (1 if two_way else FIT.one_way)
    factors = Rule(
        FIT.window, FIT.fusion_threshold if fusing else 1, FIT.slope * more, 1, 1, FIT.joint_slope * more, FIT.drift, 1
    )
    moved = rules * np.array(factors, np.float32) ** weight
    moved[:-1, _CURVE], moved[-1, _CURVE] = FIT.curve * weight, FIT.low_pass_curve * weight
    return moved


def sparing(rules: Array, weight: float, error: float, sigma: float, second_pass: bool = False) -> Array:
    """Return luma's table of `Shrink` rules, moved by `weight` toward those that suit an encoder.

    `error` is the RMS quantisation error and `sigma` the noise's, both in 8-bit levels. `second_pass` says that the
    shrinkage only makes the pilot of a Wiener pass.
    """
    moved = rules * np.array(Shrink(1, 1, FIT.spatial_slope, 1, 1), np.float32) ** weight
    lost = weight * float(np.interp(sigma, _REAL_NOISE, (_RESTORED_IF_CLEAN, 1)))
    # `weight` falls as noise grows, but removing visible noise costs the most contrast. A Wiener pass loses less.
    if not second_pass:
        lost = max(lost, float(ramp(sigma, _VISIBLE)))
    moved[:, RESTORED] = FIT.restored * lost * error**2 / (error**2 + _HALF_RESTORED_AT**2)
    return moved
