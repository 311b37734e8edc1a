"""Noise as H.274's film grain: white up to a cut-off frequency each way, with a scale for each range of brightness."""

import functools
from collections.abc import Sequence
from importlib import resources

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BIN_WIDTH
from codecfilt.grain.av1 import FROM_BLACK, PlaneGrain
from codecfilt.grain.spectrum import FREQUENCIES
from codecfilt.media.bitstream.film_grain import H274Grain, Interval

CUT_OFFS = range(2, 15)
#: Cycles per pixel: where the octaves meet in which grain is compared.
_OCTAVES = (1 / 16, 1 / 8, 1 / 4)
# An octave's error is taken against its own sigma and this share of the whole's, so that an empty one counts little.
_FAINT = 0.12
_LOG2_SCALE_FACTORS = range(7, 1, -1)  # the values of log2_scale_factor that the standard allows, from the finest down
_SCALE_BITS = 6  # decoders shift by this many bits in addition to log2_scale_factor


def signature(power: Array) -> Array:
    """Return the sigma in each octave, then in the frequencies that are higher across than down, and in the others."""
    down, across = np.abs(FREQUENCIES)[:, None], np.abs(FREQUENCIES)
    octaves = np.bincount(np.digitize(np.hypot(down, across), _OCTAVES).ravel(), power.ravel())
    return np.sqrt(np.array([*octaves, power[across > down].sum(), power[across < down].sum()]) / power.size)


@functools.cache
def _patterns() -> Array:
    """Return for each pair of cut-offs the sigma of the pattern that decoders scale, and its `signature`.

    training/grain_patterns.py measures them.
    """
    with (resources.files(__package__) / "h274_patterns.npy").open("rb") as file:
        return np.load(file)  # type: ignore[no-any-return]


def _nearest(power: Array, step: int) -> tuple[int, int, float]:
    """Return the cut-offs among every `step`th whose pattern is most like `power`, and that pattern's sigma."""
    patterns, wanted = _patterns()[::step, ::step], signature(power / power.mean())
    errors = ((patterns[..., 1:] / patterns[..., :1] - wanted) / (wanted + _FAINT)) ** 2
    across, down = np.unravel_index(errors.sum(axis=-1).argmin(), patterns.shape[:2])
    return CUT_OFFS[step * across], CUT_OFFS[step * down], float(patterns[across, down, 0])


def h274_grain(planes: Sequence[PlaneGrain | None], black: int) -> H274Grain:
    """Return the model for 4:2:0, where decoders halve chroma's scale and double its cut-offs."""
    bounds = np.array([black + sum(FROM_BLACK) // 2, *range(BIN_WIDTH, 257, BIN_WIDTH)])
    found: list[list[tuple[int, int, float, int, int]]] = []
    for index, plane in enumerate(planes):
        if plane is None:
            found.append([])
        elif index:
            across, down, sigma = _nearest(plane.power, 2)
            found.append([(0, 255, 2 * plane.power.mean() ** 0.5 / sigma, across // 2, down // 2)])
        else:
            across, down, sigma = _nearest(plane.power, 1)
            ranges = zip(
                bounds.tolist(), bounds[1:].tolist(), plane.sigmas((bounds[:-1] + bounds[1:]) / 2), strict=False
            )
            found.append([(low, high - 1, wanted / sigma, across, down) for low, high, wanted in ranges])
    greatest = max(row[2] for rows in found for row in rows)
    log2 = next((each for each in _LOG2_SCALE_FACTORS if greatest * (1 << each + _SCALE_BITS) <= 255), 2)
    intervals = (
        tuple(
            Interval(low, high, (min(round(scale * (1 << log2 + _SCALE_BITS)), 255), across, down))
            for low, high, scale, across, down in rows
        )
        for rows in found
    )
    return H274Grain(tuple(intervals), log2)
