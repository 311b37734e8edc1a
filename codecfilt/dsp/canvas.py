"""The working form of a plane: int16 pixels with fractional bits, inside a mirrored margin.

A ring buffer can take the place of a canvas of which only the last few rows are needed.
"""

import math
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, load16, maximum, minimum, reverse, ring_row, store

# Thirteen bits leave room in int16 for the sum of four signed differences, which a Haar band is.
BITS = 13
PEAK = (1 << BITS) - 1
LEVEL = 1 << (BITS - 8)  # one 8-bit level

# The margin in pixels. It covers the reach of the widest wavelet with its energy window, and lets motion vectors point
# out of the picture.
MARGIN = 32
# Kernels work in runs of this many pixels, so widths are rounded up to it.
RUN = 32
# Kernels may read a little before the first pixel and after the last one; those values never reach the picture.
_SLACK_BYTES = 512
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array that starts on a cache line and has readable memory on both sides."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(_CACHE_LINE + size + 2 * _SLACK_BYTES, np.uint8)
    start = _SLACK_BYTES + -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def canvas_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // 16) * 16 + 2 * MARGIN, -(-width // RUN) * RUN + 2 * MARGIN


def new_canvas(height: int, width: int, dtype: Any = np.int16) -> Array:
    return aligned_zeros(canvas_shape(height, width), dtype)


@step
def in_range(values: Vec) -> Vec:
    return minimum(maximum(values, 0), PEAK)


@step
def reflect(position: int, size: int) -> int:
    """Return where a mirror at each end of `size` pixels shows `position`."""
    if 0 <= position < size:
        return position
    folded = position % (2 * size)
    return folded if folded < size else 2 * size - 1 - folded


@step
def mirror_sides(row: Array, width: int) -> None:
    end, right = MARGIN + width, row.size - MARGIN - width
    if width < right:  # one reflection is not enough
        for x in range(row.size):
            row[x] = row[MARGIN + reflect(x - MARGIN, width)]
        return
    for x in range(0, MARGIN, 16):
        store(row, (MARGIN - 16 - x,), reverse(load16(row, (MARGIN + x,))))
    for x in range(0, right, 16):
        x = min(x, right - 16)  # the last run overlaps the one before
        store(row, (end + x,), reverse(load16(row, (end - 16 - x,))))


@step
def mirror_row(rows: Array, height: int, y: int) -> None:
    """Fill row y of a canvas or ring, which lies above or below the picture."""
    source, target = ring_row(rows, MARGIN + reflect(y - MARGIN, height)), ring_row(rows, y)
    for x in range(0, source.size, 16):
        store(target, (x,), load16(source, (x,)))


@kernel
def mirror_margins(canvas: Array, height: int, width: int, top: int, bottom: int) -> None:
    """Fill every part of the margin that shows picture rows `top` to `bottom`."""
    for y in range(top, bottom):
        mirror_sides(canvas[MARGIN + y], width)
    for y in range(canvas.shape[0]):
        shown = reflect(y - MARGIN, height)
        if shown != y - MARGIN and top <= shown < bottom:
            mirror_row(canvas, height, y)


@kernel
def move_toward(values: Array, goals: Array, share: float) -> None:
    weight = np.int32(share * 4096)
    for index in range(values.size):
        values[index] += np.int32(np.int32(np.int32(goals[index]) - values[index]) * weight + 2048) >> 12
