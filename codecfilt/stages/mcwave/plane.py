"""The steps of mcwave on one plane. Each goes through the plane in strips, which may run at the same time."""

import contextlib
from dataclasses import dataclass

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, at_depth, sample_type
from codecfilt.core.motion_field import Exposure, MotionField
from codecfilt.core.noise_profile import BANDS, PlaneNoise
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, Q14_ONE
from codecfilt.dsp.samples import Samples, samples_of
from codecfilt.motion import refine, resample
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import driver, outliers, tuning, wiener
from codecfilt.stages.mcwave.drift import MOST_BLOCKS, drift
from codecfilt.stages.mcwave.driver import Canvases, Strip
from codecfilt.stages.mcwave.for_encoder import fidelity
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN
from codecfilt.stages.mcwave.shares import Link, Variances
from codecfilt.stages.mcwave.strips import Strips
from codecfilt.stages.mcwave.weighing import LEAST_VARIANCE, Weigher, mean_restored

_NO_VARIANCES, _NO_CANVAS = np.empty((0, 0, 0), np.int16), np.empty((0, 0), np.int16)
# Offsets, in sixteenths of a pixel, that are added by turns before a vector is rounded to whole cells. So motion of
# under a cell for each frame still moves the map of variances.
_DITHER = (8, 40, 24, 56)


@dataclass(frozen=True)
class Estimate:
    """Holds a plane's pixels on a canvas, and the variance left in each band of each cell."""

    samples: Array
    variances: Array


_AS_IT_CAME = Estimate(_NO_CANVAS, _NO_VARIANCES)


@dataclass
class Neighbour:
    """Holds the estimate of a reference frame, before or after this one, and the motion from this frame to it."""

    estimate: Estimate
    motion: MotionField
    #: The noise of the later of the two frames. Its map says how far their noise is correlated.
    noise: PlaneNoise
    exposure: Exposure
    #: The motion vectors scaled to this plane, cached at their first use.
    vectors: Array | None = None


class PlaneFilter:
    def __init__(self, frame: AnalysedFrame, index: int, effort: tuning.Effort, context: Context) -> None:
        self._index, self._context = index, context
        self._size, self._subsampling = frame.planes[index].shape, frame.subsampling(index)
        self._work = work = effort.chroma if index else effort.luma
        self._strips = Strips(self._size, work, context)
        error = context.target and context.target.quantisation_error * context.strengths[min(index, 1)]
        self._weigher = Weigher(frame, index, effort, error)
        self._pilot = canvas.new_canvas(*self._size) if work.second_pass else _NO_CANVAS
        self._spare: list[Estimate] = []
        # The most estimates that are kept for reuse. One-way filtering needs few once its opening is done.
        self._most_spare = effort.window + 2 * effort.overlap if effort.window else 4
        self._outlier_scratch = outliers.new_scratch(*self._size)
        self._turn = 0
        self._misses = np.empty((MOST_BLOCKS + 1) ** 2)

    def noise_of(self, frame: AnalysedFrame) -> PlaneNoise:
        """Return the noise as the temporal steps take it."""
        return self._weigher.assumed_noise(frame)

    def exposure_of(self, frame: AnalysedFrame) -> Exposure:
        """Return the change of exposure since the frame before. It is estimated only when tuning for an encoder."""
        return frame.tuning.exposures[self._index] if self._context.target and frame.tuning else Exposure()

    def advance(self, frame: AnalysedFrame, other: Neighbour | None) -> Estimate:
        """Return the estimate of `frame` from itself and from its neighbour."""
        if other is not None:
            return self._merged(frame, _AS_IT_CAME, other)
        estimate = self._new_estimate()
        driver.begin(self._source(frame), estimate.samples, estimate.variances)
        return estimate

    def fuse(self, frame: AnalysedFrame, estimate: Estimate, other: Neighbour) -> Estimate:
        """Return `estimate` merged with a neighbour's estimate from the other direction in time, whose noise is
        independent.
        """
        return self._merged(frame, estimate, other)

    def finish(self, frame: AnalysedFrame, estimate: Estimate) -> tuple[Array, PlaneNoise]:
        """Shrink the noise that is left in `estimate`. Returns the pixels, and the noise still in them."""
        weighing, noise, source = self._weigher.in_space(frame), frame.noise.planes[self._index], self._source(frame)
        plane = np.empty(self._size, sample_type(self._context.depth))
        target, pictures = samples_of(plane, self._context.depth), Canvases(estimate.samples, _NO_CANVAS, self._pilot)
        self._strips.run(driver.shrink, source, target, pictures, weighing, estimate.variances)
        if self._work.second_pass:
            bands = np.maximum(noise.bands, LEAST_VARIANCE) * canvas.LEVEL**2 * tuning.WIENER_NOISE
            left = wiener.NoiseLeft(bands.astype(np.float32), weighing.noise, estimate.variances)
            self._strips.run(driver.second_pass, source, target, pictures, left, mean_restored(weighing))
        if not self._index and (tuned := self._weigher.tuned(frame)).weight:
            outliers.restore(source, target, tuned, self._outlier_scratch)
        if self._context.followed:
            kept = np.concatenate([self._variance_kept(estimate, strip) for strip in self._strips.all], axis=1)
            noise = noise.times(kept.mean(axis=1) / Q14_ONE)
        return plane, noise

    def unchanged(self, frame: AnalysedFrame) -> tuple[Array, PlaneNoise]:
        """Return the plane unfiltered, with its noise, in the form that `finish` returns."""
        return at_depth(frame.planes[self._index], frame.depth, self._context.depth), frame.noise.planes[self._index]

    def leaves_alone(self, frame: AnalysedFrame) -> bool:
        return bool(self._context.target and frame.tuning and not frame.tuning.planes[self._index])

    def mix(self, estimate: Estimate, other: Estimate, share: float) -> None:
        """Move `estimate` toward another of the same frame."""
        for ours, theirs in ((estimate.samples, other.samples), (estimate.variances, other.variances)):
            canvas.move_toward(ours.reshape(-1), theirs.reshape(-1), share)

    def recycle(self, estimate: Estimate | None) -> None:
        if estimate is not None and len(self._spare) < self._most_spare:
            self._spare.append(estimate)

    def _source(self, frame: AnalysedFrame) -> Samples:
        return samples_of(frame.planes[self._index], frame.depth)

    def _merged(self, frame: AnalysedFrame, ours: Estimate, other: Neighbour) -> Estimate:
        source, result = self._source(frame), self._new_estimate()
        weighing = self._weigher.in_time(frame, fusing=ours is not _AS_IT_CAME)
        if other.vectors is None:
            other.vectors = resample.for_plane(other.motion, self._subsampling)
            if self._work.polish:  # the vectors were found on noisy frames, and the reference's estimate is cleaner
                other.vectors = self._polished(source, other.estimate, other.vectors)
        self._turn += 1
        dither = _DITHER[self._turn % len(_DITHER)]
        gain, offset = float(other.exposure.gain), float(other.exposure.offset * canvas.LEVEL)
        weight = self._weigher.tuned(frame).weight
        if not self._index:
            offset += fidelity(weight) * drift(
                source, other.estimate.samples, other.vectors, gain, offset, self._misses
            )
        weighted_prediction = round((gain - 1) * 32768), round(offset)
        tolerance = self._work.tolerance + round(self._work.slack * (1 - weight))
        link = Link(other.vectors, tolerance, dither, self._weigher.correlation(other.noise), weighted_prediction)
        pictures = Canvases(ours.samples, other.estimate.samples, result.samples)
        variances = Variances(other.estimate.variances, ours.variances, result.variances)
        self._strips.run(driver.merge, source, pictures, weighing, link, variances)
        return result

    def _polished(self, source: Samples, theirs: Estimate, vectors: Array) -> Array:
        quadratics = refine.new_quadratics(vectors)
        self._strips.run(driver.fit_vectors, source, theirs.samples, vectors, tuning.POLISH_TOLERANCE, quadratics)
        return refine.polished(quadratics, vectors)

    def _variance_kept(self, estimate: Estimate, strip: Strip) -> Array:
        """Return the share of the noise variance that is left, for each band and each row of cells in the strip."""
        bands, rows = np.arange(BANDS), slice((MARGIN + strip.top) // CELL, -(-(MARGIN + strip.bottom) // CELL))
        columns = slice(CELL_MARGIN, CELL_MARGIN - (-self._size[1] // CELL), 4)
        kept = estimate.variances[np.minimum(bands, 3 * self._work.levels), rows, columns].astype(float)
        details = 3 * self._work.spatial_levels
        kept[:details] *= (1 - strip.bands.share[:details, rows, columns] / Q14_ONE) ** 2
        return kept.mean(axis=2)  # type: ignore[no-any-return]

    def _new_estimate(self) -> Estimate:
        with contextlib.suppress(IndexError):
            return self._spare.pop()
        samples = canvas.new_canvas(*self._size)
        cells = (side // CELL for side in samples.shape)
        return Estimate(samples, canvas.aligned_zeros((3 * self._work.levels + 1, *cells), np.int16))
