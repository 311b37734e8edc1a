"""The undecimated wavelet transform (à trous) with any orthogonal filter bank, on float32 planes.

Filters are applied only where they fit, so each level's bands are smaller than its input, and the inverse
shrinks them by as much again: pad a plane by `reach` on every side to get it back whole.
"""

import numpy as np
import pywt

from codecfilt.dsp.jit import kernel
from codecfilt.dsp.simd import floats8, join, load16, store
from codecfilt.frame import Array

Details = tuple[Array, Array, Array]  # across, down, diagonal
_LANES = 16


class Transform:
    def __init__(self, wavelet: str, levels: int) -> None:
        bank = pywt.Wavelet(wavelet)
        self._low, self._high = (np.array(taps, np.float32) for taps in (bank.dec_lo, bank.dec_hi))
        self.levels = levels
        self.reach = (len(self._low) - 1) * (2**levels - 1)

    def offset(self, level: int) -> int:
        """How far the centre of a coefficient at `level` lies from its index, in samples of the padded plane."""
        return (len(self._low) - 1) * (2 ** (level + 1) - 1) // 2

    def analyse(self, plane: Array) -> tuple[Array, list[Details]]:
        """The last low-pass band, and the details from the finest level up. White noise keeps its sigma in each."""
        details = []
        for level in range(self.levels):
            step = 1 << level
            smooth, rough = (_filtered(plane, taps, step, 0) for taps in (self._low, self._high))
            details.append(
                (
                    _filtered(smooth, self._high, 0, step),
                    _filtered(rough, self._low, 0, step),
                    _filtered(rough, self._high, 0, step),
                )
            )
            plane = _filtered(smooth, self._low, 0, step)
        return plane, details

    def synthesise(self, plane: Array, details: list[Details]) -> Array:
        low, high = (np.ascontiguousarray(taps[::-1]) / 2 for taps in (self._low, self._high))
        for level in reversed(range(self.levels)):
            step = 1 << level
            # Coarser levels have shrunk `plane` evenly on all sides.
            cut = (details[level][0].shape[0] - plane.shape[0]) // 2
            across, down, diagonal = (
                band[cut : band.shape[0] - cut, cut : band.shape[1] - cut] for band in details[level]
            )
            smooth = _filtered(plane, low, 0, step) + _filtered(across, high, 0, step)
            rough = _filtered(down, low, 0, step) + _filtered(diagonal, high, 0, step)
            plane = _filtered(smooth, low, step, 0) + _filtered(rough, high, step, 0)
        return plane


def _filtered(plane: Array, taps: Array, down: int, across: int) -> Array:
    span = len(taps) - 1
    out = np.empty((plane.shape[0] - span * down, plane.shape[1] - span * across), np.float32)
    _correlate(np.ascontiguousarray(plane), taps, down, across, out)
    return out


@kernel
def _correlate(plane: Array, taps: Array, down: int, across: int, out: Array) -> None:
    height, width = out.shape
    for y in range(height):
        for start in range(0, width if width >= 2 * _LANES else 0, 2 * _LANES):
            x = min(start, width - 2 * _LANES)
            left = right = join(floats8(0), floats8(0))  # two sums, so that neither waits for the adder
            for tap in range(taps.size):
                left += load16(plane, (y + tap * down, x + tap * across)) * taps[tap]
                right += load16(plane, (y + tap * down, x + _LANES + tap * across)) * taps[tap]
            store(out, (y, x), left)
            store(out, (y, x + _LANES), right)
        for x in range(width if width < 2 * _LANES else 0):
            out[y, x] = 0
            for tap in range(taps.size):
                out[y, x] += plane[y + tap * down, x + tap * across] * taps[tap]
