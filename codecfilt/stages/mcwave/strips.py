"""The strips of a plane, how threads share them, and the scratch for that."""

import functools
from collections.abc import Callable

import numpy as np

from codecfilt.core.motion_field import BLOCK
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.haar import CELL
from codecfilt.dsp.workers import Workers
from codecfilt.motion import compensate
from codecfilt.stages.mcwave import wiener

# Larger strips leave the cache. Smaller ones mean more calls from Python, at each of which threads can meet at the
# interpreter's lock, and more rows done twice at their borders, which sets the least height.
_STRIP_SAMPLES = 1_100_000
_LEAST_ROWS = 64


class Workspace(haar.Scratch):
    """One thread's scratch."""

    def __init__(self, rows: int, width: int, levels: int) -> None:
        super().__init__(rows, width, levels)
        self.tiles = compensate.new_scratch()
        self.blocks = wiener.new_scratch(width)
        self.origins = np.zeros((width // (8 * CELL), 2), np.int64)
        self.rows = canvas.aligned_zeros((3 * levels + 2, width // CELL), np.float32)


Step = Callable[[Workspace, int, int], None]  # on picture rows top to bottom


class Strips:
    def __init__(self, size: tuple[int, ...], levels: int, workers: Workers | None) -> None:
        """Without `workers`, all is done on the calling thread."""
        self._workers = workers
        threads = workers.count if workers else 1
        count = threads * -(-size[0] * size[1] // (threads * _STRIP_SAMPLES))
        rows = max(-(-size[0] // (count * BLOCK)) * BLOCK, _LEAST_ROWS)
        strips = [(top, min(top + rows, size[0])) for top in range(0, size[0], rows)]
        shares = np.array_split(strips, min(threads, len(strips)))
        self._parts = [(Workspace(rows, canvas.canvas_shape(*size)[1], levels), share.tolist()) for share in shares]

    def run(self, *steps: Step) -> None:
        """Each step on every strip, before the next step starts."""
        for step in steps:
            run_part = functools.partial(_run_part, step)
            if self._workers:
                self._workers.map(run_part, self._parts)
            else:
                run_part(self._parts[0])


def _run_part(step: Step, part: tuple[Workspace, list[list[int]]]) -> None:
    workspace, strips = part
    for top, bottom in strips:
        step(workspace, top, bottom)
