"""Whole-pixel block matching on one level of a guide. Vectors here count pixels of that level."""

import functools
from typing import TypeAlias

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK
from codecfilt.dsp.canvas import MARGIN
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, absolute_distance, join, load16, prefetch

Vector: TypeAlias = tuple[int, int]  # down, right
Block: TypeAlias = tuple[Vec, Vec]  # in halves: the compiler makes slow code of longer vectors
Match: TypeAlias = tuple[int, int, Vector]  # cost, error, vector

NO_VECTOR = -32768  # marks a block that has no seed vector

# The penalty for a vector that differs from its neighbours', in 64ths of its matching error: for the first pixel of
# distance, and for each further one up to a cap. It is a share because noise also moves the error by a share of itself.
_FIRST_STEP_PENALTY = 5
_STEP_PENALTY = 1
_PENALTY_CAP = 16
_MAX_DESCENT_STEPS = 8
_STEPS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0)])
_NO_PARENTS = np.empty((0, 0, 2), np.int16)


@step
def _two_rows(picture: Array, y: int, x: int) -> Vec:
    return join(load16(picture, (y, x)), load16(picture, (y + 1, x)))


@step
def _eight_rows(picture: Array, y: int, x: int) -> Vec:
    upper = join(_two_rows(picture, y, x), _two_rows(picture, y + 2, x))
    return join(upper, join(_two_rows(picture, y + 4, x), _two_rows(picture, y + 6, x)))


@step
def _block(picture: Array, y: int, x: int) -> Block:
    return _eight_rows(picture, y, x), _eight_rows(picture, y + 8, x)


@step
def _distance(a: Vector, b: Vector) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


@step
def _better(block: Block, reference: Array, y: int, x: int, expected: Vector, best: Match, vector: Vector) -> Match:
    """Return `best`, or `vector` if that costs less for the `block` at canvas position (y, x)."""
    # Refinement reads one pixel around the block.
    if not (0 < y + vector[0] < reference.shape[0] - BLOCK and 0 < x + vector[1] < reference.shape[1] - BLOCK):
        return best
    twin = _block(reference, y + vector[0], x + vector[1])
    # Sum in 32 bits. If the operands are widened first, LLVM no longer uses the CPU's SAD instruction.
    error = int(np.int32(absolute_distance(block[0], twin[0]) + absolute_distance(block[1], twin[1])))
    distance = _distance(vector, expected)
    penalty = min(_FIRST_STEP_PENALTY + _STEP_PENALTY * (distance - 1), _PENALTY_CAP) if distance else 0
    cost = (error + 1) * (64 + penalty)
    return (cost, error, vector) if cost < best[0] else best


@step
def _descend(block: Block, reference: Array, y: int, x: int, expected: Vector, best: Match) -> Match:
    before = best[2]
    for _ in range(_MAX_DESCENT_STEPS):
        start = best[2]
        for side in range(4):
            vector = start[0] + _STEPS[side, 0], start[1] + _STEPS[side, 1]
            if _distance(vector, before):
                best = _better(block, reference, y, x, expected, best, vector)
        if not _distance(best[2], start):
            break
        before = start
    return best


@step
def _expected(vectors: Array, row: int, column: int, axis: int) -> int:
    """Return the median of the neighbours that are already done: left, above, and above right."""
    if row == 0:
        return np.int64(vectors[0, column - 1, axis] if column else 0)  # type: ignore[return-value]
    above = vectors[row - 1, column, axis]
    left = vectors[row, column - 1, axis] if column else above
    corner = vectors[row - 1, min(column + 1, vectors.shape[1] - 1), axis]
    return np.int64(max(min(left, above), min(max(left, above), corner)))  # type: ignore[return-value]


@step
def _offer(candidates: Array, count: int, down: int, right: int, slack: int) -> int:
    """Add a candidate, unless one within `slack` is there. Returns the new count."""
    fresh = down != NO_VECTOR
    for index in range(count):
        fresh &= max(abs(candidates[index, 0] - down), abs(candidates[index, 1] - right)) > slack
    candidates[count, 0], candidates[count, 1] = down, right
    return count + fresh


@step
def _gather(row: int, column: int, expected: Vector, parents: Array, seeds: Array, candidates: Array) -> int:
    """List the vectors that are worth a try, and return their count."""
    count = _offer(candidates, _offer(candidates, 0, expected[0], expected[1], 0), 0, 0, 0)
    for seed in range(seeds.shape[0]):
        count = _offer(candidates, count, seeds[seed, row, column, 0], seeds[seed, row, column, 1], 0)
    for side in range(3 if parents.size else 0):  # the coarse block that holds this one, and the two that touch it
        y = min(max((row >> 1) + (side & 1) * (2 * (row & 1) - 1), 0), parents.shape[0] - 1)
        x = min(max((column >> 1) + (side >> 1) * (2 * (column & 1) - 1), 0), parents.shape[1] - 1)
        count = _offer(candidates, count, 2 * parents[y, x, 0], 2 * parents[y, x, 1], 1)
    return count


@step
def fetch_ahead(current: Array, reference: Array, y: int, down: int, column: int) -> None:
    """Ask for one block's worth of the next row of blocks, in memory order."""
    for offset in range(BLOCK * BLOCK * column, BLOCK * BLOCK * (column + 1), 64):
        prefetch(current, (y, offset))
        prefetch(reference, (y + down, offset))


@kernel
def _match(
    current: Array, reference: Array, parents: Array, seeds: Array, lattice: Array, candidates: Array, vectors: Array
) -> int:
    total_error = 0
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            y, x = MARGIN + BLOCK * row, MARGIN + BLOCK * column
            expected = _expected(vectors, row, column, 0), _expected(vectors, row, column, 1)
            fetch_ahead(current, reference, y + BLOCK, expected[0], column)
            count = _gather(row, column, expected, parents, seeds, candidates)
            block, best = _block(current, y, x), (1 << 40, 0, (0, 0))
            for index in range(count + len(lattice)):
                listed = candidates[index] if index < count else lattice[index - count]
                best = _better(block, reference, y, x, expected, best, (listed[0], listed[1]))
            # Where the neighbours' vector won, only every fourth block searches around it. That is enough to keep a
            # wrong vector from spreading.
            if best[1] and (_distance(best[2], expected) or (2 * row + column) & 3 == 0):
                best = _descend(block, reference, y, x, expected, best)
            total_error += best[1]
            vectors[row, column, 0], vectors[row, column, 1] = best[2]
    return total_error


@functools.cache
def _lattice(reach: int) -> Array:
    span = np.arange(-reach, reach + 1, 2) if reach else np.arange(0)
    return np.column_stack([span.repeat(span.size), np.tile(span, span.size)])


def match_blocks(
    current: Array, reference: Array, grid: tuple[int, int], parents: Array | None, seeds: list[Array], reach: int = 0
) -> tuple[Array, float]:
    """Return the vector of each block, and the mean error of a pixel.

    Each block starts from the best of: its neighbours' vectors, zero, each field in `seeds`, the coarser field
    `parents`, and every second position within `reach`. It then walks downhill.
    """
    vectors = np.empty((*grid, 2), np.int16)
    lattice, coarse = _lattice(reach), _NO_PARENTS if parents is None else parents
    stacked = np.array(seeds, np.int16).reshape(-1, *grid, 2)
    error = _match(current, reference, coarse, stacked, lattice, np.empty((len(seeds) + 6, 2), np.int64), vectors)
    return vectors, error / (grid[0] * grid[1] * BLOCK**2)
