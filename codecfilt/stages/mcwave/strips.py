"""The strips of a plane, and how threads share them."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from codecfilt.core.motion_field import BLOCK
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.haar import CELL
from codecfilt.kernels.jit import Packed
from codecfilt.motion import compensate
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import shares, wiener
from codecfilt.stages.mcwave.driver import Strip
from codecfilt.stages.mcwave.tuning import Work

# The fewest rows in a strip. Each also computes some 50 rows of halo, which would outweigh a smaller one.
_LEAST_ROWS = 96
# The least work for a thread, in pixels times wavelet levels. It takes about a millisecond, which outweighs waiting for
# the GIL.
_LEAST_WORK = 700_000


def threads_worth(size: tuple[int, ...], work: Work) -> int:
    """Return how many threads a plane of this size has enough work for."""
    return size[0] * size[1] * work.levels * (1 + work.polish + work.second_pass) // _LEAST_WORK


class Strips:
    def __init__(self, size: tuple[int, ...], work: Work, context: Context) -> None:
        self._size, self._work, self._keep_shares, self._workers = size, work, context.followed, context.workers
        # One thread is left to the analysis, unless the second pass makes this plane's work far the larger part.
        threads = context.workers.count - (not work.second_pass)
        count = max(min(threads, size[0] // _LEAST_ROWS, threads_worth(size, work)), 1)
        borders = [*(round(size[0] * index / (count * BLOCK)) * BLOCK for index in range(count)), size[0]]
        self.all = [self._new(top, bottom) for top, bottom in itertools.pairwise(borders)]
        self._packed = [Packed(strip) for strip in self.all]

    def run(self, kernel: Callable[..., object], *arguments: object) -> None:
        """Run a kernel that takes `arguments` and a strip on the whole plane."""
        self._workers.map(functools.partial(kernel, Packed(*arguments)), self._packed)

    def _new(self, top: int, bottom: int) -> Strip:
        (height, width), levels = canvas.canvas_shape(*self._size), max(self._work.levels, self._work.spatial_levels)
        # enough for the halo on both sides of the picture's edge, where rows are mirrored
        ring_rows = 2 * CELL * max(levels + 1, 3)
        return Strip(
            top,
            bottom,
            haar.new_bands(width, levels, height // CELL if self._keep_shares else 0),
            shares.new_scratch(width // CELL, levels),
            wiener.new_scratch(width if self._work.second_pass else 0),
            compensate.new_scratch(),
            compensate.new_tile_rows(2, width),
            canvas.aligned_zeros((ring_rows, width), np.int16),
            canvas.aligned_zeros((ring_rows, width), np.int16),
        )
