"""The decoder's vectors as seeds for block matching."""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.kernels.jit import kernel
from codecfilt.motion.search import NO_VECTOR

# FFmpeg does not say how many frames away a vector points, so it is tried at each of these distances.
# Encoders seldom put more than three B-frames in a row.
DISTANCES = (1, 2, 3, 4)


class _Exported(NamedTuple):
    """Holds columns of FFmpeg's table, under its names."""

    dst_y: Array
    dst_x: Array
    motion_y: Array
    motion_x: Array
    motion_scale: Array
    #: Above zero for a vector to the future.
    source: Array


def import_vectors(exported: Array, grid: tuple[int, int]) -> Array:
    """Return a field in sixteenths of a pixel, pointing to the past, with NO_VECTOR where the codec gave none."""
    field = np.full((*grid, 2), NO_VECTOR, np.int16)
    _place(_Exported(*(exported[name].astype(np.int32) for name in _Exported._fields)), field)
    return field


@kernel
def _place(exported: _Exported, field: Array) -> None:
    # The second round overwrites the first, since a vector to the past is better than a mirrored one to the future.
    for sign in (-1, 1):
        for index in range(exported.source.size):
            row, column, scale = (
                exported.dst_y[index] // BLOCK,
                exported.dst_x[index] // BLOCK,
                exported.motion_scale[index],
            )
            inside = 0 <= row < field.shape[0] and 0 <= column < field.shape[1]
            if inside and scale > 0 and (exported.source[index] > 0) == (sign < 0):
                field[row, column, 0] = min(max(exported.motion_y[index] * sign * SUBPEL / scale, -32767), 32767)
                field[row, column, 1] = min(max(exported.motion_x[index] * sign * SUBPEL / scale, -32767), 32767)


def seeds_from(imported: Array, level: int) -> Array:
    """Return whole-pixel fields for one frame's distance, one for each distance that `imported` may span."""
    imported = np.ascontiguousarray(imported[:: 1 << level, :: 1 << level])
    seeds = np.empty((len(DISTANCES), *imported.shape), np.int16)
    _divide(imported.reshape(-1), SUBPEL << level, seeds.reshape(len(DISTANCES), -1))
    return seeds


@kernel
def _divide(imported: Array, unit: int, seeds: Array) -> None:
    for which, distance in enumerate(DISTANCES):
        span = np.float32(unit * distance)
        for index in range(imported.size):
            seeds[which, index] = NO_VECTOR if imported[index] == NO_VECTOR else np.rint(imported[index] / span)


@kernel
def share_taken(seeds: Array, matches: Array) -> float:
    """Return the share of blocks that ended within a pixel of one of their seeds."""
    taken = 0
    for row in range(matches.shape[0]):
        for column in range(matches.shape[1]):
            for seed in range(len(seeds)):
                down, right = (
                    seeds[seed, row, column, 0] - matches[row, column, 0],
                    seeds[seed, row, column, 1] - matches[row, column, 1],
                )
                if abs(down) <= 1 and abs(right) <= 1:
                    taken += 1
                    break
    return taken / (matches.shape[0] * matches.shape[1])
