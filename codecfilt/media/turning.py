"""The eight ways in which a display matrix can turn and mirror a picture."""

import itertools
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media.video import VideoInfo


class Turn(NamedTuple):
    """Says how a picture is turned: first transposed, then flipped."""

    transposed: bool = False
    flipped_down: bool = False
    flipped_across: bool = False

    @classmethod
    def between(cls, source: VideoInfo | None, result: VideoInfo | None) -> "Turn":
        """Return what makes the stored `source` lie as the stored `result` does, if players show both alike.

        None stands for an upright picture.
        """
        (a, b), (c, d) = np.rint(_upright(source) @ _upright(result).T)
        return cls(True, bool(b < 0), bool(c < 0)) if abs(b) > abs(a) else cls(False, bool(d < 0), bool(a < 0))

    @property
    def filters(self) -> list[str]:
        return list(itertools.compress(("transpose=cclock_flip", "vflip", "hflip"), self))

    def of(self, plane: Array) -> Array:
        return (plane.T if self.transposed else plane)[:: 1 - 2 * self.flipped_down, :: 1 - 2 * self.flipped_across]


def _upright(info: VideoInfo | None) -> Array:
    """Return the matrix that takes a stored place, as a row of x and y, to where it is shown."""
    stated = info and info.display_matrix
    matrix = np.array(stated, float).reshape(3, 3)[:2, :2] if stated else np.eye(2)
    return matrix / (np.hypot(*matrix.T)[:, None] + 1e-9)  # type: ignore[no-any-return]
