"""How the background moves, in pictures that are largely bare, where block vectors follow the noise."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField

_AGREEMENT = 0.3  # in a pan, most vectors lie within this share of its speed from it
_LEAST_EXTENT = 0.5  # blocks that move together over a smaller share of the picture's side may be a passer-by
_FEWEST_TEXTURED = 8  # fewer blocks could agree by chance
_FEWEST_BARE = 48  # fewer blocks could fit a flow by chance
_MEMORY = 0.85  # a block's change is averaged over frames with this factor, since the noise in it cancels
_LEAST_EXPLAINED = 0.7  # a pan explains the sign of the change in this share of the blocks; noise or a shadow, in half
_OUTLIER = 5  # a block whose change strays by this many median deviations was crossed by something
_LEAST_ENERGY = 0.03  # along a direction with under this share of the gradients' energy, no motion is made up


def _agreed(vectors: Array, usual: Array) -> Array:
    return np.abs(vectors - usual).sum(axis=-1) < _AGREEMENT * np.abs(usual).sum()  # type: ignore[no-any-return]


def _by_vectors(motion: MotionField, textured: Array) -> Array | None:
    """Return the vector that most blocks agree on, or most of those with texture if they lie far apart."""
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
    """Follows one scene. Its arrays have a value for each block of luma."""

    def __init__(self, noisy_level: Array) -> None:
        #: The pixels by which the view has moved since the first frame, down and to the right.
        self.offset = np.zeros(2)
        self._noisy_level = noisy_level
        self._change, self._weight = np.zeros_like(noisy_level), 0.0

    def note(self, noisy_level: Array) -> None:
        """Take the next frame's mean levels from before the filter, which would hold back what it cannot track."""
        self._change = _MEMORY * self._change + (noisy_level - self._noisy_level)
        self._weight, self._noisy_level = _MEMORY * self._weight + 1, noisy_level

    def follow(self, motion: MotionField, level: Array, bare: Array) -> None:
        """Move on by that frame's motion, if it shows any. `level` is from after the filter."""
        step = _by_vectors(motion, ~bare)
        if step is None:
            step = _by_shading(level, self._change / self._weight, bare)
        if step is not None:
            self.offset += step
