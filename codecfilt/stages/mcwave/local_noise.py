"""A plane's noise, spread over the cells of its canvas."""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BAND_SHARES, BANDS, NoiseMap, PlaneNoise
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import load8, store

CELL_MARGIN = MARGIN // CELL
# Rows of the spread-out map for each row of tiles. Steps of half a tile are too fine to show, and a row for each row of
# cells would not fit the cache.
_ROWS_PER_TILE = 2
_LEAST_VARIANCE = 1e-9  # keeps the weights of a plane without noise finite


class LocalNoise(NamedTuple):
    #: (layers, rows, cells across a canvas): the plane's mean noise variance divided by the local one. There is a layer
    #: for each detail band and a last one for the low-pass band, or a single layer for all bands.
    scales: Array
    #: The row of `scales` for each row of cells.
    rows: Array


class _Interpolation(NamedTuple):
    """Holds for each place along one axis the tiles on its two sides, and the weight of the second."""

    before: Array
    after: Array
    weight: Array

    @classmethod
    def at(cls, fractions: Array, tiles: int) -> "_Interpolation":
        """`fractions` run from 0 to 1 over the picture."""
        places = np.clip(fractions * tiles - 0.5, 0, tiles - 1)
        before = places.astype(np.uintp)
        return cls(before, np.minimum(before + 1, tiles - 1), (places - before).astype(np.float32))


class Spreader:
    """Spreads one plane's noise over its cells, into `noise`.

    The plane is filtered with `levels` wavelet levels in time, and `spatial_levels` in space.
    """

    def __init__(self, size: tuple[int, ...], subsampling: tuple[int, int], levels: int, spatial_levels: int) -> None:
        self._size, self._subsampling = size, subsampling
        self._details, self._low_pass = 3 * max(levels, spatial_levels), slice(3 * levels, BANDS)
        self._spread: PlaneNoise | None = None
        self._brightness: Array | None = None
        self._correlation_of: NoiseMap | None = None
        self._correlation: Array
        self._table: Array
        self._by_brightness = False
        self._lay_out(None)

    def spread(self, noise: PlaneNoise, brightness: Array) -> None:
        """Update `self.noise` from the noise's map, or if it has none, from its curve at each cell's `brightness`."""
        if noise is self._spread and (not self._by_brightness or brightness is self._brightness):
            return
        is_new, self._spread, self._brightness = noise is not self._spread, noise, brightness
        grid = None if noise.map is None else noise.map.correlation.shape
        if grid != self._grid:
            self._lay_out(grid)
        if noise.map is None:
            if is_new:
                self._table, self._by_brightness = 1 / noise.curve_table(), bool(np.ptp(noise.curve))
            cell_rows = -(-self._size[0] // CELL)
            map_brightness(brightness, *self._subsampling, cell_rows, self._table, self.noise.scales[0])
            return
        self._by_brightness = False
        parts = (noise.bands[self._low_pass] + _LEAST_VARIANCE) * BAND_SHARES[self._low_pass]
        layers = np.empty((self._details + 1, *noise.map.correlation.shape), np.float32)
        layers[:-1] = noise.map.factors[: self._details]
        layers[-1] = np.einsum("b,byx->yx", parts / parts.sum(), noise.map.factors[self._low_pass])
        _enlarge(layers, self._down, self._across, True, self._lines, self.noise.scales)

    def correlation(self, noise: PlaneNoise) -> Array:
        """Return each cell's temporal correlation of `noise`, in the shape of one layer of `LocalNoise.scales`."""
        if noise.map is self._correlation_of:
            return self._correlation[0]
        self._correlation_of = noise.map
        if noise.map is not None and noise.map.correlation.shape == self._grid:
            layers = noise.map.correlation[None]
            _enlarge(layers, self._down, self._across, False, self._lines, self._correlation)
        elif self._grid:
            self._correlation = canvas.aligned_zeros(self._correlation.shape, np.float32)
        return self._correlation[0]

    def _lay_out(self, grid: tuple[int, ...] | None) -> None:
        self._grid = grid
        height, width = (side // CELL for side in canvas.canvas_shape(*self._size))
        down, across = (
            (np.arange(cells) - CELL_MARGIN + 0.5) * CELL / side
            for cells, side in zip((height, width), self._size, strict=True)
        )
        layers, rows = 1, np.arange(height)
        if grid:
            layers, height = self._details + 1, _ROWS_PER_TILE * grid[0]
            rows = np.clip(down * height, 0, height - 1).astype(rows.dtype)
            self._down = _Interpolation.at((np.arange(height) + 0.5) / height, grid[0])
            self._across = _Interpolation.at(across, grid[1])
            self._lines = np.empty((grid[0], width), np.float32)
        self.noise = LocalNoise(canvas.aligned_zeros((layers, height, width), np.float32), rows)
        self._correlation_of = None
        self._correlation = canvas.aligned_zeros((1, height, width), np.float32)


@step
def _stretch_row(tiles: Array, across: _Interpolation, line: Array) -> None:
    for x in range(line.size):
        left, right = tiles[across.before[x]], tiles[across.after[x]]
        line[x] = left + (right - left) * across.weight[x]


@kernel
def _enlarge(
    layers: Array, down: _Interpolation, across: _Interpolation, invert: bool, lines: Array, out: Array
) -> None:
    """Interpolate bilinearly from tiles to cells; with `invert`, take one over that."""
    for layer in range(len(layers)):
        for row in range(len(lines)):
            _stretch_row(layers[layer, row], across, lines[row])
        for y in range(out.shape[1]):
            before, after, weight = down.before[y], down.after[y], down.weight[y]
            for x in range(0, out.shape[2], 8):
                upper = load8(lines, (before, x))
                value = upper + (load8(lines, (after, x)) - upper) * weight
                store(out, (layer, y, x), 1 / value if invert else value)


@kernel
def map_brightness(brightness: Array, down: int, across: int, cell_rows: int, table: Array, out: Array) -> None:
    """Set each cell of `out` to the entry of `table` for the luma there. `down` and `across` are the chroma shifts."""
    columns = min(-(-brightness.shape[1] >> across), out.shape[1] - 2 * CELL_MARGIN)
    for y in range(cell_rows):
        source, target = brightness[min(y << down, brightness.shape[0] - 1)], out[CELL_MARGIN + y]
        for x in range(columns):
            target[np.uintp(CELL_MARGIN + x)] = table[source[np.uintp(x << across)]]
        for x in range(CELL_MARGIN):
            target[x] = target[CELL_MARGIN]
        for x in range(CELL_MARGIN + columns, target.size):
            target[x] = target[CELL_MARGIN + columns - 1]
