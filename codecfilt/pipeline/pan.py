"""Estimates the camera's pan, also in pictures with little texture, where block vectors only follow the noise."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField

_AGREEMENT = 0.3  # A vector agrees with a pan if it differs from it by under this share of the pan's speed.
# Blocks that move together must span this share of the picture's side, or they may be a passing object.
_LEAST_EXTENT = 0.5
_FEWEST_TEXTURED = 8  # The fewest textured blocks whose vectors are trusted. Fewer could agree by chance.
_FEWEST_BARE = 48  # The fewest textureless blocks to which optical flow is fitted. Fewer could fit by chance.
# The weight of the past in the running average of each block's change per frame. Noise cancels in that average.
_MEMORY = 0.85
# A fitted pan must explain the sign of the change in this share of the blocks. Noise or a shadow gives about half.
_LEAST_EXPLAINED = 0.7
# A block is left out of the fit if its change strays by this many median deviations: something crossed it.
_OUTLIER = 5
# No motion is estimated along a direction that has under this share of the gradients' energy (the aperture problem).
_LEAST_ENERGY = 0.03


def _agreed(vectors: Array, usual: Array) -> Array:
    return np.abs(vectors - usual).sum(axis=-1) < _AGREEMENT * np.abs(usual).sum()  # type: ignore[no-any-return]


def _by_vectors(motion: MotionField, textured: Array) -> Array | None:
    """Return the pan in pixels that most blocks agree on, or most textured blocks if those span the picture."""
    if _agreed(motion.vectors[::2, ::2], motion.median).mean() > 0.5:
        return motion.median / SUBPEL
    if textured.sum() < _FEWEST_TEXTURED:
        return None
    usual = np.median(motion.vectors[textured], axis=0)
    agreeing = textured & _agreed(motion.vectors, usual)
    along = int(np.abs(usual).argmax())
    if 2 * agreeing.sum() <= textured.sum() or agreeing.any(axis=1 - along).mean() < _LEAST_EXTENT:
        return None
    return usual / SUBPEL  # type: ignore[no-any-return]


def _by_shading(level: Array, change: Array, bare: Array) -> Array | None:
    """Return the Lucas-Kanade flow of the bare blocks' mean levels, once a change of exposure is taken out."""
    inner = bare[1:-1, 1:-1] & bare[:-2, 1:-1] & bare[2:, 1:-1] & bare[1:-1, :-2] & bare[1:-1, 2:]
    if inner.sum() < _FEWEST_BARE:
        return None
    down, across = level[2:, 1:-1] - level[:-2, 1:-1], level[1:-1, 2:] - level[1:-1, :-2]
    rows = np.array([each[inner] for each in (level[1:-1, 1:-1], down, across, change[1:-1, 1:-1])], float)
    strays = np.abs(rows[3] - np.median(rows[3]))
    rows = rows[:, strays <= _OUTLIER * np.median(strays)]
    rows -= rows.mean(axis=1, keepdims=True)
    rows -= np.outer(rows @ rows[0] / max(rows[0] @ rows[0], 1), rows[0])
    gradients, changes = rows[1:3] / (2 * BLOCK), rows[3]
    energy = gradients @ gradients.T
    flow = np.linalg.lstsq(energy, gradients @ changes, rcond=_LEAST_ENERGY)[0]
    return flow if np.mean(flow @ gradients * changes > 0) > _LEAST_EXPLAINED else None


class Pan:
    """Follows the camera's pan through one scene. Its arrays have a value for each 16 x 16 block of luma."""

    def __init__(self, noisy_level: Array) -> None:
        #: The pixels by which the view has moved since the first frame, down and to the right.
        self.offset = np.zeros(2)
        self._noisy_level = noisy_level
        self._change, self._weight = np.zeros_like(noisy_level), 0.0

    def note(self, noisy_level: Array) -> None:
        """Take the next frame's mean levels.

        They are from before the filter, which delays changes that it cannot track.
        """
        self._change = _MEMORY * self._change + (noisy_level - self._noisy_level)
        self._weight, self._noisy_level = _MEMORY * self._weight + 1, noisy_level

    def follow(self, motion: MotionField, level: Array, bare: Array) -> None:
        """Add the frame's pan to `offset`, if one is found. `level` holds the blocks' mean levels after the filter."""
        step = _by_vectors(motion, ~bare)
        if step is None:
            step = _by_shading(level, self._change / self._weight, bare)
        if step is not None:
            self.offset += step
