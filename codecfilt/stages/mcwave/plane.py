"""The steps of mcwave on one plane. Each goes through the plane in strips, which may run at the same time."""

from dataclasses import dataclass

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, sample_type
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import BANDS, PlaneNoise
from codecfilt.dsp import canvas, haar
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.motion import compensate, refine, resample
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import for_encoder, shares, tuning, wiener
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN, Spreader
from codecfilt.stages.mcwave.strips import Step, Strips, Workspace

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
    #: Of the later of the two frames, whose map says how much of it lingers from the earlier one.
    noise: PlaneNoise
    #: The vectors for this plane, kept from their first use.
    vectors: Array | None = None


class _BandRules:
    """A table of rules with a row per band, and the factors that turn windowed energy into noise variances."""

    def __init__(self, rules: Array, levels: int) -> None:
        self.rules, self.levels = rules, levels
        level = np.minimum(np.arange(len(rules)) // 3, levels - 1)
        window_area = (1 + 2 * rules[:, 0]) ** 2
        self._unit = 4.0**level / (haar.ENERGY_GAIN * canvas.LEVEL**2 * window_area)
        self.criteria = shares.Criteria(rules.copy(), np.empty(len(rules), np.float32))

    def set_noise(self, noise: PlaneNoise) -> None:
        variances = noise.bands_for(self.levels)[: len(self.rules)]
        self.criteria.per_noise[:] = self._unit / np.maximum(variances, _LEAST_VARIANCE)


class PlaneFilter:
    def __init__(self, frame: AnalysedFrame, index: int, effort: tuning.Effort, context: Context) -> None:
        self._index, self._context = index, context
        self._size, self._subsampling = frame.planes[index].shape, frame.subsampling(index)
        self._work = work = effort.chroma if index else effort.luma
        shared = context.workers.count > (1 if effort.window else _THREADS_WITHOUT_SHARING)
        self._strips = Strips(self._size, max(work.levels, work.spatial_levels), context.workers if shared else None)
        self._cell_rows = -(-self._size[0] // CELL)
        self._residual = canvas.new_canvas(*self._size)
        self._map_shape = (self._residual.shape[0] // CELL, self._residual.shape[1] // CELL)
        self._spreader = Spreader(self._size, self._subsampling, work.levels, work.spatial_levels)
        # What the temporal steps go by: the same, or more when they filter for an encoder.
        self._told = Spreader(self._size, self._subsampling, work.levels, 0) if context.erased else self._spreader
        self._tolerance: for_encoder.Tolerance | None = None
        self._temporal = _BandRules(tuning.temporal_table(effort.temporal, work.levels), work.levels)
        self._fusion = _BandRules(tuning.temporal_table(effort.fusion or effort.temporal, work.levels), work.levels)
        self._spatial = _BandRules(tuning.spatial_table(effort.spatial, work.spatial_levels), work.spatial_levels)
        self._restored = self._spatial.criteria.rules[:, tuning.Shrink._fields.index("restored")]
        self._spare: list[Estimate] = []
        # One-way filtering needs few buffers once it has opened; the rest make room for the frames in flight.
        self._most_spare = effort.window + 2 * effort.run_up if effort.window else 4
        self._noise = PlaneNoise.white(0)
        self._brightness: Array | None = None
        self._turn = 0

    def noise_of(self, frame: AnalysedFrame) -> PlaneNoise:
        """As the temporal steps take it."""
        self._use_noise_of(frame)
        return self._tolerance.told if self._tolerance else self._noise

    def advance(self, frame: AnalysedFrame, other: Neighbour | None) -> Estimate:
        """The estimate of `frame` from itself and from its neighbour."""
        self._use_noise_of(frame)
        estimate = self._new_estimate()

        def load(workspace: Workspace, top: int, bottom: int) -> None:
            canvas.import_rows(frame.planes[self._index], frame.depth, estimate.samples, top, bottom)

        if other is None:
            estimate.variances[:] = WHOLE
            self._strips.run(_together(load, self._mirroring(estimate.samples)))
        else:
            self._merge(load, estimate, other, estimate)
        return estimate

    def fuse(self, frame: AnalysedFrame, estimate: Estimate, other: Neighbour) -> Estimate:
        """`estimate`, improved by a neighbouring frame's estimate that was made from different frames."""
        self._use_noise_of(frame)
        fused = self._new_estimate()
        self._merge(_together(), estimate, other, fused)
        return fused

    def finish(self, frame: AnalysedFrame, estimate: Estimate) -> tuple[Array, PlaneNoise]:
        """Shrink the noise that is left in `estimate`. Returns the samples, and the noise still in them."""
        self._use_noise_of(frame)
        self._spatial.set_noise(self._noise)
        if self._spreader is not self._told:
            self._spreader.spread(self._noise, frame.brightness)
        rules, source, samples = self._spatial, frame.planes[self._index], estimate.samples
        target = np.empty(self._size, sample_type(self._context.depth))
        kept: list[Array] = []

        def export(rows: Array, first: int, top: int, bottom: int) -> None:
            canvas.export_rows(rows, first, source, frame.depth, target, self._context.depth, top, bottom)

        def shrink(workspace: Workspace, top: int, bottom: int) -> None:
            if not rules.levels:
                export(samples, MARGIN + top, top, bottom)
            else:
                first = self._find_spatial_shares(estimate, workspace, top, bottom)
                if self._work.second_pass:  # the residual's canvas is free, and becomes the pilot
                    workspace.remove(samples, top, bottom, rules.levels, samples, self._residual, first)
                    canvas.mirror_margins(self._residual, *self._size, top, bottom)
                else:
                    workspace.remove(samples, top, bottom, rules.levels, samples, workspace.removed, 0)
                    export(workspace.removed, HALO, top, bottom)
            if self._context.followed:
                kept.append(self._variance_kept(estimate, workspace, top, bottom))

        def second_pass(workspace: Workspace, top: int, bottom: int) -> None:
            band_noise = np.maximum(self._noise.bands, _LEAST_VARIANCE) * canvas.LEVEL**2 * tuning.WIENER_NOISE
            wiener.filter_rows(
                samples, self._residual, estimate.variances, self._spreader.noise, self._cell_rows,
                band_noise.astype(np.float32), float(self._restored.mean()), workspace.blocks, workspace.removed,
                top, bottom,
            )  # fmt: skip
            export(workspace.removed, 0, top, bottom)

        self._strips.run(shrink, *([second_pass] if self._work.second_pass else []))
        left = np.sum(kept, axis=0) / (WHOLE * self._cell_rows) if kept else 1
        return target, self._noise.times(left)

    def mix(self, estimate: Estimate, other: Estimate, share: float) -> None:
        """Move `estimate` toward another of the same frame."""
        for ours, theirs in ((estimate.samples, other.samples), (estimate.variances, other.variances)):
            canvas.move_toward(ours.reshape(-1), theirs.reshape(-1), share)

    def recycle(self, estimate: Estimate | None) -> None:
        if estimate is not None and len(self._spare) < self._most_spare:
            self._spare.append(estimate)

    def _merge(self, load: Step, ours: Estimate, other: Neighbour, into: Estimate) -> None:
        """Move `ours` toward `other` as far as each band of each cell agrees.

        If `into` is `ours`, that is a frame as it came, with all its noise, and `load` puts it there.
        """
        rules, own = (self._temporal, _NO_VARIANCES) if into is ours else (self._fusion, ours.variances)
        if other.vectors is None:
            other.vectors = resample.for_plane(other.motion, self._subsampling)
            if self._work.polish:
                other.vectors, load = self._polished(load, ours, other.estimate, other.vectors), _together()
        vectors, self._turn = other.vectors, self._turn + 1
        link = shares.Link(vectors, _DITHER[self._turn % len(_DITHER)], self._told.lingering(other.noise))
        variances = shares.Variances(other.estimate.variances, own, into.variances)

        def merge(workspace: Workspace, top: int, bottom: int) -> None:
            first, strip = self._measured(self._residual, workspace, top, bottom, rules.levels)
            shares.temporal_shares(
                strip, rules.criteria, self._told.noise, link, variances, workspace.origins, workspace.rows
            )
            workspace.remove(self._residual, top, bottom, rules.levels, ours.samples, into.samples, first)
            canvas.mirror_margins(into.samples, *self._size, top, bottom)

        self._strips.run(_together(load, self._comparing(ours, other.estimate, vectors, self._work.tolerance)), merge)

    def _polished(self, load: Step, ours: Estimate, other: Estimate, vectors: Array) -> Array:
        """The shared field was found on noisy frames; `other` is cleaner."""
        quadratics, compare = (
            refine.new_quadratics(vectors),
            self._comparing(ours, other, vectors, tuning.POLISH_TOLERANCE),
        )
        self._strips.run(
            _together(load, self._mirroring(ours.samples), compare),
            lambda workspace, top, bottom: refine.fit_residual_quadratics(
                ours.samples, self._residual, quadratics, top, bottom
            ),
        )
        return refine.polished(quadratics, vectors)

    def _comparing(self, ours: Estimate, other: Estimate, vectors: Array, tolerance: int) -> Step:
        def compare(workspace: Workspace, top: int, bottom: int) -> None:
            pair = ours.samples, other.samples
            compensate.subtract_prediction(*pair, vectors, tolerance, top, bottom, workspace.tiles, self._residual)
            canvas.mirror_margins(self._residual, *self._size, top, bottom)

        return compare

    def _mirroring(self, samples: Array) -> Step:
        return lambda workspace, top, bottom: canvas.mirror_margins(samples, *self._size, top, bottom)

    def _measured(
        self, samples: Array, workspace: Workspace, top: int, bottom: int, levels: int
    ) -> tuple[int, shares.Strip]:
        """The canvas row at which the room's scratch starts, and the strip's cells."""
        first, cells = workspace.measure(samples, top, bottom, levels)
        return first, shares.Strip(workspace.energy, first // CELL, cells, self._cell_rows, workspace.share)

    def _find_spatial_shares(self, estimate: Estimate, workspace: Workspace, top: int, bottom: int) -> int:
        first, strip = self._measured(estimate.samples, workspace, top, bottom, self._spatial.levels)
        shares.spatial_shares(strip, self._spatial.criteria, self._spreader.noise, estimate.variances)
        return first

    def _variance_kept(self, estimate: Estimate, workspace: Workspace, top: int, bottom: int) -> Array:
        """In each band of a profile, summed over a strip's rows of cells: whole numbers, which add up in any order."""
        bands, first, rows = np.arange(BANDS), (MARGIN + top) // CELL, -(-(bottom - top) // CELL)
        columns = slice(CELL_MARGIN, CELL_MARGIN - (-self._size[1] // CELL), 4)
        variances = estimate.variances[np.minimum(bands, 3 * self._work.levels), first : first + rows, columns]
        if levels := self._work.spatial_levels:
            removed = workspace.share[np.minimum(bands, 3 * levels), HALO // CELL : HALO // CELL + rows, columns]
            variances = variances * (1 - removed / WHOLE) ** 2
        return np.rint(variances.mean(axis=2)).sum(axis=1)

    def _use_noise_of(self, frame: AnalysedFrame) -> None:
        noise = told = frame.noise.planes[self._index]
        if noise is self._noise and frame.brightness is self._brightness:
            return
        self._noise, self._brightness = noise, frame.brightness
        if self._context.erased:
            self._tolerance = self._tune(frame, noise, self._context.erased[min(self._index, 1)])
            told = self._tolerance.told
        self._told.spread(told, frame.brightness)
        self._temporal.set_noise(told)
        self._fusion.set_noise(told)

    def _tune(self, frame: AnalysedFrame, noise: PlaneNoise, sigma: float) -> for_encoder.Tolerance:
        fit = for_encoder.FIT
        tolerance = for_encoder.tolerance(frame, self._index, noise, sigma, fit)
        for rules in (self._temporal, self._fusion):
            rules.criteria.rules[:] = for_encoder.softened(rules.rules, tolerance.weight, rules is self._fusion, fit)
        if not self._index:
            self._restored[:] = for_encoder.restored(sigma, tolerance.weight, fit)[: len(self._restored)]
        return tolerance

    def _new_estimate(self) -> Estimate:
        if self._spare:
            return self._spare.pop()
        variances = canvas.aligned_zeros((3 * self._work.levels + 1, *self._map_shape), np.int16)
        return Estimate(canvas.new_canvas(*self._size), variances)


def _together(*steps: Step) -> Step:
    """Steps that need nothing from neighbouring strips."""

    def run(workspace: Workspace, top: int, bottom: int) -> None:
        for step in steps:
            step(workspace, top, bottom)

    return run
