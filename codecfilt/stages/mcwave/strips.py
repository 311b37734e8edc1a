"""The strips of a plane, and how threads share them."""

from collections.abc import Callable

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.haar import CELL
from codecfilt.dsp.workers import Workers
from codecfilt.motion import compensate
from codecfilt.stages.mcwave import wiener
from codecfilt.stages.mcwave.driver import Workspace

# Larger strips leave the cache. Smaller ones mean more rows done twice at their borders, which sets the least height.
_STRIP_SAMPLES = 400_000
_LEAST_ROWS = 64


def _new_workspace(rows: int, width: int, levels: int) -> Workspace:
    return Workspace(
        haar.new_bands(rows, width, levels),
        compensate.new_scratch(),
        np.zeros((width // (8 * CELL), 2), np.int64),
        canvas.aligned_zeros((3 * levels + 2, width // CELL), np.float32),
        wiener.new_scratch(width),
    )


class Strips:
    def __init__(self, size: tuple[int, ...], levels: int, workers: Workers | None) -> None:
        """Without `workers`, all is done on the calling thread."""
        self._workers = workers
        threads = workers.count if workers else 1
        count = threads * -(-size[0] * size[1] // (threads * _STRIP_SAMPLES))
        rows = max(-(-size[0] // (count * BLOCK)) * BLOCK, _LEAST_ROWS)
        strips = np.array([(top, min(top + rows, size[0])) for top in range(0, size[0], rows)])
        shares = np.array_split(strips, min(threads, len(strips)))
        self._parts = [(share, _new_workspace(rows, canvas.canvas_shape(*size)[1], levels)) for share in shares]

    @property
    def shared(self) -> bool:
        return len(self._parts) > 1

    def run(self, work: Callable[[Array, Workspace], object]) -> None:
        """On each thread's share of the strips."""
        if self._workers and self.shared:
            self._workers.map(lambda part: work(*part), self._parts)
        else:
            work(*self._parts[0])
