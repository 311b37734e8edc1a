"""The undecimated wavelet transform (à trous) with any orthogonal filter bank, on float32 planes.

Filters are applied only where they fit, so each level's bands are smaller than its input, and the inverse
shrinks them by as much again: pad a plane by `reach` on every side to get it back whole.
"""

import numpy as np
import pywt

from codecfilt.core.arrays import Array
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, floats16, join, load16, store

Details = tuple[Array, Array, Array]  # the horizontal, vertical and diagonal detail bands
LEAST_WIDTH = 32  # The least width of a plane before padding, since kernels work in runs of this many pixels.


class Transform:
    def __init__(self, wavelet: str, levels: int) -> None:
        bank = pywt.Wavelet(wavelet)
        self._analysis = np.array([bank.dec_lo, bank.dec_hi], np.float32)
        self._synthesis = np.ascontiguousarray(self._analysis[:, ::-1]) / 2
        self.levels = levels
        self.reach = (self._analysis.shape[1] - 1) * (2**levels - 1)

    def offset(self, level: int) -> int:
        """Return how far the centre of a coefficient at `level` lies from its index, in pixels of the padded plane."""
        return (self._analysis.shape[1] - 1) * (2 ** (level + 1) - 1) // 2

    def analyse(self, plane: Array) -> tuple[Array, list[Details]]:
        """Return the last low-pass band, and the details from the finest level up.

        White noise keeps its sigma in each.
        """
        details = []
        for level in range(self.levels):
            smooth, rough = self._split(plane, 1 << level, 0)
            plane, across = self._split(smooth, 0, 1 << level)
            details.append((across, *self._split(rough, 0, 1 << level)))
        return plane, details

    def synthesise(self, plane: Array, details: list[Details]) -> Array:
        for level in reversed(range(self.levels)):
            across, down, diagonal = details[level]
            size, gap = plane.shape, 1 << level
            smooth, rough = self._merge(plane, across, size, 0, gap), self._merge(down, diagonal, size, 0, gap)
            plane = self._merge(smooth, rough, smooth.shape, gap, 0)
        return plane

    def _output(self, size: tuple[int, ...], down: int, across: int) -> Array:
        span = self._analysis.shape[1] - 1
        return np.empty((size[0] - span * down, size[1] - span * across), np.float32)

    def _split(self, plane: Array, down: int, across: int) -> tuple[Array, Array]:
        low, high = self._output(plane.shape, down, across), self._output(plane.shape, down, across)
        _split(plane, self._analysis, down, across, low, high)
        return low, high

    def _merge(self, low: Array, high: Array, size: tuple[int, ...], down: int, across: int) -> Array:
        """Merge each band's middle of this `size`: coarser levels have shrunk the picture evenly."""
        out = self._output(size, down, across)
        _merge(low, (len(low) - size[0]) // 2, high, (len(high) - size[0]) // 2, self._synthesis, down, across, out)
        return out


@step
def _run(plane: Array, y: int, x: int) -> Vec:
    return join(load16(plane, (y, x)), load16(plane, (y, x + 16)))


@kernel
def _split(plane: Array, taps: Array, down: int, across: int, low: Array, high: Array) -> None:
    for y in range(low.shape[0]):
        for start in range(0, low.shape[1], LEAST_WIDTH):
            x = min(start, low.shape[1] - LEAST_WIDTH)  # the last run overlaps the one before
            smooth = rough = join(floats16(0), floats16(0))
            for tap in range(taps.shape[1]):
                samples = _run(plane, y + tap * down, x + tap * across)
                smooth, rough = smooth + samples * taps[0, tap], rough + samples * taps[1, tap]
            store(low, (y, x), smooth)
            store(high, (y, x), rough)


@kernel
def _merge(
    low: Array, low_rim: int, high: Array, high_rim: int, taps: Array, down: int, across: int, out: Array
) -> None:
    for y in range(out.shape[0]):
        for start in range(0, out.shape[1], LEAST_WIDTH):
            x = min(start, out.shape[1] - LEAST_WIDTH)
            smooth = rough = join(floats16(0), floats16(0))
            for tap in range(taps.shape[1]):
                v, u = y + tap * down, x + tap * across
                smooth += _run(low, v + low_rim, u + low_rim) * taps[0, tap]
                rough += _run(high, v + high_rim, u + high_rim) * taps[1, tap]
            store(out, (y, x), smooth + rough)
