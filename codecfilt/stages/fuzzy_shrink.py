"""FuzzyShrink (Schulte et al. 2006) with a local noise level, as in Jovanov, Pižurica et al. (2009)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.swt import Transform
from codecfilt.frame import Array, Frame
from codecfilt.noise.estimators import MEDIAN_OF_NORMAL
from codecfilt.noise.profile import BANDS
from codecfilt.stages.base import Context, option
from codecfilt.stages.common import LEAST_SIGMA, Filtered, band_index, band_sigma, each_plane, noise_of

_WINDOW, _WINDOW_STEP = 16, 8
_RADIUS = 2  # of the 5 x 5 neighbourhood
# Where the memberships rise from 0 to 1, in sigmas: "the coefficient is large", "its neighbours are large".
# The paper gives no values; these are fitted.
OWN_RAMP = (1.0, 2.0)
NEIGHBOUR_RAMP = (0.8, 2.4)


def local_sigmas(diagonal: Array) -> Array:
    """Donoho's estimate in each 16 x 16 window of the finest diagonal band, in steps of 8."""
    tiles = sliding_window_view(np.abs(diagonal), (_WINDOW, _WINDOW))[::_WINDOW_STEP, ::_WINDOW_STEP]
    ordered = np.sort(tiles.reshape(*tiles.shape[:2], -1), axis=2)  # NumPy sorts faster than it selects
    middle = _WINDOW**2 // 2
    return (ordered[..., middle - 1] + ordered[..., middle]) / np.float32(2 * MEDIAN_OF_NORMAL)


@step
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - np.float32(ends[0])) * np.float32(1 / (ends[1] - ends[0])), np.float32(0)), np.float32(1))  # type: ignore[return-value]


@kernel
def _shrink(
    band: Array,
    per_sigma: Array,
    rows: Array,
    own_ramp: tuple[float, float],
    near_ramp: tuple[float, float],
    sums: Array,
    out: Array,
) -> None:
    height, width = band.shape
    for y in range(height):
        columns = sums[_RADIUS : _RADIUS + width]
        columns[:] = 0
        for near in range(y - _RADIUS, y + _RADIUS + 1):
            line = band[min(max(near, 0), height - 1)]
            for x in range(width):
                columns[x] += abs(line[x])
        sums[:_RADIUS], sums[_RADIUS + width :] = columns[0], columns[width - 1]
        a, b, c, d, e = sums[0:], sums[1:], sums[2:], sums[3:], sums[4:]
        line, scale, target = band[y], per_sigma[rows[y]], out[y]
        for x in range(width):
            neighbours = (a[x] + b[x] + c[x] + d[x] + e[x] - abs(line[x])) * np.float32(1 / 24)
            active = _ramp(neighbours * scale[x], near_ramp)
            both = active * _ramp(abs(line[x]) * scale[x], own_ramp)
            target[x] = line[x] * (both + active - both * active)


def shrink_band(band: Array, sigmas: Array, shift: int) -> Array:
    """Each coefficient times: (it is large AND its neighbours are) OR its neighbours are.

    It takes its sigma from the nearest window. `shift` is where the band starts within the finest one.
    """
    rows, columns = (
        np.clip((np.arange(size) + shift - _WINDOW_STEP // 2) // _WINDOW_STEP, 0, count - 1)
        for size, count in zip(band.shape, sigmas.shape, strict=True)
    )
    out, per_sigma = np.empty_like(band), np.ascontiguousarray(1 / sigmas[:, columns], np.float32)
    _shrink(band, per_sigma, rows, OWN_RAMP, NEIGHBOUR_RAMP, np.empty(band.shape[1] + 2 * _RADIUS, np.float32), out)
    return out


@dataclass(frozen=True)
class FuzzyShrink:
    """Single pictures, or what a temporal filter left: wavelet shrinkage against a locally measured noise level."""

    levels: int = option(2, "levels of the undecimated sym8 transform", 1, 4)

    def run(self, frames: Iterator[Frame], context: Context) -> Iterator[Frame]:
        transform = Transform("sym8", self.levels)
        for frame in frames:
            yield each_plane(frame, context, lambda frame, index: _filter(frame, index, transform, context.followed))


def _filter(frame: Frame, index: int, transform: Transform, followed: bool) -> Filtered:
    noise, left = noise_of(frame, index), np.ones(BANDS)
    low, details = transform.analyse(np.pad(frame.levels(index), transform.reach, "symmetric"))
    # The windows say where the noise is weaker than the shared estimate. Where they read more, it is texture.
    relative = np.minimum(local_sigmas(details[0][2]) / band_sigma(noise, 0, 2), 1)
    for level, bands in enumerate(details):
        shift = transform.offset(level) - transform.offset(0)
        shrunk = [
            shrink_band(band, np.maximum(relative * band_sigma(noise, level, side), LEAST_SIGMA), shift)
            for side, band in enumerate(bands)
        ]
        for side in range(3 if followed else 0):
            left[band_index(level, side)] = np.mean(
                np.square(shrunk[side][::4, ::4] / (np.abs(bands[side][::4, ::4]) + 1e-9))
            )
        details[level] = (shrunk[0], shrunk[1], shrunk[2])
    return transform.synthesise(low, details), left
