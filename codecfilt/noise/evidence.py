"""From measured patches to a plane's noise: which patches to believe, and how to pool them over frames."""

from dataclasses import dataclass

import numpy as np

from codecfilt.frame import Array
from codecfilt.noise.patches import DETAILS, Patches
from codecfilt.noise.profile import BAND_SHARES, BIN_WIDTH, BINS, PlaneNoise

# A patch is summed up in one number by the bands' shares of a sample's variance.
_SHARES = (BAND_SHARES[:DETAILS] / BAND_SHARES[:DETAILS].sum()).astype(np.float32)
import os
P=dict(k=12,c=.1,flat=1.2,q=.03,pw=5,out=1.6,cap=2.,bw=2.,silent=.6,low=1.,dark=20,pers=0.,pmax=1.)
_TINY = 1e-6
_NEIGHBOUR_BINS = 0.06 ** np.abs(np.arange(BINS)[:, None] - np.arange(BINS)) + 1e-4


@dataclass(frozen=True)
class Evidence:
    """Weighted sums over patches, by brightness bin and detail band. Evidence from several frames adds up."""

    sums: Array
    weights: Array
    totals: Array
    #: Patches in each bin, believed or not.
    counts: Array

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.sums + other.sums, self.weights + other.weights, self.totals+other.totals, self.counts + other.counts)

    def faded(self, factor: float) -> "Evidence":
        return Evidence(self.sums * factor, self.weights * factor, self.totals*factor, self.counts * factor)

    @property
    def level(self) -> float:
        """The overall variance."""
        return float((self.sums.sum(axis=0) / (self.weights.sum(axis=0) + _TINY)) @ _SHARES)

    def fit(self) -> PlaneNoise:
        """The closest product of a shape over the bands and a curve over brightness."""
        shape = self.sums.sum(axis=0) / (self.weights.sum(axis=0) + _TINY)
        seen, expected = self.sums @ _SHARES, self.weights @ (shape * _SHARES)
        curve = (_NEIGHBOUR_BINS @ seen + _TINY) / (_NEIGHBOUR_BINS @ expected + _TINY)
        curve = np.clip(curve / (curve @ self.counts / self.counts.sum()), 0.1, 10)
        bands = self.sums.sum(axis=0) / (curve @ self.weights + _TINY)
        if P['pers']:
            tot = self.totals.sum(axis=0) / (curve @ self.weights + _TINY)
            bands = bands + P['pers']*np.clip(tot-bands,0,P['pmax']*bands)
        return PlaneNoise(np.append(bands, P['low']*bands[-3:-1].mean()), curve)


def _quantile(values: Array, share: float) -> Array:
    rank = int(share * len(values))
    return np.partition(values, rank, axis=0)[rank]  # type: ignore[no-any-return]


def _bin_medians(values: Array, bins: Array, counts: Array) -> Array:
    ordered = values[np.lexsort((values, bins))]
    return ordered[np.minimum(np.cumsum(counts) - (counts + 1) // 2, len(values) - 1)]  # type: ignore[no-any-return]


def weigh(patches: Patches) -> Evidence | None:
    """None if there are no patches to go by."""
    if not len(patches.luma):
        return None
    live = ~patches.silent
    unclipped = (patches.luma > P['dark']) & (patches.luma < 232)
    voters = patches.silent[unclipped] if unclipped.sum() >= 8 else patches.silent
    if voters.mean() > P['silent'] or not live.any():
        zeros=np.zeros((BINS, DETAILS))
        return Evidence(zeros, np.full((BINS, DETAILS), len(live) / (4 * BINS)), zeros, np.ones(BINS))
    difference, total, bins = patches.difference[live], patches.total[live], patches.luma[live] // BIN_WIDTH
    counts = np.bincount(bins, minlength=BINS)
    change = difference @ _SHARES
    usual = np.minimum(_bin_medians(change, bins, counts), P['cap'] * _quantile(change, 0.1))[bins] + _TINY
    texture = np.maximum(total @ _SHARES / usual - 1, 0)
    doubt = 1 + P['k'] * texture * (P['c'] + patches.slip[live])
    flatness = np.minimum(max(P['flat'], _quantile(doubt, P['q'])) / doubt, 1) ** P['pw']
    trust = flatness * (change < P['out'] * usual + _TINY)
    band_texture = total / usual[:, None] + _TINY
    weights = trust[:, None] * np.minimum(P['bw'] * _quantile(band_texture, .15) / band_texture, 1) ** 2
    member = (bins == np.arange(BINS)[:, None]).astype(np.float32)
    return Evidence(member @ (weights * difference), member @ weights, member @ (weights*total), counts)
