"""The small network that turns features into noise. training/ makes its weights; docs/noise.md describes it.

Every layer works on one tile at a time. Tiles and frames meet only in weighted means, whose weights are learned:
that is how flat patches come to speak for textured ones, and fresh frames for repeated ones.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.noise_profile import BANDS, LEVELS
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, floats16, load16, maximum, minimum, store
from codecfilt.noise import features

WIDTH = 32  # channels that describe a tile in a frame
BEHIND = 8  # past frames in the long temporal mean
AHEAD = 2  # future frames in the long temporal mean; the short mean takes this many on each side
RADII = (1, 3)  # radii of the spatial means, in tiles

# Where each kind of output starts: the logarithm of each band's variance plus VARIANCE_FLOOR; for each level and the
# low-pass band, the logarithm of the factor on that by which the filter comes closest to the clean picture; and the
# noise's correlation with that of the frame before.
VARIANCES, MARGINS, CORRELATION = 0, BANDS, BANDS + LEVELS + 1
OUTPUTS = 16
# Variances far below this are not told apart, since removing them changes next to nothing.
VARIANCE_FLOOR = 0.15
LEAST_ATTENTION = 1e-3

_LINEAR, _RECTIFIED, _ATTENTION = range(3)
_TILES_AT_ONCE = 4  # with sixteen outputs, that fills half of AVX2's registers with sums


class Weights(NamedTuple):
    """Each layer is (inputs + 1, outputs), with the bias in its last row."""

    first: Array
    second: Array
    frame_attention: Array
    over_time: Array
    tile_attention: Array
    over_space: Array
    picture_attention: Array
    over_picture: Array
    last: Array


@functools.cache
def shipped_weights() -> Weights:
    with resources.files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as arrays:
        assert arrays["inputs"].tolist() == features.NAMES, "the weights were trained on other features"
        return Weights(*(arrays[name].astype(np.float32) for name in Weights._fields))


class Network:
    """Runs for planes of `grid` tiles. Buffers have a row for each tile, and spare ones up to a multiple of four."""

    def __init__(self, grid: tuple[int, ...], weights: Weights) -> None:
        self._grid, self._weights = grid, weights
        self._tiles = grid[0] * grid[1]
        self._rows = -(-self._tiles // _TILES_AT_ONCE) * _TILES_AT_ONCE
        self._features = self._buffer(len(weights.first) - 1)
        self._joined, self._hidden = self._buffer(4 * WIDTH), self._buffer(4 * WIDTH)
        self._sums, self._row_sums = self._buffer(2 * WIDTH), self._buffer(2 * WIDTH)

    def describe(self, features: Array) -> Array:
        """Return what one frame says of each tile: WIDTH channels, then the weight of each in a mean over frames."""
        weights, described = self._weights, self._buffer(2 * WIDTH)
        self._features[: self._tiles] = features.reshape(self._tiles, -1)
        _layer(self._features, weights.first, _RECTIFIED, self._hidden, 0)
        _layer(self._hidden, weights.second, _RECTIFIED, described, 0)
        _layer(described, weights.frame_attention, _ATTENTION, described, WIDTH)
        return described

    def estimate(self, frames: Sequence[Array], own: int) -> Array:
        """Return (rows, columns, OUTPUTS) for frame `own` among the described `frames`."""
        weights, joined, hidden = self._weights, self._joined, self._hidden
        _mean_over_time(np.array(frames), own, joined)
        _layer(joined, weights.over_time, _RECTIFIED, hidden, 0)
        _layer(hidden, weights.tile_attention, _ATTENTION, self._sums, WIDTH)
        _means_over_space(hidden, *self._grid, self._sums, self._row_sums)
        _layer(hidden, weights.over_space, _RECTIFIED, joined, 0)
        _layer(joined, weights.picture_attention, _ATTENTION, hidden, 0)
        _mean_over_picture(joined, hidden, self._tiles, weights.over_space.shape[1])
        _layer(joined, weights.over_picture, _RECTIFIED, hidden, 0)
        result = self._buffer(OUTPUTS)
        _layer(hidden, weights.last, _LINEAR, result, 0)
        return result[: self._tiles].reshape(*self._grid, OUTPUTS)

    def _buffer(self, channels: int) -> Array:
        return np.zeros((self._rows, channels), np.float32)


@step
def _activated(value: Vec, kind: int) -> Vec:
    if kind == _ATTENTION:  # as good as an exponential here, and far cheaper
        root = minimum(maximum(value * 0.25 + 1, 0), 4)
        return root * root * (root * root) + LEAST_ATTENTION
    return maximum(value, 0) if kind == _RECTIFIED else value


@kernel
def _layer(source: Array, weights: Array, kind: int, target: Array, first: int) -> None:
    """Apply a layer from the first channels of `source` to those of `target` that start at `first`."""
    inputs = len(weights) - 1
    for tile in range(0, len(source), _TILES_AT_ONCE):
        for output in range(0, weights.shape[1], 16):
            a = b = c = d = load16(weights, (inputs, output))
            for index in range(inputs):
                row, channel = load16(weights, (index, output)), np.uintp(index)
                a, b = a + row * source[tile, channel], b + row * source[tile + 1, channel]
                c, d = c + row * source[tile + 2, channel], d + row * source[tile + 3, channel]
            for offset, value in enumerate((a, b, c, d)):
                store(target, (tile + offset, first + output), _activated(value, kind))


@kernel
def _mean_over_time(frames: Array, own: int, joined: Array) -> None:
    """Store the frame's own channels, their plain mean over the near frames, and the weighted one over all."""
    start, end = max(own - AHEAD, 0), min(own + AHEAD + 1, len(frames))
    for tile in range(frames.shape[1]):
        for channel in range(0, WIDTH, 16):
            near = weighted = weights = floats16(0)
            for frame in range(len(frames)):
                value, weight = load16(frames, (frame, tile, channel)), load16(frames, (frame, tile, WIDTH + channel))
                weighted, weights = weighted + value * weight, weights + weight
                if start <= frame < end:
                    near += value
            store(joined, (tile, channel), load16(frames, (own, tile, channel)))
            store(joined, (tile, WIDTH + channel), near * (1 / (end - start)))
            store(joined, (tile, 2 * WIDTH + channel), weighted / weights)


@step
def _sum_of_run(values: Array, start: int, end: int, stride: int, channel: int) -> Vec:
    summed = floats16(0)
    for tile in range(start, end, stride):
        summed += load16(values, (tile, channel))
    return summed


@step
def _box_means(sums: Array, rows: int, columns: int, radius: int, row_sums: Array, out: Array, first: int) -> None:
    for tile in range(rows * columns):
        column = tile % columns
        start, end = tile - min(radius, column), tile + min(radius + 1, columns - column)
        for channel in range(0, 2 * WIDTH, 16):
            store(row_sums, (tile, channel), _sum_of_run(sums, start, end, 1, channel))
    for tile in range(rows * columns):
        row = tile // columns
        start, end = tile - columns * min(radius, row), tile + columns * min(radius + 1, rows - row)
        for channel in range(0, WIDTH, 16):
            weights = _sum_of_run(row_sums, start, end, columns, WIDTH + channel)
            store(out, (tile, first + channel), _sum_of_run(row_sums, start, end, columns, channel) / weights)


@kernel
def _means_over_space(values: Array, rows: int, columns: int, sums: Array, row_sums: Array) -> None:
    """Beside the WIDTH channels of `values`, put their means within each of RADII and over all tiles.

    The weights are in the upper half of the channels of `sums`.
    """
    tiles = rows * columns
    for tile in range(tiles):
        for channel in range(0, WIDTH, 16):
            store(sums, (tile, channel), load16(values, (tile, channel)) * load16(sums, (tile, WIDTH + channel)))
    for index, radius in enumerate(RADII):
        _box_means(sums, rows, columns, radius, row_sums, values, WIDTH * (index + 1))
    for channel in range(0, WIDTH, 16):
        mean = _sum_of_run(sums, 0, tiles, 1, channel) / _sum_of_run(sums, 0, tiles, 1, WIDTH + channel)
        for tile in range(tiles):
            store(values, (tile, 3 * WIDTH + channel), mean)


@kernel
def _mean_over_picture(values: Array, weights: Array, tiles: int, channels: int) -> None:
    """Beside the first `channels` of `values`, put their weighted mean over all tiles."""
    for channel in range(0, channels, 16):
        weighted = floats16(0)
        for tile in range(tiles):
            weighted += load16(values, (tile, channel)) * load16(weights, (tile, channel))
        mean = weighted / _sum_of_run(weights, 0, tiles, 1, channel)
        for tile in range(tiles):
            store(values, (tile, channels + channel), mean)
