"""Noise as AV1's film grain, and the tables of it that other encoders read."""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BIN_CENTRES
from codecfilt.media.bitstream.av1 import BY_LUMA
from codecfilt.media.bitstream.film_grain import Av1Grain, Av1Plane

_MOST_LAG = 3
_EXCITATION_SIGMA = 32.0  # the sigma of AV1's Gaussian sequence at 8 bits
# The filtered sequence is clipped at 127, so coarse grain starts from a weaker one, to stay under this sigma.
_MOST_FILTERED_SIGMA = 42
# This share of a spectrum's mean is added at every frequency. Without it, the autoregressive filter of very coarse
# grain would be nearly unstable.
_FLOOR = 0.0008
#: Grain sets in between these levels above black. Bars get none.
FROM_BLACK = (2, 10)
_NO_GRAIN = Av1Grain((Av1Plane((), ()),) * 3, 0, 6, 0, 8)
_TICKS = 10_000_000  # a grain table's ticks per second
_FOREVER = (1 << 63) - 1  # the end time of a grain table's last entry
_TABLE_SEED = 7391  # any seed serves, since encoders vary it from frame to frame


class PlaneGrain(NamedTuple):
    power: Array
    #: The factor on its variance at each of BIN_CENTRES.
    curve: Array

    def sigmas(self, luma: Array) -> Array:
        return np.sqrt(self.power.mean() * np.interp(luma, BIN_CENTRES, self.curve))  # type: ignore[no-any-return]


def _offsets(lag: int) -> Array:
    return np.array([(y, x) for y in range(-lag, 1) for x in range(-lag, lag + 1) if (y, x) < (0, 0)], int).reshape(
        -1, 2
    )


def _autoregression(power: Array) -> Array:
    """Return the causal filter that turns white noise into noise with this spectrum."""
    offsets, correlation = _offsets(_MOST_LAG), np.fft.ifft2(power + _FLOOR * power.mean()).real
    between = offsets[:, None] - offsets
    return np.linalg.solve(correlation[between[..., 0], between[..., 1]], correlation[offsets[:, 0], offsets[:, 1]])


def _gain(coefficients: Array, lag: int, shape: tuple[int, ...]) -> float:
    """Return the factor by which a filter multiplies the sigma of white noise."""
    taps = np.zeros(shape)
    taps[tuple(_offsets(lag).T)] = coefficients
    return float(np.sqrt(np.mean(1 / np.abs(1 - np.fft.fft2(taps)) ** 2)))


def av1_grain(planes: Sequence[PlaneGrain | None], black: int) -> Av1Grain:
    """Luma has grain. AV1 wants it in both chroma planes or in neither."""
    present = [plane for plane in planes if plane is not None]
    filters = np.array([_autoregression(plane.power) for plane in present])
    shift = next((shift for shift in (9, 8, 7) if np.abs(filters).max() * (1 << shift) < 127), 6)
    fixed, reach = (
        np.clip(np.rint(filters * (1 << shift)), -128, 127).astype(int),
        np.abs(_offsets(_MOST_LAG)).max(axis=1),
    )
    lag = int(reach[np.abs(filters).max(axis=0) > 0.01].max(initial=0))
    fixed = fixed[:, reach <= lag]
    for each in fixed if lag else ():  # rounding can lift the sum to one, and such a filter never settles
        each[each.argmax()] -= max(each.sum() - ((1 << shift) - 1), 0)
    gains = np.array([_gain(each / (1 << shift), lag, present[0].power.shape) for each in fixed])
    weaker = int(np.clip(np.ceil(np.log2(_EXCITATION_SIGMA * gains.max() / _MOST_FILTERED_SIGMA)), 0, 3))
    luma = np.array([*np.add(black, FROM_BLACK), *BIN_CENTRES[black + FROM_BLACK[1] + 4 < BIN_CENTRES]], int)
    scalings = np.array([plane.sigmas(luma) for plane in present]) / (
        gains[:, None] * _EXCITATION_SIGMA / (1 << weaker)
    )
    scalings[:, 0] = 0
    scaling = next((bits for bits in (11, 10, 9) if scalings.max() * (1 << bits) <= 255), 8)
    values = np.minimum(np.rint(scalings * (1 << scaling)), 255).astype(int)
    found = [
        Av1Plane(tuple(zip(luma.tolist(), row, strict=True)), tuple(coefficients))
        for row, coefficients in zip(values.tolist(), fixed.tolist(), strict=True)
    ]
    y, u, v = found + [Av1Plane((), (0,) * fixed.shape[1])] * (3 - len(found))
    return Av1Grain((y, u, v), lag, shift, weaker, scaling)


def table_entry(grain: Av1Grain | None) -> str:
    """Return all of an entry but its times."""
    applied, grain = int(grain is not None), grain or _NO_GRAIN
    shifts = grain.ar_coeff_lag, grain.ar_coeff_shift, grain.grain_scale_shift, grain.grain_scaling
    lines: list[tuple[object, ...]] = [("p", *shifts, 0, 1, *BY_LUMA, *BY_LUMA)]
    for name, plane in zip(("Y", "Cb", "Cr"), grain.planes, strict=True):
        lines.append((f"s{name}", len(plane.points), *(number for point in plane.points for number in point)))
    for name, plane in zip(("Y", "Cb", "Cr"), grain.planes, strict=True):
        lines.append((f"c{name}", *plane.ar_coeffs, *([] if name == "Y" else [0])))  # chroma has a tap on luma
    return f"{applied} {_TABLE_SEED} 1\n" + "".join(f"\t{' '.join(map(str, line))}\n" for line in lines)


def grain_table(entries: Sequence[tuple[float, str]], duration: float | Fraction) -> str:
    """Return what aomenc's --film-grain-table and SvtAv1EncApp's --fgs-table read. All times are in seconds.

    SvtAv1EncApp applies the first entry to the whole video. So unless that is the typical one already, the table opens
    with a copy of the typical one that lasts no time, and which aomenc therefore never applies.
    """
    times, texts = [seconds - entries[0][0] for seconds, _ in entries], [text for _, text in entries]
    starts = [0, *(round(seconds * _TICKS) - _TICKS // 1000 for seconds in times[1:]), _FOREVER]
    typical = _typical_entry(texts, np.diff([*times, max(float(duration), times[-1])]))
    lines = [f"E {starts[n]} {starts[n + 1]} {text}" for n, text in enumerate(texts)]
    return "".join(["filmgrn1\n", *([] if typical == texts[0] else [f"E 0 0 {typical}"]), *lines])


def _typical_entry(texts: list[str], durations: Array) -> str:
    """Return the entry with grain that lasts longest; or the one without, if most of the video has none."""
    seconds: defaultdict[str, float] = defaultdict(float)
    for text, duration in zip(texts, durations, strict=True):
        seconds[text] += duration
    clean = table_entry(None)
    if seconds.pop(clean, 0) > sum(seconds.values()) or not seconds:
        return clean
    return max(seconds, key=seconds.__getitem__)
