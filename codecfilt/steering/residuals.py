"""How well each frame can be predicted from the frames around it, as a P-frame and as a B-frame.

A few dozen luma blocks of each frame are matched at full resolution, to a quarter of a pixel, as the encoder will match
them. So the cost does not grow with the picture, and fine detail and noise still count.
"""

from collections import deque
from typing import NamedTuple, TypeAlias

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField
from codecfilt.dsp.canvas import aligned_zeros
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    floats8,
    ints8,
    load16,
    maximum,
    mul_round,
    pair_products,
    pair_sums,
    shift_right_unsigned,
    shorts16,
    store,
    to_float,
    to_int16,
    total,
)
from codecfilt.motion import compensate

#: The most frames from one P-frame to the next. Longer mini-GOPs gained under a point even on a fixed camera.
LONGEST_MINI_GOP = 8
#: The most frames from a B-frame to either reference, since the middle one of a run is a reference for the others.
B_REACH = LONGEST_MINI_GOP // 2
#: The rows of a frame's energies. `OWN` is that of its blocks, and `MATCHED` that of their matches in the frame before.
#: The residuals follow: see `p_row` and `b_row`.
OWN, MATCHED = 0, 1
_FIRST_P = 2
_FIRST_B = _FIRST_P + LONGEST_MINI_GOP
ROWS = _FIRST_B + B_REACH**2
#: Each energy is split into three bands: within 2 x 2 pixels, between those within 4 x 4, and between those. These are
#: their shares of all frequencies.
BAND_SHARES = np.array([3 / 4, 3 / 16, 1 / 16], np.float32)
#: A picture with a shorter side has no room for the blocks to move in.
LEAST_SIDE = 4 * BLOCK

# One block in this many is sampled, within these counts. Fewer miss too much of what moves, and more change little.
_BLOCKS_PER_SAMPLE, _SAMPLE_COUNTS = 8, (40, 128)
_BITS = 11  # of a sample here, so that sixteen absolute differences fit into int16
UNIT = 1 << _BITS - 8  # one 8-bit level
_MOST_STEPS = 6  # of the integer search, from the best candidate
_QUARTER = SUBPEL // 4  # H.264's vectors count quarters of a pixel
_RIM = 3  # pixels around a block that the interpolation reads
_WINDOW = 2 * BLOCK  # the width that is loaded for it

Place: TypeAlias = tuple[int, int]  # a block's top row and left column


def p_row(distance: int) -> int:
    """Return the row for the frame itself, predicted from the one `distance` frames before it."""
    return _FIRST_P + distance - 1


def b_row(before: int, after: int) -> int:
    """Return the row for the frame that lies `after` frames back, predicted from this one and `before` frames back."""
    return _FIRST_B + B_REACH * (after - 1) + before - 1


def sample_places(height: int, width: int) -> Array:
    """Return the places of the sampled blocks, evenly spread."""
    count = np.clip(height * width / BLOCK**2 / _BLOCKS_PER_SAMPLE, *_SAMPLE_COUNTS)
    spacing = max((height * width / count) ** 0.5, BLOCK)
    axes = []
    for side, room in ((height, height - BLOCK - _RIM), (width, width - _WINDOW + _RIM)):
        centres = (np.arange(number := max(round(side / spacing), 1)) + 0.5) * side / number
        axes.append(np.clip(centres.astype(np.int64) - BLOCK // 2, _RIM, room))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


class _Samples(NamedTuple):
    """Holds what is kept of one frame's sampled blocks while later frames may be their references."""

    #: (samples, BLOCK, BLOCK): their pixels.
    blocks: Array
    #: (B_REACH, samples, BLOCK, BLOCK): their residuals against each of the frames before.
    residuals: Array
    #: (samples, 2): where each was found last, in the latest reference that was searched.
    matches: Array


class _Scratch(NamedTuple):
    window: Array
    tile: Array
    prediction: Array
    residual: Array
    mixed: Array


class _Reference(NamedTuple):
    luma: Array
    depth: int
    #: A coarse field that leads from the last reference to this one, if it is multiplied by `direction`.
    vectors: Array
    direction: int


class ResidualMeter:
    """Measures the frames of one video in their order."""

    def __init__(self, height: int, width: int) -> None:
        self._places, self._still = sample_places(height, width), MotionField.still(height, width)
        self._frames: deque[tuple[Array, Array]] = deque(maxlen=LONGEST_MINI_GOP + 1)
        self._samples: deque[_Samples] = deque()
        self._scratch = _Scratch(
            aligned_zeros((BLOCK + 2 * _RIM, _WINDOW), np.int16),
            compensate.new_scratch(),
            aligned_zeros((BLOCK * BLOCK,), np.int16),
            *(aligned_zeros((BLOCK, BLOCK), np.int16) for _ in range(2)),
        )

    def measure(self, frame: TrackedFrame) -> Array:
        """Return (ROWS, bands, samples): mean squares in 8-bit levels. Rows that lack a reference are zero."""
        luma, vectors = frame.planes[0], (frame.motion or self._still).vectors
        self._frames.appendleft((luma, vectors))
        energies = np.zeros((ROWS, len(BAND_SHARES), len(self._places)), np.float32)
        for after, earlier in enumerate(self._samples, 1):
            rows = energies[b_row(1, after) :][: min(B_REACH, len(self._frames) - 1 - after)]
            _as_b_frame(earlier, _Reference(luma, frame.depth, vectors, -1), after, self._scratch, rows)
        own = self._samples.pop() if len(self._samples) == B_REACH else self._new_samples()
        own.matches[:] = self._places
        _take_blocks(luma, frame.depth, own, energies[OWN])
        for distance in range(1, len(self._frames)):
            reference = _Reference(self._frames[distance][0], frame.depth, self._frames[distance - 1][1], 1)
            _as_p_frame(own, reference, distance, self._scratch, energies)
        own.matches[:] = self._places
        self._samples.appendleft(own)
        return energies

    def _new_samples(self) -> _Samples:
        shape = len(self._places), BLOCK, BLOCK
        return _Samples(aligned_zeros(shape, np.int16), aligned_zeros((B_REACH, *shape), np.int16), self._places.copy())


@step
def row_of(luma: Array, depth: int, y: int, x: int) -> Vec:
    """Load sixteen samples of any depth, scaled to `UNIT`."""
    return shift_right_unsigned(to_int16(load16(luma, (y, x))) << (16 - depth), 16 - _BITS)


@step
def _load_block(luma: Array, depth: int, place: Place, block: Array) -> None:
    for row in range(BLOCK):
        store(block, (row, 0), row_of(luma, depth, place[0] + row, place[1]))


@step
def _band_energies(block: Array, has_mean: bool, energies: Array, sample: int) -> float:
    """Store the mean square in each band, and return their sum. The mean level counts only with `has_mean`."""
    squares, pairs, quads, summed = ints8(0), floats8(0), 0.0, 0.0
    for row in range(0, BLOCK, 4):
        a, b = load16(block, (row, 0)), load16(block, (row + 1, 0))
        c, d = load16(block, (row + 2, 0)), load16(block, (row + 3, 0))
        squares += pair_products(a, a) + pair_products(b, b) + pair_products(c, c) + pair_products(d, d)
        upper, lower = to_float(pair_products(a + b, shorts16(1))), to_float(pair_products(c + d, shorts16(1)))
        fours = pair_sums(upper + lower)
        pairs += upper * upper + lower * lower
        quads, summed = quads + total(fours * fours), summed + total(fours)
    unit = 1 / (BLOCK * UNIT) ** 2
    full, halved, quartered = total(to_float(squares)) * unit, total(pairs) * unit / 4, quads * unit / 16
    mean = 0.0 if has_mean else summed * summed * unit / BLOCK**2
    energies[0, sample], energies[1, sample] = max(full - halved, 0.0), max(halved - quartered, 0.0)
    energies[2, sample] = max(quartered - mean, 0.0)
    return full  # type: ignore[no-any-return]


@step
def _inside(luma: Array, y: int, x: int) -> Place:
    return min(max(y, _RIM), luma.shape[0] - BLOCK - _RIM), min(max(x, _RIM), luma.shape[1] - _WINDOW + _RIM)


@step
def _better(block: Array, reference: _Reference, best: tuple[float, Place], y: int, x: int) -> tuple[float, Place]:
    """Return `best`, or the place (y, x) with its sum of absolute differences if that is smaller."""
    place, summed = _inside(reference.luma, y, x), shorts16(0)
    for row in range(BLOCK):
        difference = load16(block, (row, 0)) - row_of(reference.luma, reference.depth, place[0] + row, place[1])
        summed += maximum(difference, 0 - difference)
    distance = float(total(to_float(summed)))
    return (distance, place) if distance < best[0] else best


@step
def _integer_match(block: Array, reference: _Reference, last: Place) -> Place:
    """Search from where the block was in the last reference, and from where the coarse field says that it went."""
    vector = reference.vectors[(last[0] + BLOCK // 2) // BLOCK, (last[1] + BLOCK // 2) // BLOCK]
    down, right = round(vector[0] * reference.direction / SUBPEL), round(vector[1] * reference.direction / SUBPEL)
    best = _better(block, reference, (np.inf, last), last[0], last[1])
    if down or right:
        best = _better(block, reference, best, last[0] + down, last[1] + right)
    for _ in range(_MOST_STEPS):
        y, x = best[1]
        for side in range(4):
            best = _better(block, reference, best, y + (side == 0) - (side == 1), x + (side == 2) - (side == 3))
        if best[1][0] == y and best[1][1] == x:
            break
    return best[1]


@step
def _fraction(block: Array, window: Array) -> tuple[int, int]:
    """Return the rest of the vector in sixteenths, by one Lucas-Kanade step on the reference's `window`."""
    yy = xx = xy = along_y = along_x = ints8(0)
    for row in range(_RIM, _RIM + BLOCK):
        down = load16(window, (row + 1, _RIM)) - load16(window, (row - 1, _RIM))
        across = load16(window, (row, _RIM + 1)) - load16(window, (row, _RIM - 1))
        residual = load16(block, (row - _RIM, 0)) - load16(window, (row, _RIM))
        yy, xx, xy = (
            yy + pair_products(down, down),
            xx + pair_products(across, across),
            xy + pair_products(down, across),
        )
        along_y, along_x = along_y + pair_products(residual, down), along_x + pair_products(residual, across)
    damping = (BLOCK * UNIT) ** 2  # as if each slope had a level of noise, so that a flat block stays put
    a, b, c = total(to_float(yy)) + damping, total(to_float(xy)), total(to_float(xx)) + damping
    p, q, scale = total(to_float(along_y)), total(to_float(along_x)), 2 * 4 / (a * c - b * b)
    quarters = round((c * p - b * q) * scale), round((a * q - b * p) * scale)
    return _QUARTER * min(max(quarters[0], -3), 3), _QUARTER * min(max(quarters[1], -3), 3)


@kernel
def _predict(block: Array, reference: _Reference, match: Array, scratch: _Scratch, residual: Array) -> None:
    """Find the block in the reference, starting from `match`. Update that, and store the residual."""
    y, x = _integer_match(block, reference, (match[0], match[1]))
    match[0], match[1] = y, x
    for row in range(BLOCK + 2 * _RIM):
        for column in range(0, _WINDOW, BLOCK):
            pixels = row_of(reference.luma, reference.depth, y - _RIM + row, x - _RIM + column)
            store(scratch.window, (row, column), pixels)
    out = compensate.Place(scratch.prediction, 0, BLOCK)
    compensate.predict_tile(scratch.window, _RIM, _RIM, BLOCK, _fraction(block, scratch.window), scratch.tile, out)
    for row in range(BLOCK):
        store(residual, (row, 0), load16(block, (row, 0)) - load16(scratch.prediction, (BLOCK * row,)))


@kernel
def _take_blocks(luma: Array, depth: int, samples: _Samples, energies: Array) -> None:
    for sample, place in enumerate(samples.matches):
        _load_block(luma, depth, (place[0], place[1]), samples.blocks[sample])
        _band_energies(samples.blocks[sample], False, energies, sample)


@kernel
def _as_p_frame(samples: _Samples, reference: _Reference, distance: int, scratch: _Scratch, energies: Array) -> None:
    for sample, match in enumerate(samples.matches):
        residual = samples.residuals[distance - 1, sample] if distance <= B_REACH else scratch.residual
        _predict(samples.blocks[sample], reference, match, scratch, residual)
        _band_energies(residual, True, energies[_FIRST_P + distance - 1], sample)
        if distance == 1:
            _load_block(reference.luma, reference.depth, (match[0], match[1]), scratch.mixed)
            _band_energies(scratch.mixed, False, energies[MATCHED], sample)


@step
def _square_sum(block: Array) -> float:
    squares = ints8(0)
    for row in range(BLOCK):
        squares += pair_products(load16(block, (row, 0)), load16(block, (row, 0)))
    return total(to_float(squares))  # type: ignore[no-any-return]


@kernel
def _as_b_frame(samples: _Samples, reference: _Reference, after: int, scratch: _Scratch, energies: Array) -> None:
    """Each block takes the best of the forward, the backward and the weighted prediction, as in the encoder."""
    backward, mixed = scratch.residual, scratch.mixed
    for sample, match in enumerate(samples.matches):
        _predict(samples.blocks[sample], reference, match, scratch, backward)
        backward_error = _square_sum(backward)
        for before in range(1, len(energies) + 1):
            forward, weight = samples.residuals[before - 1, sample], shorts16((before << 15) // (before + after))
            for row in range(BLOCK):
                start = load16(forward, (row, 0))
                store(mixed, (row, 0), start + mul_round(load16(backward, (row, 0)) - start, weight))
            forward_error = _square_sum(forward)
            single = forward if forward_error < backward_error else backward
            best = mixed if _square_sum(mixed) < min(forward_error, backward_error) else single
            _band_energies(best, True, energies[before - 1], sample)
