"""How a plane's brightness changes from one frame to the next, as in a fade or when a camera changes its gain."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK, SUBPEL, Exposure
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import load16, shift_right_unsigned, shorts16, to_float, to_int16, total

# Blocks that are compared, at most, down and across: enough to know the change within a few hundredths of a level.
_MOST_BLOCKS = 16
_FEWEST_BLOCKS = 6
# A block counts half if its residual from the fitted line is this many times the usual one. Such a block shows a moving
# object.
_OUTLIER = 2.0
_LEAST_MISS = 0.05  # The least usual residual, in levels. It keeps a perfect fit from dividing by zero.
_ROUNDS = 4  # Iterations of the reweighted least-squares fit. It has converged by then.
# On a gradient, the motion search mistakes part of a change of brightness for motion. A block counts half if its
# gradient changes the brightness by this many levels over one pixel, or over the distance from the median vector to its
# own.
_STEEP = 0.4
# Regularises the gain: this much is added to the variance of the blocks' means, in squared levels. A flat picture then
# gets an offset and no gain.
_FLATNESS = 4.0
# A change counts half where it is this many times its own standard error, or as large as the usual miss.
_SIGNIFICANT = 4.0
# The range of gains. Outside it, one frame cannot predict the other, and the gain would overflow a kernel.
_GAINS = (0.55, 1.8)


def exposure_change(frame: Frame, before: Frame, index: int) -> Exposure:
    """Return the change of plane `index`, from the frame `before` to `frame`, along its motion."""
    assert frame.motion is not None
    means = np.empty((3, _MOST_BLOCKS**2))
    planes, shifts = (frame.planes[index], before.planes[index]), frame.subsampling(index)
    count = int(_block_means(*planes, frame.depth, frame.motion.vectors, frame.motion.median, *shifts, means))
    if count < _FEWEST_BLOCKS:
        return Exposure()
    new, old, says = means[:, :count]
    changes = np.sort(new - old)  # the quartiles of the changes give a first estimate that a moving object cannot bias
    line, miss = np.array([0, changes[count // 2]]), float(changes[3 * count // 4] - changes[count // 4]) / 2
    _fit_change(old, new, says, miss + _LEAST_MISS, line)
    return Exposure(1 + float(line[0]), float(line[1]))


@step
def _mean(plane: Array, y: int, x: int, depth: int) -> float:
    """Return the mean of a block, in 8-bit levels. Its sixteen rows fit into 16 bits if each has 11."""
    summed = shorts16(0)
    for row in range(BLOCK):
        summed += shift_right_unsigned(to_int16(load16(plane, (y + row, x))) << (16 - depth), 5)
    return total(to_float(summed)) / (8 * BLOCK**2)  # type: ignore[no-any-return]


@step
def _mean_between(plane: Array, y: int, x: int, depth: int) -> float:
    """Return the mean of the block at a position in sixteenths."""
    top, left, down, across = y // SUBPEL, x // SUBPEL, y % SUBPEL / SUBPEL, x % SUBPEL / SUBPEL
    mean = 0.0
    for corner in range(4):
        weight = (down if corner >> 1 else 1 - down) * (across if corner & 1 else 1 - across)
        if weight:
            mean += weight * _mean(plane, top + (corner >> 1), left + (corner & 1), depth)
    return mean


@step
def _squared_slope(plane: Array, y: int, x: int, depth: int) -> float:
    """Return how much a block's mean changes if it is a pixel off."""
    mean, down, across = _mean(plane, y, x, depth), y - 1 if y else min(1, len(plane) - BLOCK), x - 1 if x else 0
    return (_mean(plane, down, x, depth) - mean) ** 2 + (_mean(plane, y, across, depth) - mean) ** 2


@kernel
def _block_means(
    now: Array, before: Array, depth: int, vectors: Array, usual: Array, down: int, across: int, means: Array
) -> int:
    """Return the means of evenly spread blocks and of their matches, and the weight of each.

    Returns their count. `usual` is the median vector.
    """
    rows, columns, count = now.shape[0] // BLOCK, now.shape[1] // BLOCK, 0
    for row in range(0, rows, rows // _MOST_BLOCKS + 1):
        for column in range(0, columns, columns // _MOST_BLOCKS + 1):
            vector = vectors[min(row << down, len(vectors) - 1), min(column << across, vectors.shape[1] - 1)]
            y, x = SUBPEL * BLOCK * row + (vector[0] >> down), SUBPEL * BLOCK * column + (vector[1] >> across)
            if 0 <= y <= SUBPEL * (now.shape[0] - BLOCK) and 0 <= x <= SUBPEL * (now.shape[1] - BLOCK):
                means[0, count] = _mean(now, BLOCK * row, BLOCK * column, depth)
                means[1, count] = _mean_between(before, y, x, depth)
                stray = ((vector[0] - usual[0]) / SUBPEL) ** 2 + ((vector[1] - usual[1]) / SUBPEL) ** 2
                doubt = _squared_slope(now, BLOCK * row, BLOCK * column, depth) * (1 + stray)
                means[2, count] = 1 / (1 + doubt / _STEEP**2)
                count += 1
    return count


@step
def _weighted_line(old: Array, new: Array, says: Array, line: Array, tolerated: float) -> tuple[float, float]:
    """Fit `line` anew, trusting the blocks that it fits. Returns the usual miss, and the mean square of the change."""
    weights = levels = squares = changes = products = misses = 0.0
    for block in range(old.size):
        change = new[block] - old[block]
        miss = abs(change - line[0] * old[block] - line[1])
        weight = says[block] / (1 + (miss / tolerated) ** 2)
        weights, misses = weights + weight, misses + weight * miss
        levels, squares = levels + weight * old[block], squares + weight * old[block] ** 2
        changes, products = changes + weight * change, products + weight * change * old[block]
    level, change = levels / weights, changes / weights
    variance = squares / weights - level**2
    line[0] = min(max((products / weights - level * change) / (variance + _FLATNESS), _GAINS[0] - 1), _GAINS[1] - 1)
    line[1] = change - line[0] * level
    return misses / weights + _LEAST_MISS, change**2 + line[0] ** 2 * variance


@kernel
def _fit_change(old: Array, new: Array, says: Array, miss: float, line: Array) -> None:
    """Fit the slope and offset of `new - old` against `old`, robustly, and shrink them unless they are plain."""
    change = 0.0
    for _ in range(_ROUNDS):
        miss, change = _weighted_line(old, new, says, line, _OUTLIER * miss)
    doubt = miss**2 * max(_SIGNIFICANT**2 / old.size, 1.0)
    trust = change**2 / (change**2 + doubt**2)
    line[0], line[1] = trust * line[0], trust * line[1]
