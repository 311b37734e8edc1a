"""Keeps the recursive filter from lagging behind a slow change of the whole picture's brightness.

In one cell, a step of a quarter of a level is lost in the noise, and such steps add up to a visible lag. The mean over
many blocks shows them.
"""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import BITS, LEVEL, MARGIN
from codecfilt.dsp.samples import Samples
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import floats16, load16, to_float, total

# At most this many blocks are sampled each way. Their mean is then accurate to a hundredth of the noise's sigma.
MOST_BLOCKS = 12
_FEWEST_BLOCKS = 16  # With fewer blocks than this no drift is estimated, since one object could sway their mean.
_ROUNDS = 3  # rounds of reweighting, after which the robust mean has settled
_SIGNIFICANT = 2.5  # a drift under this many standard errors is chance, and following it would cost bits
# The largest drift that is corrected, in canvas units. A larger change is seen by each cell's own test.
_MOST_DRIFT = 0.75 * LEVEL


@step
def _block_sums(source: Samples, theirs: Array, y: int, x: int, v: int, u: int) -> tuple[float, float]:
    ours = predicted = floats16(0)
    for row in range(BLOCK):
        if source.depth == 8:
            ours += to_float(load16(source.narrow, (y + row, x)))
        else:
            ours += to_float(load16(source.wide, (y + row, x)))
        predicted += to_float(load16(theirs, (MARGIN + v + row, MARGIN + u)))
    return total(ours) * 2.0 ** (BITS - source.depth), total(predicted)


@kernel
def drift(source: Samples, theirs: Array, vectors: Array, gain: float, offset: float, misses: Array) -> float:
    """Return the mean amount, in canvas units, by which `source` lies above its prediction `gain * theirs + offset`.

    `theirs` is the canvas of the reference frame's estimate, and `misses` is scratch space.
    """
    rows, columns, count = source.height // BLOCK, source.width // BLOCK, 0
    for row in range(0, rows, rows // (MOST_BLOCKS + 1) + 1):
        for column in range(0, columns, columns // (MOST_BLOCKS + 1) + 1):
            y, x = BLOCK * row, BLOCK * column
            v, u = y + round(vectors[row, column, 0] / SUBPEL), x + round(vectors[row, column, 1] / SUBPEL)
            if 0 <= v <= source.height - BLOCK and 0 <= u <= source.width - BLOCK and count < misses.size:
                ours, predicted = _block_sums(source, theirs, y, x, v, u)
                misses[count], count = (ours - gain * predicted) / BLOCK**2 - offset, count + 1
    if count < _FEWEST_BLOCKS:
        return 0.0
    mean, spread, weights = 0.0, float(LEVEL), 1.0
    for _ in range(_ROUNDS):
        weights = summed = squares = 0.0
        for index in range(count):
            miss = misses[index] - mean
            weight = 1 / (1 + (miss / (2 * spread)) ** 2) ** 2
            weights, summed, squares = weights + weight, summed + weight * miss, squares + weight * miss * miss
        mean, spread = mean + summed / weights, np.sqrt(squares / weights) + 1
    chance = _SIGNIFICANT**2 * spread**2 / weights
    return min(max(mean * max(1 - chance / (mean**2 + 1e-9), 0.0), -_MOST_DRIFT), _MOST_DRIFT)
