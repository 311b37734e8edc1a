"""From measured patches to a plane's noise: which patches to believe, and how to pool them over frames."""

from dataclasses import dataclass

import numpy as np

from codecfilt.frame import Array
from codecfilt.noise.patches import DETAILS, Patches
from codecfilt.noise.profile import BAND_SHARES, BIN_CENTRES, BIN_WIDTH, BINS, PlaneNoise

# A patch is summed up in one number by the bands' shares of a sample's variance.
_SHARES = (BAND_SHARES[:DETAILS] / BAND_SHARES[:DETAILS].sum()).astype(np.float32)
_TINY = 1e-6

# Patches this near black or white may be silent because they are clipped, so they do not show a clean picture.
_UNCLIPPED = (20, 232)
_LEAST_VOTERS = 8
# With this share of patches silent, the picture is taken to be free of noise.
_CLEAN_SHARE = 0.6
# A brightness bin's usual change may be this many times that of the picture's quietest patches, or of what shot
# noise would make of those at its brightness. More is texture.
_BIN_CAP = 2.0
_QUIETEST = 0.1
# Texture leaks into the difference by its energy, times the squared slip, plus a little for any match.
_DOUBT_PER_LEAK = 12.0
_LEAST_SLIP = 0.1
# Doubt up to this level is chance; above it, trust falls steeply. The best few patches are always trusted.
_FREE_DOUBT = 1.2
_DOUBT_POWER = 5
_ALWAYS_TRUSTED = 0.03
# A patch that changed this many times more than is usual at its brightness was not matched.
_MISMATCH = 1.6
# A band of a patch counts less once it holds this many times the energy of that band's flattest patches.
_BAND_TEXTURE = 2.0
_FLATTEST = 0.15

# A bin with little evidence leans on its neighbours, and in the end on all bins.
_NEIGHBOUR_BINS = 0.06 ** np.abs(np.arange(BINS)[:, None] - np.arange(BINS)) + 1e-4
_CURVE_RANGE = (0.1, 10)

# An encoder that predicts frames from each other copies faint noise along, where differences cannot see it.
# What the flattest patches hold beyond their difference is counted as noise: up to this many times the part
# that is seen, and up to this much variance in all, since noise that is stronger gets coded afresh.
_FROZEN_RATIO = 2.0
_FROZEN_VARIANCE = 2.0


@dataclass(frozen=True)
class Evidence:
    """Weighted sums over patches, by brightness bin and detail band. Evidence from several frames adds up."""

    weights: Array
    differences: Array
    totals: Array
    #: Patches in each bin, believed or not.
    counts: Array

    @classmethod
    def white(cls, variance: float) -> "Evidence":
        weights = np.ones((BINS, DETAILS))
        return cls(weights, variance * weights, variance * weights, np.ones(BINS))

    def after(self, earlier: "Evidence", memory: float) -> "Evidence":
        """This evidence together with the share `memory` of `earlier`."""
        return Evidence(
            *(new + memory * old for new, old in zip(vars(self).values(), vars(earlier).values(), strict=True))
        )

    @property
    def level(self) -> float:
        """The overall variance."""
        return float(self._shape() @ _SHARES)

    def fit(self, inter_coded: bool) -> PlaneNoise:
        """The closest product of a shape over the bands and a curve over brightness."""
        seen, expected = self.differences @ _SHARES, self.weights @ (self._shape() * _SHARES)
        curve = (_NEIGHBOUR_BINS @ seen + _TINY) / (_NEIGHBOUR_BINS @ expected + _TINY)
        curve = np.clip(curve / (curve @ self.counts / self.counts.sum()), *_CURVE_RANGE)
        weights = curve @ self.weights + _TINY
        bands = self.differences.sum(axis=0) / weights
        if inter_coded:
            frozen = np.clip(self.totals.sum(axis=0) / weights - bands, 0, _FROZEN_RATIO * bands)
            bands += frozen * min(_FROZEN_VARIANCE / (frozen @ _SHARES + _TINY), 1)
        # The low-pass band of a difference holds fades and flicker, so it is taken from the level below instead.
        return PlaneNoise(np.append(bands, bands[-3:-1].mean()), curve)

    def _shape(self) -> Array:
        return self.differences.sum(axis=0) / (self.weights.sum(axis=0) + _TINY)


def weigh(patches: Patches) -> Evidence | None:
    """None if there are no patches to go by."""
    if not len(patches.luma):
        return None
    live = ~patches.silent
    unclipped = (patches.luma > _UNCLIPPED[0]) & (patches.luma < _UNCLIPPED[1])
    voters = patches.silent[unclipped] if unclipped.sum() >= _LEAST_VOTERS else patches.silent
    if voters.mean() > _CLEAN_SHARE:
        return Evidence.white(0.0)
    difference, total, bins = patches.difference[live], patches.total[live], patches.luma[live] // BIN_WIDTH
    counts = np.bincount(bins, minlength=BINS)
    change = difference @ _SHARES
    shot_noise = _quantile(change / BIN_CENTRES[bins], _QUIETEST) * BIN_CENTRES
    cap = _BIN_CAP * np.maximum(_quantile(change, _QUIETEST), shot_noise)
    usual = np.minimum(_bin_medians(change, bins, counts), cap)[bins] + _TINY
    texture = total / usual[:, None] + _TINY
    doubt = 1 + _DOUBT_PER_LEAK * np.maximum(texture @ _SHARES - 1, 0) * (_LEAST_SLIP + patches.slip[live])
    trust = np.minimum(np.maximum(_FREE_DOUBT, _quantile(doubt, _ALWAYS_TRUSTED)) / doubt, 1) ** _DOUBT_POWER
    trust *= change < _MISMATCH * usual
    weights = trust[:, None] * np.minimum(_BAND_TEXTURE * _quantile(texture, _FLATTEST) / texture, 1) ** 2
    member = (bins == np.arange(BINS)[:, None]).astype(float)
    return Evidence(member @ weights, member @ (weights * difference), member @ (weights * total), counts)


def _quantile(values: Array, share: float) -> Array:
    rank = int(share * len(values))
    return np.partition(values, rank, axis=0)[rank]


def _bin_medians(values: Array, bins: Array, counts: Array) -> Array:
    ordered = values[np.lexsort((values, bins))]
    return ordered[np.minimum(np.cumsum(counts) - (counts + 1) // 2, len(values) - 1)]
