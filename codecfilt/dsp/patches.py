"""Steps on 8 x 8 patches of float32 frames, for the stages that group similar ones."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.kernels.jit import kernel, step

PATCH = 8
SAMPLES = PATCH * PATCH


@step
def keep_best(costs: Array, places: Array, cost: float, y: int, x: int) -> None:
    """Put (y, x) among the `places` with the lowest `costs`, which stay in rising order."""
    rank = len(costs) - 1
    if cost < costs[rank]:
        while rank and costs[rank - 1] > cost:
            costs[rank], places[rank, 0], places[rank, 1] = costs[rank - 1], places[rank - 1, 0], places[rank - 1, 1]
            rank -= 1
        costs[rank], places[rank, 0], places[rank, 1] = cost, y, x


@step
def copy_patch(picture: Array, y: int, x: int, row: Array) -> None:
    for line in range(PATCH):
        for column in range(PATCH):
            row[PATCH * line + column] = picture[np.uintp(y + line), np.uintp(x + column)]


@kernel
def aggregate(patches: Array, places: Array, sums: Array, counts: Array) -> None:
    """Add each patch into the frames at its place: (frame, y, x)."""
    for index in range(len(patches)):
        frame, y, x = places[index]
        for line in range(PATCH):
            target, count, source = (
                sums[frame, y + line, x:],
                counts[frame, y + line, x:],
                patches[index, PATCH * line :],
            )
            for column in range(PATCH):
                target[column] += source[column]
                count[column] += 1
