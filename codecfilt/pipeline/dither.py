"""A faint, fixed grain on smooth gradients whose noise was removed, so that 8-bit video does not band there.

The noise had hidden the steps between levels. Grain that is new in each frame would cost as many bits as the noise did.
Grain that moves with the picture is predicted from frame to frame, and is paid for only in keyframes.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK, grid_shape
from codecfilt.core.settings import Settings
from codecfilt.core.target import AUTO, Target
from codecfilt.kernels.jit import kernel
from codecfilt.pipeline.pan import Pan

_TILE = BLOCK  # Grain is switched on or off for whole macroblocks, since an edge of it inside one costs bits.
_PATTERN = 512  # the grain repeats after this many pixels, which the eye does not notice at this strength
# Low-pass taps that shape the grain. An encoder would drop finer grain, and coarser grain would be visible.
_BLUR = np.array([0.17, 0.66, 0.17])
# The grain's sigma as a share of the encoder's RMS quantisation error. This much just survives the encoder.
_SIGMA_PER_ERROR = 0.6
_LEAST_SIGMA = 0.5  # The grain's least sigma, in 8-bit levels. Fainter grain would round to zero.
# No dither above this RMS quantisation error, in 8-bit levels: grain strong enough to survive would be visible.
_MOST_ERROR = 2.05
# A tile is smooth if pixels two apart differ by fewer 8-bit levels than this, on average. More texture hides bands.
_ROUGHEST = 1.4
# No dither above this 8-bit luma level, where a step of one level is too small a share of the light to be seen.
_BRIGHTEST = 150
# No dither where the removed noise is under this share of the quantisation error: a plain encode would have lost that
# noise too.
_LEAST_REMOVED = 0.33
# The mean levels of nearby tiles must differ by this many 8-bit levels, or there is no step to hide.
_LEAST_RANGE = 0.8
_MEMORY = 0.8  # The weight of the past in the running average of where bands would show, per frame.
_ON = 0.55  # A tile's grain is switched on once this share of the tiles around it would band.
# A tile's grain is switched off once under this share of the tiles around it would band. Each switch costs bits.
_OFF = 0.2
_REACH = 2  # The tiles around a tile are those up to this many tiles away, each way.


@functools.cache
def _pattern(sigma: float) -> Array:
    """Return the grain in integer levels. Each row is repeated once, so that reading a tile never wraps around."""
    # NumPy keeps RandomState's sequence the same in all releases
    field = np.random.RandomState(0).standard_normal((_PATTERN, _PATTERN))
    for axis in (0, 1):
        field = np.sum([weight * np.roll(field, shift, axis) for shift, weight in enumerate(_BLUR)], axis=0)
    return np.tile(np.rint(field * (sigma / field.std())).astype(np.int16), 2)


def _around(values: Array, reduce: np.ufunc) -> Array:
    padded = np.pad(values, _REACH, "edge")
    rows = reduce.reduce([padded[shift : shift + len(values)] for shift in range(2 * _REACH + 1)])
    return reduce.reduce([rows[:, shift : shift + values.shape[1]] for shift in range(2 * _REACH + 1)])  # type: ignore[no-any-return]


def _measured(frame: Frame, source: Frame) -> Array:
    tiles = np.empty((4, *grid_shape(*frame.planes[0].shape)), np.float32)
    _measure(frame.planes[0], source.planes[0], 2.0 ** (8 - source.depth), tiles)
    return tiles


def _would_band(level: Array, roughness: Array, removed: Array, error: float) -> Array:
    """Return for each tile the share of the tiles around it that would band."""
    smooth = (roughness < _ROUGHEST) & (level < _BRIGHTEST) & (removed > _LEAST_REMOVED * error)
    if not smooth.any():
        return np.zeros_like(level)
    smooth &= _around(level, np.maximum) - _around(level, np.minimum) > _LEAST_RANGE
    return _around(smooth.astype(np.float32), np.add) / (2 * _REACH + 1) ** 2


def dithered(frames: Iterator[Frame], target: Target) -> Iterator[Frame]:
    """Yield filtered 8-bit frames, with grain in their luma where it would band."""
    error = target.quantisation_error
    evidence: Array = np.zeros(0)
    for frame in frames:
        filtered = frame.unfiltered and frame.unfiltered.planes[0] is not frame.planes[0]
        if not (filtered and frame.unfiltered and error <= _MOST_ERROR and min(frame.planes[0].shape) >= _TILE):
            evidence = np.zeros(0)
            yield frame
            continue
        level, roughness, removed, noisy_level = _measured(frame, frame.unfiltered)
        if frame.motion is None or not evidence.size:
            evidence, pan = _would_band(level, roughness, removed, error), Pan(noisy_level)
            is_on = evidence > _ON
        elif not frame.repeated:
            evidence = _MEMORY * evidence + (1 - _MEMORY) * _would_band(level, roughness, removed, error)
            is_on = evidence > np.where(is_on, _OFF, _ON)
            pan.note(noisy_level)
            if is_on.any():  # grain that stood still during a pan would look like a dirty window
                pan.follow(frame.motion, level, roughness < _ROUGHEST)
        if is_on.any():
            luma, pattern = frame.planes[0].copy(), _pattern(max(_SIGMA_PER_ERROR * error, _LEAST_SIGMA))
            _add(pattern, *(round(offset) % _PATTERN for offset in pan.offset), is_on.view(np.uint8), luma)
            frame = replace(frame, planes=(luma, *frame.planes[1:]))
        yield frame


@kernel
def _measure(result: Array, source: Array, scale: float, tiles: Array) -> None:
    """Fill `tiles` with four layers: mean level, roughness, mean absolute change by the filter, and unfiltered level.

    Each tile is sampled on three of its rows. `scale` brings the source to 8-bit levels.
    """
    for row, column in np.ndindex(tiles.shape[1], tiles.shape[2]):
        top, left = min(_TILE * row, len(result) - _TILE), min(_TILE * column, result.shape[1] - _TILE)
        level = roughness = removed = before = 0.0
        for y in range(top + 2, top + _TILE - 2, 5):
            for x in range(left, left + _TILE - 2):
                value, noisy = float(result[y, x]), scale * source[y, x]
                level, removed, before = level + value, removed + abs(value - noisy), before + noisy
                roughness += abs(value - result[y, x + 2]) + abs(value - result[y + 2, x])
        count = 3 * (_TILE - 2)
        tiles[0, row, column], tiles[1, row, column] = level / count, roughness / (2 * count)
        tiles[2, row, column], tiles[3, row, column] = removed / count, before / count


@kernel
def _add(pattern: Array, down: int, across: int, is_on: Array, luma: Array) -> None:
    for y in range(len(luma)):
        grain = pattern[(y + down) % _PATTERN]
        for column in range(is_on.shape[1]):
            if is_on[y // _TILE, column]:
                pixels, first = luma[y, _TILE * column : _TILE * (column + 1)], (_TILE * column + across) % _PATTERN
                for x in range(pixels.size):
                    pixels[x] = min(max(pixels[x] + grain[first + x], 0), 255)


def needs_dither(settings: Settings, depth: int, rgb: bool) -> bool:
    """Return whether frames that go to a tuned encoder get dither.

    Film grain hides bands as well, and a limit or a strength of zero promises no further change of the pixels.
    """
    is_wanted = settings.dither == AUTO and not settings.grain and settings.limit is None and bool(settings.strength)
    return is_wanted and depth == 8 and not rgb
