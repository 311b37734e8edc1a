"""A plane of a frame as kernels take it, and its rows on their way to and from a canvas."""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.jit import kernel

_NO_NARROW, _NO_WIDE = np.empty((0, 0), np.uint8), np.empty((0, 0), np.uint16)


class Samples(NamedTuple):
    """One of the two arrays is empty, so that one compiled form serves every depth."""

    narrow: Array
    wide: Array
    depth: int
    height: int
    width: int


def samples_of(plane: Array, depth: int) -> Samples:
    return (
        Samples(plane, _NO_WIDE, depth, *plane.shape) if depth == 8 else Samples(_NO_NARROW, plane, depth, *plane.shape)
    )


@kernel
def read_row(source: Samples, y: int, row: Array) -> None:
    """Picture row y, into a row of a canvas or ring. The margins stay as they are."""
    if source.depth == 8:
        canvas.import_row(source.narrow[y], source.depth, row)
    else:
        canvas.import_row(source.wide[y], source.depth, row)


@kernel
def write_row(row: Array, y: int, source: Samples, target: Samples) -> None:
    """As `canvas.export_row`."""
    if target.depth == 8:
        canvas.export_row(row, y, source.narrow, source.depth, target.narrow, target.depth)
    elif source.depth == 8:
        canvas.export_row(row, y, source.narrow, source.depth, target.wide, target.depth)
    else:
        canvas.export_row(row, y, source.wide, source.depth, target.wide, target.depth)


@kernel
def fill_canvas(source: Samples, target: Array) -> None:
    for y in range(source.height):
        read_row(source, y, target[MARGIN + y])
    canvas.mirror_margins(target, source.height, source.width, 0, source.height)
