"""What the noise estimator sees of a plane: a few dozen numbers for one patch in each tile.

A patch is compared with its twins in the two frames before it, along the motion. Noise shows as differences that
fill the patch evenly, whatever its texture; water, foliage and bad matches do not. The weights in network.py were
trained on exactly these numbers, so any change here needs new ones.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.core.noise_profile import BANDS, LEVELS
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import in_range
from codecfilt.dsp.haar import CELL
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    join,
    load4,
    load8,
    load16,
    maximum,
    minimum,
    pair_products,
    prefetch,
    shift_right_unsigned,
    shorts16,
    store,
    to_int16,
    total,
)
from codecfilt.motion import compensate

PATCH = BLOCK + 2 * CELL  # a block, and the reach of three levels around it
WINDOW = PATCH + 2 * CELL  # a patch, and the taps that move it by a fraction of a pixel
_MOST_LUMA_TILES = 420  # up to CIF each block is a tile; beyond it tiles grow, so that the cost does not
_MOST_CHROMA_TILES = 110  # 4:2:0 has about a quarter as many

# The index of the first feature of each kind. Energies are scaled to the variance that one frame's noise would need in
# order to explain them.
# An energy for each band: of the difference from the last frame, of that from the frame before it, and of the mean with
# the last frame.
CHANGE, LONG_CHANGE, CONTENT = 0, BANDS, 2 * BANDS
_SPREADS = 3 * BANDS  # four for each level: how the energies are spread over the patch's cells
_SHIFT, _UNCHANGED, ABOVE_BLACK, BELOW_WHITE = range(42, 46)
# The sub-pixel phases, down and across, of each matched patch. Interpolation smooths the noise most at half a pixel.
PHASES = 46
_SPEED, _ROUGHNESS, _OUTSIDE, _HAS_TWIN, _HAS_FAR_TWIN, _IS_CHROMA = range(50, 56)
KIND, QUANTISER = 56, 59  # flags for I-, P- and B-frames; and H.264's quantiser step
FROM_LUMA, _LUMA_SOURCES = 60, [ABOVE_BLACK, CHANGE + 2, CHANGE + 5, CONTENT + 5]
#: The names of the features, in order. Weight files hold them, so that a change here cannot go unnoticed.
NAMES = [
    *(f"{kind} in band {band}" for kind in ("change", "long change", "content") for band in range(BANDS)),
    *(f"spread {index} at level {level}" for level in range(LEVELS) for index in range(4)),
    *("shift", "unchanged", "above black", "below white", *(f"phase {index}" for index in range(4))),
    *("speed", "roughness", "outside", "has twin", "has far twin", "is chroma", "I", "P", "B", "quantiser"),
    *(f"luma's input {index}" for index in _LUMA_SOURCES),
]
COUNT = len(NAMES)
#: What tells a change that is noise from one that is a bad match: the second level's spreads, and the motion.
OF_MOTION = [*range(_SPREADS + 4, _SPREADS + 8), _SHIFT, _UNCHANGED, _SPEED, _ROUGHNESS]

# Added to energies before their logarithm is taken: a quarter of what rounding to 8 bits leaves.
ENERGY_FLOOR = 0.02
_BLACK_OFFSET = 8  # added to the brightness, so that its logarithm does not change steeply near black
_CHANCE_STILLNESS = 0.7  # what even noise seldom exceeds, at the second level
_YES = np.e  # features are logarithms, so a flag is 1 or this
_NO_MOTION = np.empty((0, 0, 2), np.int16)


class _Pictures(NamedTuple):
    """Holds a plane now, one frame ago and two frames ago, and the luma vectors that lead there: empty if none do."""

    now: Array
    last: Array
    before_last: Array
    vectors: Array
    earlier_vectors: Array
    depth: int
    down: int
    across: int


class _Scratch(NamedTuple):
    #: The windows of the three frames, side by side.
    windows: Array
    #: The patch's two differences and its mean, side by side from row CELL on.
    signals: Array
    bands: haar.Bands
    tile: Array


def tile_grid(shape: tuple[int, ...], chroma: bool) -> tuple[int, int]:
    """Return rows and columns of tiles, which share a plane evenly."""
    side = max(BLOCK, (shape[0] * shape[1] / (_MOST_CHROMA_TILES if chroma else _MOST_LUMA_TILES)) ** 0.5)
    return max(round(shape[0] / side), 1), max(round(shape[1] / side), 1)


@functools.lru_cache(maxsize=32)
def nearest(grid: tuple[int, ...], other: tuple[int, ...]) -> Array:
    """Return for each place of `grid`, the flat index of the place of `other` that shows the same."""
    rows, columns = ((2 * np.arange(ours) + 1) * theirs // (2 * ours) for ours, theirs in zip(grid, other, strict=True))
    return rows[:, None] * other[1] + columns


def speed_of(values: Array) -> Array:
    """Return the rough speed, in pixels a frame."""
    return np.exp(values[..., _SPEED])


def luma_of(values: Array, chroma: bool) -> Array:
    """Return the brightness of each tile, in 8-bit levels."""
    return np.exp(values[..., FROM_LUMA if chroma else ABOVE_BLACK]) - _BLACK_OFFSET


def plainness_of(values: Array) -> Array:
    """Return for each tile, from 0 to 1, how far it shows noise alone, without texture or cells that stand still."""
    texture = (values[..., CONTENT + 3 : CONTENT + 6] - values[..., CHANGE + 3 : CHANGE + 6]).mean(axis=-1)
    stillness = values[..., _SPREADS + 7] - _CHANCE_STILLNESS
    return np.exp(-np.maximum(texture, 0) - 3 * np.maximum(stillness, 0))  # type: ignore[no-any-return]


def scale_down(planes: Sequence[Array], most_sigma: float) -> list[float]:
    """Lower the energies of each plane whose finest level shows more than `most_sigma` in most tiles.

    Returns by how much, as logarithms.
    """
    excesses = []
    for values in planes:
        # Without a twin, the mean is the frame itself, with twice the noise that it is taken to have.
        first, limit = (CHANGE, most_sigma**2) if values[0, 0, _HAS_TWIN] else (CONTENT, 2 * most_sigma**2)
        finest = np.sort(values[..., first : first + 3], axis=None)
        excesses.append(excess := max(float(finest[finest.size // 2]) - math.log(limit), 0))
        if excess:
            values[..., :_SPREADS] = np.maximum(values[..., :_SPREADS] - excess, math.log(ENERGY_FLOOR))
    for chroma in planes[1:] if excesses[0] else ():
        chroma[..., FROM_LUMA + 1 :] -= excesses[0]
    return excesses


class FeatureMeter:
    def __init__(self) -> None:
        width = -(-3 * PATCH // canvas.RUN) * canvas.RUN
        self._scratch = _Scratch(
            canvas.aligned_zeros((WINDOW, 3 * WINDOW), np.int16),
            canvas.aligned_zeros((WINDOW, width), np.int16),
            haar.new_bands(width, LEVELS, cell_rows=1 + PATCH // CELL),
            compensate.new_scratch(PATCH),
        )

    def measure(self, frames: Sequence[Frame]) -> list[Array]:
        """Return (rows, columns, COUNT) for each plane of `frames[0]`.

        Up to two earlier frames of its scene follow it.
        """
        frame = frames[0]
        planes = [self.measure_plane(frames, index) for index in range(len(frame.planes))]
        luma = planes[0]
        if frame.kind in ("I", "P", "B"):
            luma[..., KIND + "IPB".index(frame.kind)] = 1
        if frame.quantisers is not None:
            luma[..., QUANTISER] = (
                np.log(2) / 6 * frame.quantisers.flat[nearest(luma.shape[:2], frame.quantisers.shape)]
            )
        for chroma in planes[1:]:
            under = luma.reshape(-1, COUNT)[nearest(chroma.shape[:2], luma.shape[:2])]
            chroma[..., _IS_CHROMA], chroma[..., FROM_LUMA:] = 1, under[..., _LUMA_SOURCES]
            chroma[..., KIND:FROM_LUMA] = under[..., KIND:FROM_LUMA]
        return planes

    def measure_plane(self, frames: Sequence[Frame], index: int) -> Array:
        """Measure without what the codec and luma add."""
        samples = [_at_least_a_window(frame.planes[index]) for frame in frames]
        fields = [frame.motion.vectors for frame in frames[:-1] if frame.motion] + [_NO_MOTION] * 2
        now, last, before_last = (samples + samples[-1:] * 2)[:3]
        pictures = _Pictures(
            now, last, before_last, fields[0], fields[1], frames[0].depth, *frames[0].subsampling(index)
        )
        values = np.ones((*tile_grid(frames[0].planes[index].shape, index > 0), COUNT), np.float32)
        _measure(pictures, self._scratch, values)
        return np.log(values, out=values)


def _at_least_a_window(plane: Array) -> Array:
    missing = [(0, max(WINDOW - size, 0)) for size in plane.shape]
    return np.pad(plane, missing, "symmetric") if min(plane.shape) < WINDOW else plane


@step
def _vector_at(vectors: Array, y: int, x: int) -> tuple[int, int]:
    """Return the vector of the block that holds luma pixel (y, x)."""
    if not vectors.size:
        return 0, 0
    row, column = min(max(y // BLOCK, 0), vectors.shape[0] - 1), min(max(x // BLOCK, 0), vectors.shape[1] - 1)
    return np.int64(vectors[row, column, 0]), np.int64(vectors[row, column, 1])  # type: ignore[return-value]


@step
def _roughness(vectors: Array, y: int, x: int) -> float:
    """Return how far the vectors of the blocks on opposite sides differ, in pixels."""
    above, below = _vector_at(vectors, y - BLOCK, x), _vector_at(vectors, y + BLOCK, x)
    left, right = _vector_at(vectors, y, x - BLOCK), _vector_at(vectors, y, x + BLOCK)
    gaps = abs(above[0] - below[0]) + abs(above[1] - below[1]) + abs(left[0] - right[0]) + abs(left[1] - right[1])
    return gaps / SUBPEL


@step
def _corners(centre: int, near: int, far: int, size: int) -> tuple[int, int, int]:
    """Return where the three windows start on one axis. They give way together at an edge, as far as there is room."""
    room, near, far = size - WINDOW, near // SUBPEL, far // SUBPEL
    start = min(max(centre - WINDOW // 2, -near, -far), room - near, room - far)
    start = min(max(start, 0), room)
    return start, min(max(start + near, 0), room), min(max(start + far, 0), room)


@step
def _load_window(plane: Array, y: int, x: int, depth: int, windows: Array, slot: int) -> None:
    """Load a window on a canvas's scale."""
    for row in range(WINDOW):
        for column in range(0, WINDOW, 16):
            wide = to_int16(load16(plane, (y + row, x + column))) << (16 - depth)
            store(windows, (row, WINDOW * slot + column), shift_right_unsigned(wide, 16 - canvas.BITS))


@step
def _fetch_window(plane: Array, y: int, x: int) -> None:
    for row in range(WINDOW):
        prefetch(plane, (y + row, x))
        prefetch(plane, (y + row, x + WINDOW - 1))


@step
def _subtract_twin(scratch: _Scratch, slot: int, vector: tuple[int, int]) -> None:
    """Store the patch less the one in window `slot`, which lies within a pixel of where `vector` points."""
    offset = vector[0] % SUBPEL, vector[1] % SUBPEL + WINDOW * SUBPEL * slot
    for x in range(0, PATCH - BLOCK + 1, PATCH - BLOCK):
        compensate.predict_tile(
            scratch.windows, CELL, CELL + x, PATCH, offset, scratch.tile, compensate.Place(scratch.tile, 0, BLOCK)
        )
        for row in range(PATCH):
            twin = in_range(load16(scratch.tile, (BLOCK * row,)))
            ours = load16(scratch.windows, (CELL + row, CELL + x))
            store(scratch.signals, (CELL + row, PATCH * (slot - 1) + x), ours - twin)


@step
def _block_mean(picture: Array, x: int) -> float:
    summed = pair_products(shorts16(0), shorts16(0))
    for y in range(2 * CELL, 2 * CELL + BLOCK):
        summed += pair_products(load16(picture, (y, x)), shorts16(1))
    return total(summed) / BLOCK**2  # type: ignore[no-any-return]


@step
def _average_with_twin(scratch: _Scratch, level: int) -> None:
    """Store the mean with the match, less the block's `level`, so that the low-pass band holds texture alone."""
    for y in range(CELL, CELL + PATCH):
        for x in range(0, PATCH, 8):
            mean = load8(scratch.windows, (y, CELL + x)) - (load8(scratch.signals, (y, x)) >> 1)
            store(scratch.signals, (y, 2 * PATCH + x), mean - level)


@step
def _unchanged_share(signals: Array) -> float:
    changed = shorts16(0)
    for y in range(2 * CELL, 2 * CELL + BLOCK):
        difference = load16(signals, (y, CELL))
        changed += minimum(maximum(difference, 0 - difference) >> 1, 1)
    return 1 - total(changed) / BLOCK**2


@step
def _cells(energy: Array, band: int, signal: int) -> Vec:
    """Return the block's sixteen cells.

    A difference has twice the variance of one frame's noise, and a mean has half.
    """
    x = signal * PATCH // CELL + 1
    upper = join(load4(energy, (band, 2, x)), load4(energy, (band, 3, x)))
    lower = join(load4(energy, (band, 4, x)), load4(energy, (band, 5, x)))
    unit = (1 << 2 * min(band // 3, LEVELS - 1)) / (haar.ENERGY_GAIN * canvas.LEVEL**2)
    return join(upper, lower) * (unit * (2 if signal == 2 else 0.5)) + ENERGY_FLOOR


@step
def _level_cells(energy: Array, level: int, signal: int) -> Vec:
    """Return the cells scaled to a mean of one."""
    cells = _cells(energy, 3 * level, signal) + _cells(energy, 3 * level + 1, signal)
    cells += _cells(energy, 3 * level + 2, signal)
    return cells * (16 / total(cells))


@step
def _pool_energies(energy: Array, values: Array) -> None:
    for signal in range(3):
        for band in range(BANDS):
            values[BANDS * signal + band] = total(_cells(energy, band, signal)) / 16
    for level in range(LEVELS):
        change, content, first = _level_cells(energy, level, 0), _level_cells(energy, level, 2), _SPREADS + 4 * level
        values[first], values[first + 1] = total(change * change) / 16, total(content * content) / 16
        values[first + 2] = total(change * content) / 16  # high where the change follows the texture
        values[first + 3] = total(1 / (change + 0.01)) / 16  # high where some cells stand still


@step
def _phase(sixteenths: int) -> float:
    fraction = sixteenths % SUBPEL / SUBPEL
    return 1 + 4 * fraction * (1 - fraction)


@step
def _measure_patch(pictures: _Pictures, y: int, x: int, next_x: int, scratch: _Scratch, values: Array) -> None:
    """Measure the patch around (y, x). The one at `next_x` is fetched meanwhile."""
    luma_y, luma_x, (height, width) = y << pictures.down, x << pictures.across, pictures.now.shape
    first = _vector_at(pictures.vectors, luma_y, luma_x)
    second = _vector_at(pictures.earlier_vectors, luma_y + first[0] // SUBPEL, luma_x + first[1] // SUBPEL)
    near = first[0] >> pictures.down, first[1] >> pictures.across
    far = (first[0] + second[0]) >> pictures.down, (first[1] + second[1]) >> pictures.across
    tops, lefts = _corners(y, near[0], far[0], height), _corners(x, near[1], far[1], width)
    for slot, plane in enumerate((pictures.now, pictures.last, pictures.before_last)):
        _load_window(plane, tops[slot], lefts[slot], pictures.depth, scratch.windows, slot)
        _fetch_window(plane, tops[slot], lefts[slot] + next_x - x)
    for slot in range(1, 3):
        _subtract_twin(scratch, slot, near if slot == 1 else far)
    level = _block_mean(scratch.windows, 2 * CELL)
    _average_with_twin(scratch, int(level))
    haar.measure_all(scratch.signals, 1, 1 + PATCH // CELL, scratch.bands)
    _pool_energies(scratch.bands.energy, values)
    values[_SHIFT] = (_block_mean(scratch.signals, CELL) / canvas.LEVEL) ** 2 + ENERGY_FLOOR
    values[_UNCHANGED] = 1 + 4 * _unchanged_share(scratch.signals)
    values[ABOVE_BLACK] = _BLACK_OFFSET + level / canvas.LEVEL
    values[BELOW_WHITE] = _BLACK_OFFSET + 256 - level / canvas.LEVEL
    values[PHASES], values[PHASES + 1] = _phase(near[0]), _phase(near[1])
    values[PHASES + 2], values[PHASES + 3] = _phase(far[0]), _phase(far[1])
    values[_SPEED] = 0.5 + (abs(first[0]) + abs(first[1])) / SUBPEL
    values[_ROUGHNESS] = 0.25 + _roughness(pictures.vectors, luma_y, luma_x)
    missed = tops[1] - tops[0] != near[0] // SUBPEL or lefts[1] - lefts[0] != near[1] // SUBPEL
    values[_OUTSIDE] = _YES if missed else 1
    values[_HAS_TWIN] = _YES if pictures.vectors.size else 1
    values[_HAS_FAR_TWIN] = _YES if pictures.earlier_vectors.size else 1


@kernel
def _measure(pictures: _Pictures, scratch: _Scratch, values: Array) -> None:
    (rows, columns), (height, width) = values.shape[:2], pictures.now.shape
    for row in range(rows):
        for column in range(columns):
            y, x = (2 * row + 1) * height // (2 * rows), (2 * column + 1) * width // (2 * columns)
            _measure_patch(pictures, y, x, x + width // columns, scratch, values[row, column])
