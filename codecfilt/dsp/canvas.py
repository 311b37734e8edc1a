"""The working form of a plane: int16 samples with fractional bits, inside a mirrored margin."""

import math
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.dsp.jit import kernel, step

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


def aligned_zeros(shape: tuple[int, ...], dtype: Any, rows_before: int = 0) -> Array:
    """An array that starts on a cache line and has readable memory on both sides."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    before = _SLACK_BYTES + rows_before * shape[-1] * np.dtype(dtype).itemsize
    memory = np.zeros(before + _CACHE_LINE + size + _SLACK_BYTES, np.uint8)
    start = before + -(memory.ctypes.data + before) % _CACHE_LINE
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
def _mirror_sides(row: Array, width: int) -> None:
    right = row.size - MARGIN - width
    if width >= right:  # one reflection is enough, so no division is needed
        for x in range(MARGIN):
            row[np.uintp(MARGIN - 1 - x)] = row[np.uintp(MARGIN + x)]
        for x in range(right):
            row[np.uintp(MARGIN + width + x)] = row[np.uintp(MARGIN + width - 1 - x)]
    else:
        for x in range(row.size):
            row[x] = row[MARGIN + reflect(x - MARGIN, width)]


@kernel
def mirror_margins(canvas: Array, height: int, width: int, top: int, bottom: int) -> None:
    """Fill every part of the margin that shows picture rows `top` to `bottom`."""
    for y in range(top, bottom):
        _mirror_sides(canvas[MARGIN + y], width)
    for y in range(canvas.shape[0]):
        shown = reflect(y - MARGIN, height)
        if shown != y - MARGIN and top <= shown < bottom:
            source, target = canvas[MARGIN + shown], canvas[y]
            for x in range(source.size):
                target[x] = source[x]


@kernel
def import_rows(plane: Array, depth: int, canvas: Array, top: int, bottom: int) -> None:
    up, down = np.uint16(max(BITS - depth, 0) & 15), np.uint16(max(depth - BITS, 0) & 15)
    for y in range(top, bottom):
        source, target = plane[y], canvas[MARGIN + y, MARGIN:]
        if plane.itemsize == 1:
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


@kernel
def export_rows(
    rows: Array, first: int, source: Array, source_depth: int, target: Array, depth: int, top: int, bottom: int
) -> None:
    """Round canvas-wide `rows`, whose row `first` is picture row `top`, into `target`.

    Bits of `source` that are too fine for a canvas pass through unchanged.
    """
    for y in range(top, bottom):
        values = rows[first + y - top, MARGIN:]
        if target.itemsize == 1:
            _export_row_8(values, y & 1, target[y])
        else:
            _export_row_deep(values, source[y], source_depth, depth, y & 1, target[y])
