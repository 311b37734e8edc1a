"""The working form of a plane: int16 samples with fractional bits, inside a mirrored margin.

A ring stands in for a canvas of which only the last few rows are needed.
"""

import math
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import load16, reverse, ring_row, store

# Thirteen bits leave room in int16 for the sum of four signed differences, which a Haar band is.
BITS = 13
PEAK = (1 << BITS) - 1
LEVEL = 1 << (BITS - 8)  # one 8-bit level

# Covers the reach of the widest wavelet with its energy window, and lets vectors point out of the picture.
MARGIN = 32
# Kernels work in runs of this many samples, so widths are rounded up to it.
RUN = 32
# Kernels may read a little before the first sample and after the last one; those values never reach the picture.
_SLACK_BYTES = 512
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line and has readable memory on both sides."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(_CACHE_LINE + size + 2 * _SLACK_BYTES, np.uint8)
    start = _SLACK_BYTES + -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def canvas_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // 16) * 16 + 2 * MARGIN, -(-width // RUN) * RUN + 2 * MARGIN


def new_canvas(height: int, width: int, dtype: Any = np.int16) -> Array:
    return aligned_zeros(canvas_shape(height, width), dtype)


@step
def reflect(position: int, size: int) -> int:
    """Where a mirror at each end of `size` samples shows `position`."""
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


@step
def import_row(source: Array, depth: int, row: Array) -> None:
    up, down = np.uint16(max(BITS - depth, 0) & 15), np.uint16(max(depth - BITS, 0) & 15)
    target = row[MARGIN:]
    if source.itemsize == 1:
        for x in range(source.size):
            target[x] = source[x] << (BITS - 8)
    else:
        for x in range(source.size):
            target[x] = min(np.uint16(np.uint16(source[x] << up) >> down), np.uint16(PEAK))


@kernel
def move_toward(values: Array, goals: Array, share: float) -> None:
    weight = np.int32(share * 4096)
    for index in range(values.size):
        values[index] += np.int32(np.int32(np.int32(goals[index]) - values[index]) * weight + 2048) >> 12


@step
def _export_row_8(values: Array, parity: int, target: Array) -> None:
    half = np.int16(LEVEL // 2 - parity)  # ties go up and down on alternate rows, so the mean stays
    for x in range(target.size):
        target[x] = min(max(np.int16(np.int16(values[x] + half) >> (BITS - 8)), np.int16(0)), np.int16(255))


@step
def _export_row_deep(values: Array, source: Array, source_depth: int, depth: int, parity: int, target: Array) -> None:
    up, down = np.int32((16 - source_depth) & 15), np.int32((16 - depth) & 15)
    dropped = max(BITS - depth, 0)
    half, peak = np.int32((1 << int(down) >> 1) - parity if dropped else 0), np.int32((1 << depth) - 1)
    for x in range(target.size):
        below_canvas = np.int32(source[x] << up) & ((1 << (16 - BITS)) - 1)
        wide = np.int32((np.int32(values[x]) << (16 - BITS)) + below_canvas + half)
        target[x] = min(max(np.int32(wide >> down), np.int32(0)), peak)


@step
def export_row(row: Array, y: int, source: Array, source_depth: int, target: Array, depth: int) -> None:
    """Round a canvas's `row` into row y of `target`.

    Bits of `source` that are too fine for a canvas pass through unchanged.
    """
    if target.itemsize == 1:
        _export_row_8(row[MARGIN:], y & 1, target[y])
    else:
        _export_row_deep(row[MARGIN:], source[y], source_depth, depth, y & 1, target[y])
