"""Band energies of patches of a frame, added to and taken from their twins in the frame before.

For Gaussian noise the sum and the difference are independent. So patches can be picked by how little texture
their sum shows without biasing what their difference says about the noise.
"""

from dataclasses import dataclass

import numpy as np

from codecfilt.dsp import canvas, haar
from codecfilt.dsp.haar import CELL
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import (
    Vec,
    load4,
    load8,
    load16,
    maximum,
    minimum,
    shift_right_unsigned,
    shorts16,
    store,
    to_int16,
    total,
)
from codecfilt.frame import Array, Frame
from codecfilt.motion.field import BLOCK, SUBPEL
from codecfilt.noise.profile import LEVELS

PATCH = BLOCK + 2 * CELL  # a block, and the reach of three levels around it
DETAILS = 3 * LEVELS
_BATCH = 32  # patches measured at a time, which keeps the work in cache

# Steps of a low-discrepancy sequence in the plane: any run of it covers a picture evenly.
_SPREAD = np.array([0.7548776662466927, 0.5698402909980532])
# A cell is silent if it holds less than this share of its patch's mean energy. Noise fills cells evenly; a
# quarter of them being silent means text, line art or the edge of a bar.
_SILENT_CELL = 0.01
_SILENT_CELLS = 4
# Noise this strong leaves one sample in twenty unchanged. A patch with this share unchanged shows drawn shapes.
_LOUD_VARIANCE, _UNCHANGED_SHARE = 36, 0.4


@dataclass(frozen=True)
class Patches:
    #: (patches, DETAILS): the variance that one frame's noise would need, to explain the difference or the sum.
    difference: Array
    total: Array
    #: Mean luma, in 8-bit levels.
    luma: Array
    #: True where part of the patch did not change at all.
    silent: Array
    #: The squared distance, in samples, by which rounding the vector missed the twin.
    slip: Array


def matched_positions(frame: Frame, plane: int, count: int, turn: int, size: int) -> tuple[Array, Array]:
    """Up to `count` rows of (y, x, earlier y, earlier x) for patches that lie whole in both frames, and their slips."""
    assert frame.motion is not None and frame.brightness is not None
    room = np.array(frame.planes[plane].shape) - size
    if room.min() < 0:
        return np.empty((0, 4), np.int64), np.empty(0)
    count = min(count, int((2 * room // size + 1).prod()))  # more would only overlap
    top, bottom, left, right = _picture_area(frame.brightness)
    shifts = np.array(frame.subsampling(plane))
    low = np.minimum(np.array([top, left]) * CELL >> shifts, room)
    high = np.clip((np.array([bottom, right]) * CELL >> shifts) - size, low, room)
    fractions = (np.arange(turn * count, (turn + 1) * count)[:, None] * _SPREAD + 0.5) % 1
    here = low + (fractions * (high - low + 1)).astype(np.int64)
    blocks = np.minimum(((here + size // 2) << shifts) // BLOCK, np.array(frame.motion.vectors.shape[:2]) - 1)
    # Whole samples only: interpolation would smooth the very noise that is being measured.
    exact = here + frame.motion.vectors[blocks[:, 0], blocks[:, 1]] / (SUBPEL << shifts)
    there = np.rint(exact).astype(np.int64)
    inside = ((there >= 0) & (there <= room)).all(axis=1)
    return np.hstack([here, there])[inside], np.square(exact - there).sum(axis=1)[inside]


def _picture_area(brightness: Array) -> tuple[int, int, int, int]:
    """Top, bottom, left and right, in cells, of what is not a uniform bar along an edge."""
    rows = np.flatnonzero((brightness[:, ::8] != brightness[:, :1]).any(axis=1))
    columns = np.flatnonzero((brightness[::8] != brightness[:1]).any(axis=0))
    if not rows.size or not columns.size:
        return 0, brightness.shape[0], 0, brightness.shape[1]
    return rows[0], rows[-1] + 1, columns[0], columns[-1] + 1


def luma_at(frame: Frame, plane: int, positions: Array, size: int) -> Array:
    assert frame.brightness is not None
    cells = ((positions[:, :2] + size // 2) << np.array(frame.subsampling(plane))) // CELL
    cells = np.minimum(cells, np.array(frame.brightness.shape) - 1)
    return frame.brightness[cells[:, 0], cells[:, 1]]


class PatchMeter:
    """Lays patches side by side on one canvas, so that the filter's own transform measures them."""

    def __init__(self) -> None:
        self._mosaic = canvas.aligned_zeros((PATCH + 2 * CELL, 2 * _BATCH * PATCH), np.int16)
        self._scratch = haar.Scratch(0, self._mosaic.shape[1], LEVELS)

    def measure(self, frame: Frame, previous: Frame, plane: int, count: int, turn: int) -> Patches:
        positions, slip = matched_positions(frame, plane, count, turn, PATCH)
        energies = np.empty((len(positions), 2, DETAILS), np.float32)
        silent = np.empty(len(positions), np.bool_)
        ours, theirs, scratch = frame.planes[plane], previous.planes[plane], self._scratch
        for start in range(0, len(positions), _BATCH):
            batch = slice(start, start + _BATCH)
            _lay_out(ours, theirs, frame.depth, positions[batch], self._mosaic)
            haar.measure_bands(self._mosaic, CELL, PATCH, LEVELS, scratch.lows, scratch.energy)
            _pool(self._mosaic, scratch.energy, energies[batch], silent[batch])
        return Patches(energies[:, 0], energies[:, 1], luma_at(frame, plane, positions, PATCH), silent, slip)


@step
def _on_canvas_scale(plane: Array, y: int, x: int, depth: int) -> Vec:
    return shift_right_unsigned(to_int16(load8(plane, (y, x))) << (16 - depth), 16 - canvas.BITS)


@kernel
def _lay_out(ours: Array, theirs: Array, depth: int, positions: Array, mosaic: Array) -> None:
    """Each patch's difference, then its mean."""
    for index in range(len(positions)):
        y, x, v, u = positions[index]
        for row in range(PATCH):
            for column in range(0, PATCH, 8):
                a, b = (
                    _on_canvas_scale(ours, y + row, x + column, depth),
                    _on_canvas_scale(theirs, v + row, u + column, depth),
                )
                store(mosaic, (CELL + row, 2 * PATCH * index + column), a - b)
                store(mosaic, (CELL + row, 2 * PATCH * index + PATCH + column), (a + b) >> 1)


@step
def _inner_mean(energy: Array, band: int, left: int) -> float:
    cells = BLOCK // CELL
    summed = load4(energy, (band, 1, left))
    for y in range(2, 1 + cells):
        summed += load4(energy, (band, y, left))
    return total(summed) / cells**2  # type: ignore[no-any-return]


@step
def _unchanged_share(mosaic: Array, x: int) -> float:
    changed = shorts16(0)
    for y in range(2 * CELL, 2 * CELL + BLOCK):
        difference = load16(mosaic, (y, x))
        changed += minimum(maximum(difference, 0 - difference), 1)
    return 1 - total(changed) / BLOCK**2


@kernel
def _pool(mosaic: Array, energy: Array, energies: Array, silent: Array) -> None:
    for index in range(len(energies)):
        left = 2 * PATCH // CELL * index + 1
        for band in range(DETAILS):
            unit = (1 << 2 * (band // 3)) / (haar.ENERGY_GAIN * canvas.LEVEL**2)
            # A difference has twice the variance of one frame's noise, and a mean has half.
            energies[index, 0, band] = _inner_mean(energy, band, left) * unit / 2
            energies[index, 1, band] = _inner_mean(energy, band, left + PATCH // CELL) * unit * 2
        quiet, count = _SILENT_CELL * (_inner_mean(energy, 3, left) + _inner_mean(energy, 4, left)), 0
        for y in range(1, 1 + BLOCK // CELL):
            for x in range(left, left + BLOCK // CELL):
                count += energy[3, y, x] + energy[4, y, x] <= quiet
        loud = energies[index, 0, 3] + energies[index, 0, 4] > 2 * _LOUD_VARIANCE
        silent[index] = count >= _SILENT_CELLS or (loud and _unchanged_share(mosaic, CELL * left) > _UNCHANGED_SHARE)
