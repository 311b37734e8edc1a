"""The default estimator: a map of the noise from a small network, and a profile as its summary."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, BIN_WIDTH, BINS, NoiseMap, NoiseProfile, PlaneNoise
from codecfilt.kernels.jit import kernel, step
from codecfilt.noise import features
from codecfilt.noise.network import CORRELATION, MARGINS, VARIANCE_FLOOR, VARIANCES, Network, Weights, shipped_weights

# Smaller planes hold too few pixels to tell noise from picture, and are taken as clean.
_LEAST_SIDE = 8
# Limits on the network's logarithmic outputs. They keep the result finite on pictures unlike its training examples.
_LOG_RANGE = (-9.0, 11.0)
_LEAST_VARIANCE = 1e-3
# The strongest noise in the training examples, as a sigma in 8-bit levels. The network would take stronger noise for
# picture, so that is scaled down to this first.
_MOST_SIGMA = 24
# The filter's model of temporally correlated noise has no room for noise that never changes.
MOST_CORRELATION = 0.95
# The share of the estimated temporal correlation that the filter is given. The filter assumes that correlated noise
# lasts for ever, whereas it fades within a few frames.
_CORRELATION_KEPT = 0.7
# A factor on the estimate. Real footage has more shimmering fine detail than the training examples, so the network
# reads a little high on it.
CAUTION = 0.91
# Tiles with less than this share of the mean variance are bars, overlays or clipped, and are left out of the summary.
_SILENT = 0.15
# A brightness bin with few tiles leans on its neighbours, and in the end on all bins.
_NEIGHBOUR_BINS = 0.06 ** np.abs(np.arange(BINS)[:, None] - np.arange(BINS)) + 1e-4
_CURVE_RANGE = (0.1, 10)


class _Evidence(NamedTuple):
    """Holds the evidence of one plane of one frame. Where that is too small to judge, there is none."""

    described: Array
    #: The luma of each tile, in 8-bit levels.
    brightness: Array
    #: Each tile's say in the summary. The network is surest where nothing but noise shows.
    plainness: Array
    #: The logarithm of the factor by which its variances were lowered for the network.
    excess: float


class MapEstimator:
    """Estimates variance by band and tile. One of these serves one stream."""

    def __init__(self, weights: Weights | None = None) -> None:
        self._weights = weights or shipped_weights()
        self._meter = features.FeatureMeter()
        self._networks: dict[tuple[int, ...], Network] = {}

    def measure(self, history: Sequence[Frame]) -> list[_Evidence | None]:
        planes = self._meter.measure(history)
        excesses = features.scale_down(planes, _MOST_SIGMA)
        return [
            _Evidence(
                self._network(values.shape[:2]).describe(values),
                features.luma_of(values, index > 0),
                features.plainness_of(values),
                excesses[index],
            )
            if min(history[0].planes[index].shape) >= _LEAST_SIDE
            else None
            for index, values in enumerate(planes)
        ]

    def profile(self, window: Sequence[list[_Evidence | None]], own: int) -> NoiseProfile:
        planes = []
        for frames in zip(*window, strict=True):
            if frames[own] is None:
                planes.append(PlaneNoise.white(0))
                continue
            brightness = frames[own].brightness
            outputs = self._network(brightness.shape).estimate([frame.described for frame in frames], own)
            outputs[..., VARIANCES : VARIANCES + BANDS] += frames[own].excess
            planes.append(plane_noise(outputs, brightness, frames[own].plainness))
        return NoiseProfile(tuple(planes))

    def _network(self, grid: tuple[int, ...]) -> Network:
        if grid not in self._networks:
            self._networks[grid] = Network(grid, self._weights)
        return self._networks[grid]


def as_repeated(noise: NoiseProfile) -> NoiseProfile:
    """Return the noise of a frame that nearly repeats the one before, whose noise is `noise`."""
    planes = tuple(
        replace(plane, map=NoiseMap(plane.map.factors, np.full_like(plane.map.correlation, MOST_CORRELATION)))
        if plane.map
        else plane
        for plane in noise.planes
    )
    return NoiseProfile(planes, noise.decorrelated and as_repeated(noise.decorrelated))


def plane_noise(outputs: Array, brightness: Array, weights: Array) -> PlaneNoise:
    """Return the noise from the network's `outputs`. The summary is a mean over the tiles with these `weights`."""
    grid = brightness.shape
    noise_map = NoiseMap(np.empty((BANDS, *grid), np.float32), np.empty(grid, np.float32))
    bands, curve, measured = np.zeros(BANDS), np.zeros(BINS), np.empty(grid, np.float32)
    powers = np.exp(np.clip(outputs, *_LOG_RANGE))
    _summarise(powers, brightness, weights, measured, bands, np.zeros((2, BINS)), curve)
    _fill_map(outputs, powers, bands, noise_map.factors, noise_map.correlation)
    return PlaneNoise(bands, curve, noise_map, measured)


@step
def _variance(powers: Array, band: int) -> float:
    return max(powers[VARIANCES + band] - VARIANCE_FLOOR, _LEAST_VARIANCE)  # type: ignore[no-any-return]


@step
def _measure_tiles(powers: Array, measured: Array) -> float:
    """Returns the mean."""
    summed = 0.0
    for row in range(measured.shape[0]):
        for column in range(measured.shape[1]):
            variance = 0.0
            for band in range(BANDS):
                variance += BAND_SHARES[band] * _variance(powers[row, column], band)
            measured[row, column] = variance
            summed += variance
    return summed / measured.size


@step
def _fit_curve(variances: Array, counts: Array, curve: Array) -> None:
    mean = variances.sum() / counts.sum()
    for own in range(BINS):
        variance = count = 0.0
        for other in range(BINS):
            variance += _NEIGHBOUR_BINS[own, other] * variances[other]
            count += _NEIGHBOUR_BINS[own, other] * counts[other]
        curve[own] = min(max(variance / count / mean, _CURVE_RANGE[0]), _CURVE_RANGE[1])


@kernel
def _summarise(
    powers: Array, brightness: Array, weights: Array, measured: Array, bands: Array, bins: Array, curve: Array
) -> None:
    """`bins` is scratch, and like `bands` starts at zero."""
    silent = _SILENT * _measure_tiles(powers, measured)
    for row in range(measured.shape[0]):
        for column in range(measured.shape[1]):
            if measured[row, column] >= silent:
                own, weight = min(max(int(brightness[row, column]) // BIN_WIDTH, 0), BINS - 1), weights[row, column]
                bins[0, own] += weight * measured[row, column]
                bins[1, own] += weight
                for band in range(BANDS):
                    bands[band] += weight * _variance(powers[row, column], band)
    for band in range(BANDS):
        bands[band] /= bins[1].sum()
    _fit_curve(bins[0], bins[1], curve)


@kernel
def _fill_map(outputs: Array, powers: Array, bands: Array, factors: Array, correlation: Array) -> None:
    for row in range(correlation.shape[0]):
        for column in range(correlation.shape[1]):
            tile = powers[row, column]
            for band in range(BANDS):
                factors[band, row, column] = tile[VARIANCES + band] * tile[MARGINS + band // 3] * CAUTION / bands[band]
            correlation[row, column] = _CORRELATION_KEPT * min(
                max(outputs[row, column, CORRELATION], 0), MOST_CORRELATION
            )
