"""The steps of mcwave on one plane. Each goes through the plane in strips, which may run at the same time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.frame import Array, Frame, sample_type
from codecfilt.motion import compensate, refine
from codecfilt.motion.field import MotionField
from codecfilt.noise.profile import BANDS, PlaneNoise
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import shares, tuning, wiener

# A strip of this many samples still fits a shared cache, with its scratch. Smaller ones mean more calls from
# Python, and more rows done twice at their borders, which sets the least height.
_STRIP_SAMPLES = 600_000
_LEAST_STRIP_ROWS = 64
# Two threads have enough to do with a part of the pipeline each, except in two-way filtering, which works in
# bursts. Handing strips from core to core costs a third more time in all.
_THREADS_WITHOUT_SHARING = 2
# Below this variance a band holds nothing but rounding, and dividing by it would overflow.
_LEAST_VARIANCE = 1e-4
_NO_VARIANCES = np.empty((0, 0, 0), np.int16)
# Offsets in sixteenths of a sample that take turns in rounding a vector to whole cells.
_DITHER = (8, 40, 24, 56)


@dataclass(frozen=True)
class Estimate:
    """A plane's samples on a canvas, and the variance left in each band of each cell."""

    samples: Array
    variances: Array


@dataclass
class Neighbour:
    """The estimate of the frame before or after, and the motion that leads there."""

    estimate: Estimate
    motion: MotionField
    #: The vectors for this plane, kept from their first use.
    vectors: Array | None = None


class _Judge:
    """A table of rules with a row per band, and the factors that turn windowed energy into noise variances."""

    def __init__(self, rules: Array, levels: int) -> None:
        self.rules, self.levels = rules, levels
        level = np.minimum(np.arange(len(rules)) // 3, levels - 1)
        window_area = (1 + 2 * rules[:, 0]) ** 2
        self._unit = 4.0**level / (haar.ENERGY_GAIN * canvas.LEVEL**2 * window_area)
        self.per_noise = np.empty(len(rules), np.float32)

    def set_noise(self, noise: PlaneNoise) -> None:
        variances = noise.bands_for(self.levels)[: len(self.rules)]
        self.per_noise[:] = self._unit / np.maximum(variances, _LEAST_VARIANCE)


class _Room(haar.Scratch):
    """One thread's scratch."""

    def __init__(self, rows: int, width: int, levels: int) -> None:
        super().__init__(rows, width, levels)
        self.tiles = compensate.new_scratch()
        self.blocks = wiener.new_scratch(width)
        self.origins = np.zeros((width // (8 * CELL), 2), np.int64)
        self.rows = canvas.aligned_zeros((3 * levels + 2, width // CELL), np.float32)


def _strips(height: int, width: int, threads: int) -> list[tuple[int, int]]:
    count = max(-(-height * width // _STRIP_SAMPLES), threads)
    rows = max(-(-height // (count * 8)) * 8, _LEAST_STRIP_ROWS)
    return [(top, min(top + rows, height)) for top in range(0, height, rows)]


class PlaneFilter:
    def __init__(self, frame: Frame, index: int, effort: tuning.Effort, context: Context) -> None:
        self._index, self._context = index, context
        self._size, self._subsampling = frame.planes[index].shape, frame.subsampling(index)
        self._work = work = effort.chroma if index else effort.luma
        threads = context.workers.count
        self._shared = threads > _THREADS_WITHOUT_SHARING or effort.window > 0
        self._strips = _strips(*self._size, threads if self._shared else 1)
        self._cell_rows = -(-self._size[0] // CELL)
        self._residual = canvas.new_canvas(*self._size)
        self._map_shape = (self._residual.shape[0] // CELL, self._residual.shape[1] // CELL)
        self._per_brightness = canvas.aligned_zeros(self._map_shape, np.float32)
        self._temporal = _Judge(tuning.temporal_table(effort.temporal, work.levels), work.levels)
        self._fusion = _Judge(tuning.temporal_table(effort.fusion or effort.temporal, work.levels), work.levels)
        self._spatial = _Judge(tuning.spatial_table(effort.spatial, work.spatial_levels), work.spatial_levels)
        self._spare: list[Estimate] = []
        self._rooms: list[_Room] = []
        self._noise: PlaneNoise | None = None
        self._brightness: Array | None = None
        self._per_level = np.ones(256, np.float32)
        self._turn = 0

    def advance(self, frame: Frame, other: Neighbour | None) -> Estimate:
        """The estimate of `frame` from itself and from its neighbour."""
        self._use_noise_of(frame)
        estimate = self._new_estimate()
        self._each(canvas.import_rows, frame.planes[self._index], frame.depth, estimate.samples)
        if other is None:
            estimate.variances[:] = WHOLE
            self._mirror(estimate.samples)
        else:
            self._merge(estimate, _NO_VARIANCES, other, self._temporal, estimate)
        return estimate

    def fuse(self, frame: Frame, estimate: Estimate, other: Neighbour) -> Estimate:
        """`estimate`, improved by a neighbouring frame's estimate that was made from different frames."""
        self._use_noise_of(frame)
        fused = self._new_estimate()
        self._merge(estimate, estimate.variances, other, self._fusion, fused)
        return fused

    def finish(self, frame: Frame, estimate: Estimate) -> tuple[Array, PlaneNoise]:
        """Shrink the noise that is left in `estimate`. Returns the samples, and the noise still in them."""
        self._use_noise_of(frame)
        assert self._noise is not None
        target = np.empty(self._size, sample_type(self._context.depth))
        kept = self._each_with_room(self._finish_strip, frame, estimate, target)
        if self._work.second_pass:
            self._mirror(self._residual)
            self._each_with_room(self._second_pass_strip, frame, estimate, target)
        if not self._context.followed:
            return target, self._noise
        return target, PlaneNoise(self._noise.bands * np.sum(kept, axis=0) / self._cell_rows, self._noise.curve)

    def mix(self, estimate: Estimate, other: Estimate, share: float) -> None:
        """Move `estimate` toward another of the same frame."""
        for ours, theirs in ((estimate.samples, other.samples), (estimate.variances, other.variances)):
            canvas.move_toward(ours.reshape(-1), theirs.reshape(-1), share)

    def recycle(self, estimate: Estimate | None) -> None:
        if estimate is not None:
            self._spare.append(estimate)

    def _merge(self, ours: Estimate, own: Array, other: Neighbour, judge: _Judge, into: Estimate) -> None:
        """Move `ours` toward `other` as far as each band of each cell agrees."""
        if other.vectors is None:
            other.vectors = other.motion.for_plane(self._subsampling)
            if self._work.polish:
                other.vectors = self._polished(ours, other.estimate, other.vectors)
        self._turn += 1
        self._each_with_room(self._compare_strip, ours, other.estimate, other.vectors)
        self._each_with_room(self._merge_strip, ours.samples, own, other.estimate, other.vectors, judge, into)
        self._mirror(into.samples)

    def _polished(self, ours: Estimate, other: Estimate, vectors: Array) -> Array:
        """The shared field was found on noisy frames; `other` is cleaner."""
        self._mirror(ours.samples)
        self._each_with_room(self._compare_strip, ours, other, vectors)
        bowls = refine.new_bowls(vectors)
        self._each(refine.fit_residual_bowls, ours.samples, self._residual, bowls)
        return refine.polished(bowls, vectors)

    def _compare_strip(
        self, ours: Estimate, other: Estimate, vectors: Array, room: _Room, top: int, bottom: int
    ) -> None:
        tolerance = self._work.tolerance
        compensate.subtract_prediction(
            ours.samples, other.samples, vectors, tolerance, top, bottom, room.tiles, self._residual
        )
        canvas.mirror_margins(self._residual, *self._size, top, bottom)

    def _merge_strip(
        self,
        samples: Array,
        own: Array,
        other: Estimate,
        vectors: Array,
        judge: _Judge,
        into: Estimate,
        room: _Room,
        top: int,
        bottom: int,
    ) -> None:
        first, cells = room.measure(self._residual, top, bottom, judge.levels)
        shares.temporal_shares(
            room.energy, first // CELL, cells, self._cell_rows, judge.per_noise, self._per_brightness, judge.rules,
            vectors, _DITHER[self._turn % len(_DITHER)], other.variances, own, room.origins, room.rows, room.share,
            into.variances,
        )  # fmt: skip
        room.remove(self._residual, top, bottom, judge.levels, samples, into.samples, first)

    def _finish_strip(
        self, frame: Frame, estimate: Estimate, target: Array, room: _Room, top: int, bottom: int
    ) -> Array | None:
        judge, source, depth = self._spatial, frame.planes[self._index], self._context.depth
        if not judge.levels:
            canvas.export_rows(estimate.samples, MARGIN + top, source, frame.depth, target, depth, top, bottom)
            return self._variance_kept(estimate, None, top, bottom)
        first, cells = room.measure(estimate.samples, top, bottom, judge.levels)
        shares.spatial_shares(
            room.energy, first // CELL, cells, self._cell_rows, judge.per_noise, self._per_brightness, judge.rules,
            estimate.variances, room.share,
        )  # fmt: skip
        if self._work.second_pass:  # the residual's canvas is free, and becomes the pilot
            room.remove(estimate.samples, top, bottom, judge.levels, estimate.samples, self._residual, first)
        else:
            room.remove(estimate.samples, top, bottom, judge.levels, estimate.samples, room.removed, 0)
            canvas.export_rows(room.removed, HALO, source, frame.depth, target, depth, top, bottom)
        return self._variance_kept(estimate, room.share, top, bottom)

    def _second_pass_strip(
        self, frame: Frame, estimate: Estimate, target: Array, room: _Room, top: int, bottom: int
    ) -> None:
        assert self._noise is not None
        band_noise = np.maximum(self._noise.bands, _LEAST_VARIANCE) * canvas.LEVEL**2 * tuning.WIENER_NOISE
        wiener.filter_rows(
            estimate.samples, self._residual, estimate.variances, self._per_brightness, self._cell_rows,
            band_noise.astype(np.float32), room.blocks, room.removed, top, bottom,
        )  # fmt: skip
        canvas.export_rows(
            room.removed, 0, frame.planes[self._index], frame.depth, target, self._context.depth, top, bottom
        )

    def _variance_kept(self, estimate: Estimate, share: Array | None, top: int, bottom: int) -> Array | None:
        """Of each band of a profile, summed over a strip's rows of cells. Whole numbers, so that strips add up exactly."""
        if not self._context.followed:
            return None
        bands, first, rows = np.arange(BANDS), (MARGIN + top) // CELL, -(-(bottom - top) // CELL)
        columns = slice(shares.CELL_MARGIN, shares.CELL_MARGIN - (-self._size[1] // CELL), 4)
        variances = estimate.variances[np.minimum(bands, 3 * self._work.levels), first : first + rows, columns]
        if share is not None:
            removed = share[
                np.minimum(bands, 3 * self._work.spatial_levels), HALO // CELL : HALO // CELL + rows, columns
            ]
            variances = variances * (1 - removed / WHOLE) ** 2
        return np.rint(variances.mean(axis=2)).sum(axis=1) / WHOLE

    def _use_noise_of(self, frame: Frame) -> None:
        assert frame.noise is not None and frame.brightness is not None
        noise = frame.noise.planes[self._index]
        if noise is not self._noise:
            self._per_level = 1 / noise.curve_table()
            for judge in (self._temporal, self._fusion, self._spatial):
                judge.set_noise(noise)
        if noise is not self._noise or frame.brightness is not self._brightness:
            shares.map_brightness(
                frame.brightness, *self._subsampling, self._cell_rows, self._per_level, self._per_brightness
            )
        self._noise, self._brightness = noise, frame.brightness

    def _new_estimate(self) -> Estimate:
        if self._spare:
            return self._spare.pop()
        variances = canvas.aligned_zeros((3 * self._work.levels + 1, *self._map_shape), np.int16)
        return Estimate(canvas.new_canvas(*self._size), variances)

    def _mirror(self, samples: Array) -> None:
        canvas.mirror_margins(samples, *self._size, 0, self._size[0])

    def _each(self, step: Callable[..., None], *arguments: Any) -> None:
        self._map(lambda strip: step(*arguments, *strip))

    def _each_with_room(self, step: Callable[..., Any], *arguments: Any) -> list[Any]:
        def run(strip: tuple[int, int]) -> Any:
            try:
                room = self._rooms.pop()
            except IndexError:
                room = _Room(
                    self._strips[0][1], self._residual.shape[1], max(self._work.levels, self._work.spatial_levels)
                )
            result = step(*arguments, room, *strip)
            self._rooms.append(room)
            return result

        return self._map(run)

    def _map(self, run: Callable[[tuple[int, int]], Any]) -> list[Any]:
        return self._context.workers.map(run, self._strips) if self._shared else list(map(run, self._strips))
