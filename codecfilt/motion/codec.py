"""The decoder's vectors as seeds for block matching."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.motion.search import NO_VECTOR

# FFmpeg does not say how many frames away a vector points, so it is tried at each of these distances.
# Encoders seldom put more than three B-frames in a row.
DISTANCES = (1, 2, 3, 4)


def import_vectors(exported: Array, grid: tuple[int, int]) -> Array:
    """A field in sixteenths of a sample, pointing to the past, with NO_VECTOR where the codec gave none."""
    field = np.full((*grid, 2), NO_VECTOR, np.int16)
    rows, columns = exported["dst_y"] // BLOCK, exported["dst_x"] // BLOCK
    usable = (rows >= 0) & (rows < grid[0]) & (columns >= 0) & (columns < grid[1]) & (exported["motion_scale"] > 0)
    to_future = exported["source"] > 0
    # Later assignments win, and a vector to the past is better than a mirrored one to the future.
    for chosen, sign in ((usable & to_future, -1), (usable & ~to_future, 1)):
        scale = sign * SUBPEL / exported["motion_scale"][chosen]
        for axis, name in enumerate(("motion_y", "motion_x")):
            field[rows[chosen], columns[chosen], axis] = np.clip(exported[name][chosen] * scale, -32767, 32767)
    return field


def seeds_from(imported: Array, level: int) -> list[Array]:
    """Whole-sample fields for one frame's distance, one for each distance that `imported` may span."""
    imported = imported[:: 1 << level, :: 1 << level]
    spans = (SUBPEL << level) * np.array(DISTANCES, np.float32).reshape(-1, 1, 1, 1)
    return list(np.where(imported == NO_VECTOR, NO_VECTOR, np.rint(imported / spans)).astype(np.int16))


def share_taken(seeds: list[Array], matches: Array) -> float:
    """The share of blocks that ended within a sample of one of their seeds."""
    near = np.abs(np.array(seeds, np.int32) - matches) <= 1
    return float((near[..., 0] & near[..., 1]).any(axis=0).mean())
