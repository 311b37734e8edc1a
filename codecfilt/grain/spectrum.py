"""The power spectrum that a plane's band variances stand for."""

import functools

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BAND_SHARES, LEVELS, PlaneNoise

SIDE = 64
#: In cycles per pixel, along either axis of a spectrum.
FREQUENCIES = np.fft.fftfreq(SIDE)
_ROUNDS = 150  # the steep spectrum of coarse grain settles slowly
_OVER_RELAXATION = 1.8  # each correction is raised to this power, which speeds up convergence
_SCALER_CUT_OFF = 0.85  # a bicubic scaler keeps half of the power at this share of the Nyquist frequency
_SCALER_ORDER = 6  # a bicubic scaler's response falls off about as steeply as that of a filter of this order


@functools.cache
def _responses() -> Array:
    """Return the share of each frequency's power that each band gets."""
    low, found = np.ones((SIDE, SIDE)), []
    for level in range(LEVELS):
        smooth = np.cos(np.pi * FREQUENCIES * 2**level) ** 2
        pairs = (smooth, 1 - smooth), (1 - smooth, smooth), (1 - smooth, 1 - smooth)
        found += [low * np.outer(*pair) for pair in pairs]
        low = low * np.outer(smooth, smooth)
    return np.array([*found, low])


def spectrum_of(noise: PlaneNoise) -> Array:
    """Return a smooth spectrum with the plane's variance in each Haar band. Its mean is the variance of a pixel."""
    bands, wanted = _responses(), noise.bands + 1e-4 * noise.sigma**2 + 1e-9
    power = np.ones((SIDE, SIDE))
    for _ in range(_ROUNDS):  # the bands overlap, so each is corrected toward its variance until they agree
        have = np.einsum("byx,yx->b", bands, power) / (SIDE**2 * BAND_SHARES)
        power *= np.einsum("b,byx->yx", wanted / have, bands) ** _OVER_RELAXATION
    return power


def magnified(power: Array, factors: tuple[float, float]) -> Array:
    """Return the spectrum after the picture has been scaled by these `factors`, down and across."""
    for axis, factor in enumerate(factors):
        if factor != 1:
            before = np.abs(FREQUENCIES) * factor
            kept = factor / (1 + (before / (_SCALER_CUT_OFF * min(factor, 1) / 2)) ** _SCALER_ORDER)
            power = power.take(np.minimum(np.rint(before * SIDE).astype(int), SIDE // 2), axis)
            power = power * np.expand_dims(kept, 1 - axis)
    return power
