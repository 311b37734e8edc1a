"""Combing: the two fields of a frame were taken at different times, though the video says that it is progressive."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame

_BLOCK = 8
_LEAST_TEETH = 10  # a combed row differs from its neighbours, and from the last frame, by this many levels
_TEETH_AGAINST_DETAIL = 2.5  # and by this many times as much as from the rows beyond, which detail does not
_LEAST_SHARE = 0.004  # of the blocks


def _by_block(values: Array) -> Array:
    rows, columns = (side // _BLOCK for side in values.shape)
    return values[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).mean(axis=(1, 3))  # type: ignore[no-any-return]


def is_combed(frame: Frame, before: Frame) -> bool:
    now = frame.levels(0)
    if min(now.shape) < 4 * _BLOCK:
        return False
    middle = now[2:-2]
    teeth = _by_block(np.abs(middle - (now[1:-3] + now[3:-1]) / 2))
    detail = _by_block(np.abs(middle - (now[:-4] + now[4:]) / 2))
    change = _by_block(np.abs(middle - before.levels(0)[2:-2]))
    combed = (teeth > _LEAST_TEETH) & (teeth > _TEETH_AGAINST_DETAIL * detail) & (change > teeth / 2)
    return bool(combed.mean() > _LEAST_SHARE)
