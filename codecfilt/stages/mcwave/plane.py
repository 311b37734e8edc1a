"""The steps of mcwave on one plane, each done a strip at a time."""

import threading
from dataclasses import dataclass

import numpy as np

from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.frame import Array, Frame
from codecfilt.motion import compensate, refine
from codecfilt.noise.profile import PlaneNoise
from codecfilt.stages.mcwave import shares, tuning

Strip = tuple[int, int]  # picture rows, top and bottom

import os
# Taller strips repeat less work at their borders; shorter ones stay in cache and share out more evenly.
_STRIP_ROWS = int(os.environ.get("STRIP",144))
# Below this variance a band holds nothing but rounding, and dividing by it would overflow.
_LEAST_VARIANCE = 1e-4
_NO_VARIANCES = np.empty((0, 0, 0), np.int16)
# Offsets in sixteenths of a sample that take turns in rounding a vector to whole cells.
_DITHER = (8, 40, 24, 56)


@dataclass
class Estimate:
    """A plane's samples on a canvas, and the variance left in each band of each cell."""

    samples: Array
    variances: Array


class _Judge:
    """A table of rules with a row per band, and the factors that turn windowed energy into noise variances."""

    def __init__(self, rules: Array, levels: int) -> None:
        self.rules, self._levels = rules, levels
        level = np.minimum(np.arange(len(rules)) // 3, levels - 1)
        window_area = (1 + 2 * rules[:, 0]) ** 2
        self._unit = 4.0**level / (haar.ENERGY_GAIN * canvas.LEVEL**2 * window_area)
        self.per_noise = np.empty(len(rules), np.float32)

    def set_noise(self, noise: PlaneNoise) -> None:
        variances = noise.bands_for(self._levels)[: len(self.rules)]
        self.per_noise[:] = self._unit / np.maximum(variances, _LEAST_VARIANCE)


class _Room(haar.Scratch):
    def __init__(self, rows: int, width: int, levels: int) -> None:
        super().__init__(rows, width, levels)
        self.tiles = compensate.new_scratch()
        self.origins = np.zeros((width // (8 * CELL), 2), np.int64)
        self.rows = canvas.aligned_zeros((3 * levels + 2, width // CELL), np.float32)


class PlaneFilter:
    """Holds the buffers for one plane of a stream. Steps on different strips may run at the same time."""

    def __init__(self, frame: Frame, index: int, effort: tuning.Effort) -> None:
        self.index = index
        self.height, self.width = frame.planes[index].shape
        self.subsampling = frame.subsampling(index)
        kind = min(index, 1)
        self._levels, self._spatial_levels = effort.levels[kind], effort.spatial_levels[kind]
        self._tolerance = effort.tolerance[kind]
        count = -(-self.height // _STRIP_ROWS)
        self._strip_rows = rows = -(-self.height // (count * 8)) * 8
        self.strips = [(top, min(top + rows, self.height)) for top in range(0, self.height, rows)]
        self._cell_rows = -(-self.height // CELL)
        self._residual = canvas.new_canvas(self.height, self.width)
        self._map_shape = (self._residual.shape[0] // CELL, self._residual.shape[1] // CELL)
        self._per_brightness = canvas.aligned_zeros(self._map_shape, np.float32)
        self._temporal = _Judge(tuning.temporal_rules(tuning.TEMPORAL, self._levels), self._levels)
        self._fusion = _Judge(tuning.temporal_rules(tuning.FUSION, self._levels), self._levels)
        self._spatial = _Judge(tuning.spatial_rules(self._spatial_levels), self._spatial_levels)
        self._spare: list[Estimate] = []
        self._local = threading.local()

    def new_estimate(self) -> Estimate:
        if self._spare:
            return self._spare.pop()
        variances = canvas.aligned_zeros((3 * self._levels + 1, *self._map_shape), np.int16)
        return Estimate(canvas.new_canvas(self.height, self.width), variances)

    def recycle(self, estimate: Estimate) -> None:
        self._spare.append(estimate)

    def set_noise(self, frame: Frame) -> None:
        """Make the following steps use this frame's noise."""
        assert frame.noise is not None and frame.brightness is not None
        noise = frame.noise.planes[self.index]
        table = 1 / noise.curve_table()
        shares.map_brightness(frame.brightness, *self.subsampling, self._cell_rows, table, self._per_brightness)
        for judge in (self._temporal, self._fusion, self._spatial):
            judge.set_noise(noise)

    def load(self, strip: Strip, frame: Frame, into: Estimate) -> None:
        canvas.import_rows(frame.planes[self.index], frame.depth, into.samples, *strip)

    def start_over(self, strip: Strip, estimate: Estimate) -> None:
        """Mark freshly loaded samples as all that is known."""
        top, bottom = ((MARGIN + row + CELL - 1) // CELL for row in strip)
        estimate.variances[:, top:bottom] = WHOLE
        self.mirror(strip, estimate.samples)

    def mirror(self, strip: Strip, samples: Array) -> None:
        canvas.mirror_margins(samples, self.height, self.width, *strip)

    def compare(self, strip: Strip, current: Estimate, other: Estimate, vectors: Array, rough: bool = False) -> None:
        """Work out how `current` differs from `other` warped onto it."""
        tolerance, tiles = self._tolerance, self._room().tiles
        compensate.subtract_prediction(current.samples, other.samples, vectors, tolerance, *strip, tiles, self._residual)
        self.mirror(strip, self._residual)

    def fit_motion(self, strip: Strip, current: Estimate, bowls: Array) -> None:
        """After `compare`, see which way each block's vector should move."""
        refine.fit_residual_bowls(current.samples, self._residual, *strip, bowls)

    def merge(self, strip: Strip, current: Estimate, other: Estimate, vectors: Array, turn: int, into: Estimate) -> None:
        """After `compare`, move `current` toward `other` as far as each band of each cell agrees.

        If `into` is `current`, that holds a frame as it came, with all its noise.
        """
        judge, own = (self._temporal, _NO_VARIANCES) if into is current else (self._fusion, current.variances)
        room = self._room()
        first, cells = self._measure(self._residual, strip, self._levels)
        shares.temporal_shares(
            room.energy, first // CELL, cells, self._cell_rows, judge.per_noise, self._per_brightness, judge.rules,
            vectors, _DITHER[turn % len(_DITHER)], other.variances, own, room.origins, room.rows, room.share,
            into.variances,
        )  # fmt: skip
        self._remove(self._residual, strip, self._levels, current.samples, into.samples, first)
        self.mirror(strip, into.samples)

    def finish(self, strip: Strip, estimate: Estimate, frame: Frame, target: Array, depth: int) -> None:
        """Shrink what noise is left in `estimate`, and round the result into `target`."""
        room, judge = self._room(), self._spatial
        first, cells = self._measure(estimate.samples, strip, self._spatial_levels)
        shares.spatial_shares(
            room.energy, first // CELL, cells, self._cell_rows, judge.per_noise, self._per_brightness, judge.rules,
            estimate.variances, room.share,
        )  # fmt: skip
        self._remove(estimate.samples, strip, self._spatial_levels, estimate.samples, room.removed, 0)
        canvas.export_rows(room.removed, HALO, frame.planes[self.index], frame.depth, target, depth, *strip)

    def _measure(self, samples: Array, strip: Strip, levels: int) -> tuple[int, int]:
        """Returns the canvas row of scratch row 0, and the row of cells in the scratch at which the strip ends."""
        room, first, cells = self._room(), MARGIN + strip[0] - HALO, -(-(HALO + strip[1] - strip[0]) // CELL)
        haar.measure_bands(samples, first, cells * CELL + HALO, levels, room.lows, room.energy)
        return first, cells

    def _remove(self, samples: Array, strip: Strip, levels: int, minuend: Array, target: Array, target_first: int) -> None:
        room, first, rows = self._room(), MARGIN + strip[0] - HALO, strip[1] - strip[0]
        haar.remove_shares(
            samples, first, rows, levels, room.lows, room.share, room.removed, room.carry, minuend, target, target_first
        )

    def _room(self) -> _Room:
        if not hasattr(self._local, "room"):
            self._local.room = _Room(self._strip_rows, self._residual.shape[1], max(self._levels, self._spatial_levels))
        room: _Room = self._local.room
        return room
