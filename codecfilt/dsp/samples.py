"""A plane of a frame as kernels take it, and its rows on their way to and from a canvas."""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import BITS, LEVEL, MARGIN, PEAK, RUN
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import load32, maximum, minimum, store, to_uint8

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


@step
def _read_narrow(source: Array, values: Array) -> None:
    for x in range(source.size):
        values[x] = source[x] << (BITS - 8)


@step
def _read_wide(source: Array, depth: int, values: Array) -> None:
    up, down = np.uint16(max(BITS - depth, 0) & 15), np.uint16(max(depth - BITS, 0) & 15)
    for x in range(source.size):
        values[x] = min(np.uint16(np.uint16(source[x] << up) >> down), np.uint16(PEAK))


@kernel
def read_row(source: Samples, y: int, row: Array) -> None:
    """Read picture row y into a row of a canvas or ring. The margins stay as they are."""
    if source.depth == 8:
        _read_narrow(source.narrow[y], row[MARGIN:])
    else:
        _read_wide(source.wide[y], source.depth, row[MARGIN:])


@step
def _write_narrow(values: Array, parity: int, target: Array) -> None:
    half, runs = LEVEL // 2 - parity, target.size // RUN * RUN
    for x in range(0, runs, RUN):
        store(target, (x,), to_uint8(minimum(maximum((load32(values, (x,)) + half) >> (BITS - 8), 0), 255)))
    for x in range(runs, target.size):
        target[x] = min((values[x] + half) >> (BITS - 8), 255)


@step
def _write_wide(values: Array, source: Array, source_depth: int, depth: int, parity: int, target: Array) -> None:
    up, down = np.int32((16 - source_depth) & 15), np.int32((16 - depth) & 15)
    dropped = max(BITS - depth, 0)
    half, peak = np.int32((1 << int(down) >> 1) - parity if dropped else 0), np.int32((1 << depth) - 1)
    for x in range(target.size):
        below_canvas = np.int32(source[x] << up) & ((1 << (16 - BITS)) - 1)
        wide = np.int32((np.int32(values[x]) << (16 - BITS)) + below_canvas + half)
        target[x] = min(max(np.int32(wide >> down), np.int32(0)), peak)


@kernel
def write_row(row: Array, y: int, source: Samples, target: Samples) -> None:
    """Round a canvas's `row` into row y of `target`. Ties go up and down on alternate rows, so the mean stays.

    Bits of `source` that are too fine for a canvas pass through unchanged.
    """
    if target.depth == 8:
        _write_narrow(row[MARGIN:], y & 1, target.narrow[y])
    elif source.depth == 8:
        _write_wide(row[MARGIN:], source.narrow[y], source.depth, target.depth, y & 1, target.wide[y])
    else:
        _write_wide(row[MARGIN:], source.wide[y], source.depth, target.depth, y & 1, target.wide[y])


@kernel
def fill_canvas(source: Samples, target: Array) -> None:
    for y in range(source.height):
        read_row(source, y, target[MARGIN + y])
    canvas.mirror_margins(target, source.height, source.width, 0, source.height)
