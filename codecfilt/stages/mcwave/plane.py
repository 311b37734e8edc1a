"""The steps of mcwave on one plane. Each goes through the plane in strips, which may run at the same time."""

import functools
from dataclasses import dataclass

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, sample_type
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import BANDS, PlaneNoise
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.motion import refine, resample
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import driver, tuning, wiener
from codecfilt.stages.mcwave.driver import BLEND, COMPARE, LOAD, MIRROR, Canvases, Samples, Weighing, Workspace
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN
from codecfilt.stages.mcwave.shares import Link, Variances
from codecfilt.stages.mcwave.strips import Strips
from codecfilt.stages.mcwave.weighing import LEAST_VARIANCE, Weigher, mean_restored

# Two threads have enough to do with a part of the pipeline each, except in two-way filtering, which works in
# bursts. Handing strips from core to core costs a third more time in all.
_THREADS_WITHOUT_SHARING = 2
_NO_VARIANCES, _NO_CANVAS, _NO_VECTORS = (np.empty((0,) * axes, np.int16) for axes in (3, 2, 3))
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
    #: Of the later of the two frames, whose map says how much of it lingers from the earlier one.
    noise: PlaneNoise
    #: The vectors for this plane, kept from their first use.
    vectors: Array | None = None


class PlaneFilter:
    def __init__(self, frame: AnalysedFrame, index: int, effort: tuning.Effort, context: Context) -> None:
        self._index, self._context = index, context
        self._size, self._subsampling = frame.planes[index].shape, frame.subsampling(index)
        self._work = work = effort.chroma if index else effort.luma
        shared = context.workers.count > (1 if effort.window else _THREADS_WITHOUT_SHARING)
        self._strips = Strips(self._size, max(work.levels, work.spatial_levels), context.workers if shared else None)
        self._weigher = Weigher(frame, index, effort, context.erased[min(index, 1)] if context.erased else None)
        self._cell_rows = -(-self._size[0] // CELL)
        self._residual = canvas.new_canvas(*self._size)
        self._spare: list[Estimate] = []
        # One-way filtering needs few buffers once it has opened; the rest make room for the frames in flight.
        self._most_spare = effort.window + 2 * effort.run_up if effort.window else 4
        self._turn = 0

    def noise_of(self, frame: AnalysedFrame) -> PlaneNoise:
        """As the temporal steps take it."""
        return self._weigher.told(frame)

    def advance(self, frame: AnalysedFrame, other: Neighbour | None) -> Estimate:
        """The estimate of `frame` from itself and from its neighbour."""
        estimate = self._new_estimate()
        self._merge(frame, estimate, other, estimate)
        return estimate

    def fuse(self, frame: AnalysedFrame, estimate: Estimate, other: Neighbour) -> Estimate:
        """`estimate`, improved by a neighbouring frame's estimate that was made from different frames."""
        fused = self._new_estimate()
        self._merge(frame, estimate, other, fused)
        return fused

    def finish(self, frame: AnalysedFrame, estimate: Estimate) -> tuple[Array, PlaneNoise]:
        """Shrink the noise that is left in `estimate`. Returns the samples, and the noise still in them."""
        weighing, noise, source = self._weigher.in_space(frame), frame.noise.planes[self._index], self._source(frame)
        plane = np.empty(self._size, sample_type(self._context.depth))
        target = driver.samples_of(plane, self._context.depth)
        pilot = self._residual if self._work.second_pass else _NO_CANVAS  # the residual's canvas is free by now
        pictures = Canvases(estimate.samples, _NO_CANVAS, _NO_CANVAS, pilot, *self._size)
        kept: list[Array] = []

        def shrink(strips: Array, workspace: Workspace) -> None:
            for some in strips[:, None] if self._context.followed else [strips]:
                driver.shrink(source, target, pictures, weighing, estimate.variances, some, workspace)
                if self._context.followed:
                    kept.append(self._variance_kept(estimate, workspace, *some[0]))

        self._strips.run(shrink)
        if self._work.second_pass:
            self._second_pass(estimate, weighing, noise, source, target)
        return plane, noise.times(np.sum(kept, axis=0) / (WHOLE * self._cell_rows)) if kept else noise

    def mix(self, estimate: Estimate, other: Estimate, share: float) -> None:
        """Move `estimate` toward another of the same frame."""
        for ours, theirs in ((estimate.samples, other.samples), (estimate.variances, other.variances)):
            canvas.move_toward(ours.reshape(-1), theirs.reshape(-1), share)

    def recycle(self, estimate: Estimate | None) -> None:
        if estimate is not None and len(self._spare) < self._most_spare:
            self._spare.append(estimate)

    def _source(self, frame: AnalysedFrame) -> Samples:
        return driver.samples_of(frame.planes[self._index], frame.depth)

    def _merge(self, frame: AnalysedFrame, ours: Estimate, other: Neighbour | None, into: Estimate) -> None:
        """If `into` is `ours`, that is first loaded with the frame as it came, with all its noise."""
        fresh, source = into is ours, self._source(frame)
        weighing, theirs = self._weigher.in_time(frame, fusing=not fresh), other.estimate if other else ours
        pictures = Canvases(ours.samples, theirs.samples, self._residual, into.samples, *self._size)
        variances = Variances(theirs.variances, _NO_VARIANCES if fresh else ours.variances, into.variances)
        lingering, load = self._weigher.lingering(other.noise if other else self.noise_of(frame)), LOAD * fresh

        def run(steps: int, vectors: Array, tolerance: int) -> None:
            link = Link(vectors, _DITHER[self._turn % len(_DITHER)], lingering)
            self._strips.run(
                functools.partial(driver.merge, steps, source, pictures, weighing, link, tolerance, variances)
            )

        if other is None:
            into.variances[:] = WHOLE
            run(LOAD | MIRROR, _NO_VECTORS, 0)
            return
        if other.vectors is None:
            other.vectors = resample.for_plane(other.motion, self._subsampling)
            if self._work.polish:  # the shared field was found on noisy frames; the other estimate is cleaner
                run(load | MIRROR | COMPARE, other.vectors, tuning.POLISH_TOLERANCE)
                other.vectors, load = self._polished(ours, other.vectors), 0
        self._turn += 1
        for steps in (load | COMPARE, BLEND) if self._strips.shared else (load | COMPARE | BLEND,):
            run(steps, other.vectors, self._work.tolerance)

    def _polished(self, ours: Estimate, vectors: Array) -> Array:
        """By the residual that `vectors` have just left."""
        quadratics = refine.new_quadratics(vectors)

        def fit(strips: Array, workspace: Workspace) -> None:
            refine.fit_residual_quadratics(ours.samples, self._residual, quadratics, strips[0, 0], strips[-1, 1])

        self._strips.run(fit)
        return refine.polished(quadratics, vectors)

    def _second_pass(
        self, estimate: Estimate, weighing: Weighing, noise: PlaneNoise, source: Samples, target: Samples
    ) -> None:
        band_noise = (np.maximum(noise.bands, LEAST_VARIANCE) * canvas.LEVEL**2 * tuning.WIENER_NOISE).astype(
            np.float32
        )
        restored = mean_restored(weighing)

        def filter_strips(strips: Array, workspace: Workspace) -> None:
            for top, bottom in strips.tolist():
                wiener.filter_rows(
                    estimate.samples, self._residual, estimate.variances, weighing.noise, self._cell_rows,
                    band_noise, restored, workspace.blocks, workspace.bands.removed, top, bottom,
                )  # fmt: skip
                driver.export(workspace.bands.removed, 0, source, target, top, bottom)

        self._strips.run(filter_strips)

    def _variance_kept(self, estimate: Estimate, workspace: Workspace, top: int, bottom: int) -> Array:
        """In each band of a profile, summed over a strip's rows of cells: whole numbers, which add up in any order."""
        bands, first, rows = np.arange(BANDS), (MARGIN + top) // CELL, -(-(bottom - top) // CELL)
        columns = slice(CELL_MARGIN, CELL_MARGIN - (-self._size[1] // CELL), 4)
        variances = estimate.variances[np.minimum(bands, 3 * self._work.levels), first : first + rows, columns]
        if levels := self._work.spatial_levels:
            removed = workspace.bands.share[np.minimum(bands, 3 * levels), HALO // CELL : HALO // CELL + rows, columns]
            variances = variances * (1 - removed / WHOLE) ** 2
        return np.rint(variances.mean(axis=2)).sum(axis=1)

    def _new_estimate(self) -> Estimate:
        if self._spare:
            return self._spare.pop()
        cells = (side // CELL for side in self._residual.shape)
        return Estimate(
            canvas.new_canvas(*self._size), canvas.aligned_zeros((3 * self._work.levels + 1, *cells), np.int16)
        )
