"""FuzzyShrink (Schulte et al. 2006) with a local noise level, as in Jovanov, Pižurica et al. (2009)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.core.noise_profile import BANDS
from codecfilt.dsp.swt import LEAST_WIDTH, Transform
from codecfilt.kernels.jit import kernel, step
from codecfilt.noise.estimators import MEDIAN_OF_NORMAL
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.common import (
    LEAST_SIGMA,
    Filtered,
    at_least,
    band_index,
    band_sigma,
    each_plane,
    noise_of,
)

_WINDOW = 16  # the noise is measured in windows of this side
_WINDOW_STEP = 8  # the windows overlap by half
_RADIUS = 2  # the radius of the 5 x 5 neighbourhood
# Where the memberships rise from 0 to 1, in sigmas: "the coefficient is large", "its neighbours are large".
# The paper gives no values; these are fitted.
OWN_RAMP = (1.8, 4.5)
NEIGHBOUR_RAMP = (0.6, 2.9)


def local_sigmas(diagonal: Array) -> Array:
    """Return Donoho's estimate in each 16 x 16 window of the finest diagonal band, in steps of 8."""
    tiles = sliding_window_view(np.abs(diagonal), (_WINDOW, _WINDOW))[::_WINDOW_STEP, ::_WINDOW_STEP]
    ordered = tiles.copy().reshape(*tiles.shape[:2], -1)
    ordered.sort(axis=2)  # NumPy sorts faster than it selects
    middle = _WINDOW**2 // 2
    return (ordered[..., middle - 1] + ordered[..., middle]) / np.float32(2 * MEDIAN_OF_NORMAL)


@step
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - np.float32(ends[0])) * np.float32(1 / (ends[1] - ends[0])), np.float32(0)), np.float32(1))  # type: ignore[return-value]


@step
def _sum_magnitudes(band: Array, y: int, sums: Array) -> None:
    """Sum down each column of the neighbourhood of row y. `sums` repeats the columns at each end."""
    last, width = band.shape[0] - 1, band.shape[1]
    a, b, c = band[max(y - 2, 0)], band[max(y - 1, 0)], band[y]
    d, e, inner = band[min(y + 1, last)], band[min(y + 2, last)], sums[_RADIUS:]
    for x in range(width):
        inner[x] = abs(a[x]) + abs(b[x]) + abs(c[x]) + abs(d[x]) + abs(e[x])
    sums[0] = sums[1] = inner[0]
    inner[width] = inner[width + 1] = inner[width - 1]


@kernel
def _shrink(band: Array, per_local: Array, rows: Array, per_sigma: float, sums: Array, out: Array) -> None:
    a, b, c, d, e = sums[0:], sums[1:], sums[2:], sums[3:], sums[4:]
    for y in range(band.shape[0]):
        _sum_magnitudes(band, y, sums)
        line, local, target = band[y], per_local[rows[y]], out[y]
        for x in range(band.shape[1]):
            own, scale = abs(line[x]), local[x] * np.float32(per_sigma)
            neighbours = (a[x] + b[x] + c[x] + d[x] + e[x] - own) * np.float32(1 / 24)
            active = _ramp(neighbours * scale, NEIGHBOUR_RAMP)
            both = active * _ramp(own * scale, OWN_RAMP)
            target[x] = line[x] * (both + active - both * active)


def shrink_level(bands: Sequence[Array], sigmas: Sequence[float], local: Array, shift: int) -> list[Array]:
    """Return each coefficient times: (it is large AND its neighbours are) OR its neighbours are.

    Its sigma is its band's times the nearest window's in `local`. `shift` is where the bands start in the picture.
    """
    rows, columns = (
        np.minimum(np.maximum(np.arange(size) + shift - _WINDOW_STEP // 2, 0) // _WINDOW_STEP, count - 1)
        for size, count in zip(bands[0].shape, local.shape, strict=True)
    )
    per_local = np.take(1 / np.maximum(local, LEAST_SIGMA, dtype=np.float32), columns, axis=1)
    results, sums = [np.empty_like(band) for band in bands], np.empty(len(columns) + 2 * _RADIUS, np.float32)
    for band, sigma, out in zip(bands, sigmas, results, strict=True):
        _shrink(band, per_local, rows, 1 / sigma, sums, out)
    return results


@dataclass(frozen=True)
class FuzzyShrink:
    """Single pictures, or what a temporal filter left: wavelet shrinkage against a locally measured noise level."""

    levels: int = option(2, "levels of the undecimated sym8 transform", 1, 4)

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        transform = Transform("sym8", self.levels)
        for frame in frames:
            yield each_plane(frame, context, lambda frame, index: _filter(frame, index, transform, context.followed))


def _filter(frame: AnalysedFrame, index: int, transform: Transform, followed: bool) -> Filtered:
    noise, left = noise_of(frame, index), np.ones(BANDS)
    low, details = transform.analyse(np.pad(at_least(frame.levels(index), LEAST_WIDTH), transform.reach, "symmetric"))
    start = transform.reach - transform.offset(0)
    height, width = frame.planes[index].shape
    picture = at_least(details[0][2][start : start + height, start : start + width], _WINDOW)
    # The windows say where the noise is weaker than the shared estimate. Where they read more, it is texture.
    relative = np.minimum(local_sigmas(picture) / band_sigma(noise, 0, 2), 1)
    for level, bands in enumerate(details):
        shift = transform.offset(level) - transform.reach
        shrunk = shrink_level(bands, [band_sigma(noise, level, side) for side in range(3)], relative, shift)
        for side in range(3 if followed else 0):
            left[band_index(level, side)] = np.mean(
                np.square(shrunk[side][::4, ::4] / (np.abs(bands[side][::4, ::4]) + 1e-9))
            )
        details[level] = (shrunk[0], shrunk[1], shrunk[2])
    return transform.synthesise(low, details)[:height, :width], left
