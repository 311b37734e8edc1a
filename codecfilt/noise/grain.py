"""A noise profile as AV1 film grain."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BAND_SHARES, BIN_CENTRES, LEVELS, NoiseProfile, PlaneNoise
from codecfilt.noise.colour import as_ycbcr

_LAG = 3
_COEFFICIENT_SHIFT = 7
_EXCITATION_SIGMA = 32.0  # of AV1's Gaussian sequence at 8 bits
_SPECTRUM_SIDE = 64
_SVT_LEVELS_PER_SIGMA = 8  # on noisy frames, it makes grain of sigma one for about this many levels
_FOREVER = (1 << 63) - 1


def _spectrum(noise: PlaneNoise) -> Array:
    """A smooth power spectrum that has the profile's variance in each Haar band."""
    frequencies = 2 * np.pi * np.fft.fftfreq(_SPECTRUM_SIDE)
    low, responses = np.ones((_SPECTRUM_SIDE, _SPECTRUM_SIDE)), []
    for level in range(LEVELS):
        smooth = np.cos(frequencies * 2**level / 2) ** 2
        responses += [
            low * np.outer(*pair) for pair in ((smooth, 1 - smooth), (1 - smooth, smooth), (1 - smooth, 1 - smooth))
        ]
        low = low * np.outer(smooth, smooth)
    bands, wanted = np.array([*responses, low]), noise.bands + 1e-3 * noise.sigma**2 + 1e-9
    power = np.ones_like(low)
    for _ in range(30):  # the bands overlap, so correct each toward its variance until they agree
        have = (bands * power).mean(axis=(1, 2)) / BAND_SHARES
        power *= np.tensordot(wanted / have, bands, 1)
    return power


def _autoregression(noise: PlaneNoise) -> tuple[Array, float]:
    """AV1's causal filter for this noise, in fixed point, and the factor by which it multiplies sigma."""
    offsets = np.array([(y, x) for y in range(-_LAG, 1) for x in range(-_LAG, _LAG + 1) if (y, x) < (0, 0)])
    correlation = np.fft.ifft2(_spectrum(noise)).real
    between = offsets[:, None] - offsets
    solved = np.linalg.solve(correlation[between[..., 0], between[..., 1]], correlation[offsets[:, 0], offsets[:, 1]])
    fixed = np.clip(np.rint(solved * (1 << _COEFFICIENT_SHIFT)), -128, 127).astype(int)
    taps = np.zeros_like(correlation)
    taps[offsets[:, 0], offsets[:, 1]] = fixed / (1 << _COEFFICIENT_SHIFT)
    return fixed, float(np.sqrt(np.mean(1 / np.abs(1 - np.fft.fft2(taps)) ** 2)))


def svt_grain_level(profile: NoiseProfile) -> int:
    """SVT-AV1 fits its grain to what its own denoiser, at this level, can still take out of the frames."""
    return min(max(round(_SVT_LEVELS_PER_SIGMA * as_ycbcr(profile).y.sigma), 1), 50)


def grain_table(profile: NoiseProfile) -> str:
    """The text that aomenc's --film-grain-table and SvtAv1EncApp's --fgs-table read: one entry for the whole clip."""
    profile = as_ycbcr(profile)
    filters = [_autoregression(plane) for plane in profile.planes]
    gains = [
        plane.sigma * np.sqrt(plane.curve) / (_EXCITATION_SIGMA * gain)
        for plane, (_, gain) in zip(profile.planes, filters, strict=True)
    ]
    shift = next((shift for shift in (11, 10, 9) if np.max(gains) * (1 << shift) <= 255), 8)
    # Chroma's scaling is looked up by luma alone: multiplier 0 for itself and 1 for luma, in AV1's offset form.
    lines = [
        "filmgrn1",
        f"E 0 {_FOREVER} 1 7391 1",
        f"\tp {_LAG} {_COEFFICIENT_SHIFT} 0 {shift} 0 1 128 192 256 128 192 256",
    ]
    for index, name in enumerate(("sY", "sCb", "sCr")):
        points = zip(BIN_CENTRES, gains[index], strict=True) if index < len(gains) else ()
        pairs = [f"{luma:.0f} {min(round(gain * (1 << shift)), 255)}" for luma, gain in points]
        lines.append(f"\t{name} {len(pairs)} {' '.join(pairs)}".rstrip())
    for index, name in enumerate(("cY", "cCb", "cCr")):
        coefficients = filters[index][0] if index < len(filters) else 0 * filters[0][0]
        lines.append(
            f"\t{name} {' '.join(map(str, [*coefficients, *([0] if index else [])]))}"
        )  # chroma has a tap on luma
    return "\n".join(lines) + "\n"
