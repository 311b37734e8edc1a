"""Patch denoising along optical flow (Buades, Lisani, Miladinović 2016), as Rakhi and Sasikumar describe it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame
from codecfilt.dsp.patches import PATCH, SAMPLES, copy_patch, keep_best
from codecfilt.kernels.jit import algebra_kernel, step
from codecfilt.kernels.simd import floats8, load8, total
from codecfilt.motion import flow, resample
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.aggregation import aggregated
from codecfilt.stages.published.common import (
    LEAST_SIGMA,
    Filtered,
    at_least,
    finished,
    noise_of,
    patch_corners,
    windows,
)

# A frame is left out of a group if more than this many pixels of the reference patch are occluded in it.
_MOST_OCCLUDED = 8
# The first pass only guides the second, so its patches just tile the frame.
_FIRST_STRIDE = PATCH
# The powers of a matrix shrink if its eigenvalues are below one. This many squarings show whether they do.
_SQUARINGS = 6
_HOPELESS = 1e4  # Once the powers have grown this large, an eigenvalue is above one.
# At least this share of a covariance's trace is added to its diagonal. That keeps it invertible in float32 when there
# is next to no noise.
_LEAST_LOAD = 1e-6


class _Settings(NamedTuple):
    centre: int
    #: How many patches a group should have, and how far to look for them.
    size: int
    radius: int
    sigma: float
    #: The threshold of the first pass; negative in the second.
    tau: float


@algebra_kernel
def _all_below_one(gram: Array) -> bool:
    """Return True only if every eigenvalue is below one.

    Most flat groups pass, at a tenth of a decomposition's cost.
    """
    for _ in range(_SQUARINGS):
        size = np.sum(gram * gram)
        if size < 1 or size > _HOPELESS:
            return bool(size < 1)
        gram = gram @ gram
    return False


@algebra_kernel
def threshold_filter(patches: Array, sigma: float, tau: float) -> Array:
    """Apply equations 2 and 3 for centred patches as rows: the projection onto the singular vectors that are kept."""
    gram = patches.T @ patches * np.float32(1 / (len(patches) * max(tau * sigma, LEAST_SIGMA) ** 2))
    if _all_below_one(gram):
        return np.zeros_like(gram)
    variances, basis = np.linalg.eigh(gram)
    return (basis * (variances > 1).astype(np.float32)) @ basis.T


@algebra_kernel
def wiener_filter(oracle: Array, sigma: float) -> Array:
    """Apply equations 5 and 6 for centred oracle patches.

    Weights s / (s + sigma²) on the singular vectors of their covariance C are the matrix 1 - sigma² / (C + sigma²),
    and inverting is ten times as fast as decomposing C.
    """
    loaded = oracle.T @ oracle  # the covariance, times their count
    noise = max(len(oracle) * sigma**2, _LEAST_LOAD * np.trace(loaded))
    for sample in range(SAMPLES):
        loaded[sample, sample] += noise
    inverse = np.linalg.inv(loaded)
    for row in range(SAMPLES):
        for column in range(SAMPLES):
            loaded[row, column] = (row == column) - noise * inverse[row, column]
    return loaded


@step
def _usable_frames(occluded: Array, y: int, x: int, centre: int, frames: Array) -> int:
    """List the frames in which the patch is visible, the centre one first."""
    frames[0], count = centre, 1
    for frame in range(len(occluded)):
        if frame != centre and occluded[frame, y : y + PATCH, x : x + PATCH].sum() <= _MOST_OCCLUDED:
            frames[count] = frame
            count += 1
    return count


@step
def _extended_distance(stack: Array, frames: Array, y: int, x: int, v: int, u: int) -> float:
    """Apply equations 1 and 4."""
    even = odd = floats8(0)
    for frame in frames:
        for line in range(0, PATCH, 2):
            upper = load8(stack, (frame, y + line, x)) - load8(stack, (frame, v + line, u))
            lower = load8(stack, (frame, y + line + 1, x)) - load8(stack, (frame, v + line + 1, u))
            even, odd = even + upper * upper, odd + lower * lower
    return total(even + odd)  # type: ignore[no-any-return]


@algebra_kernel
def similar_places(stack: Array, frames: Array, y: int, x: int, radius: int, wanted: int) -> Array:
    """Return the corners of the extended patches nearest to the one at (y, x), which comes first."""
    top, bottom = max(y - radius, 0), min(y + radius, stack.shape[1] - PATCH) + 1
    left, right = max(x - radius, 0), min(x + radius, stack.shape[2] - PATCH) + 1
    costs = np.full(min(wanted, (bottom - top) * (right - left)), np.inf, np.float32)
    places = np.empty((len(costs), 2), np.int64)
    for v in range(top, bottom):
        for u in range(left, right):
            keep_best(costs, places, -1.0 if v == y and u == x else _extended_distance(stack, frames, y, x, v, u), v, u)
    return places


@algebra_kernel
def _centred_group(stack: Array, frames: Array, places: Array) -> tuple[Array, Array]:
    """Return a row for each place in each frame, less their mean; and that mean."""
    group, mean = np.empty((len(frames) * len(places), SAMPLES), np.float32), np.zeros(SAMPLES, np.float32)
    for member in range(len(group)):
        y, x = places[member % len(places)]
        copy_patch(stack[frames[member // len(places)]], y, x, group[member])
        for sample in range(SAMPLES):
            mean[sample] += group[member, sample]
    mean /= np.float32(len(group))
    for member in range(len(group)):
        for sample in range(SAMPLES):
            group[member, sample] -= mean[sample]
    return group, mean


@algebra_kernel
def _solve(
    noisy: Array, guide: Array, occluded: Array, references: Array, settings: _Settings
) -> tuple[Array, Array, float]:
    patches = np.empty((len(references) * settings.size, SAMPLES), np.float32)
    places, listed = np.zeros((len(patches), 3), np.int64), np.empty(len(noisy), np.int64)
    count, kept = 0, 0.0
    for y, x in references:
        frames = listed[: _usable_frames(occluded, y, x, settings.centre, listed)]
        similar = similar_places(guide, frames, y, x, settings.radius, -(-settings.size // len(frames)))
        group, mean = _centred_group(noisy, frames, similar)
        if settings.tau >= 0:
            shrink = threshold_filter(group, settings.sigma, settings.tau)
        else:
            shrink = wiener_filter(_centred_group(guide, frames, similar)[0], settings.sigma)
        restored = group[: len(similar)] @ shrink  # the centre frame's patches come first
        for member in range(len(similar)):
            for sample in range(SAMPLES):
                patches[count, sample] = restored[member, sample] + mean[sample]
            places[count, 1], places[count, 2] = similar[member]
            count += 1
        kept += np.sum(shrink * shrink) / SAMPLES + 1 / len(group)
    return patches[:count], places[:count], kept


@dataclass
class _Item:
    frame: AnalysedFrame
    noisy: list[Array]
    #: What flow and patches are matched on: the noisy planes, or in the second pass the first one's result.
    guide: list[Array]
    smooth: Array = field(init=False)

    def __post_init__(self) -> None:
        self.smooth = flow.smoothed(self.guide[0])


def _unguided(frame: AnalysedFrame) -> _Item:
    planes = [frame.levels(index) for index in range(len(frame.planes))]
    return _Item(frame, planes, planes)


@dataclass(frozen=True)
class PatchSvd:
    """Strong white noise on fine texture, when time does not matter: learns a basis for each group of patches.

    Follow it with multires-bilateral for the paper's whole method.
    """

    frames: int = option(13, "frames in the window; an even number is rounded up", 1, 31)
    patches: int = option(128, "patches in a group, over all its frames", 2, 1024)
    search: int = option(6, "how far similar patches may lie, in pixels", 1, 32)
    stride: int = option(7, "distance between reference patches in the second pass", 1, PATCH)
    tau: float = option(1.8, "singular values under this many sigmas are noise", 0, 10)
    oracle: bool = option(True, "run the second pass")

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        results = self._pass(map(_unguided, frames), False, context)
        if self.oracle:
            guided = (_Item(item.frame, item.noisy, [plane for plane, _ in planes]) for item, planes in results)
            results = self._pass(guided, True, context)
        for item, planes in results:
            yield finished(item.frame, planes, context)

    def _pass(self, items: Iterator[_Item], second: bool, context: Context) -> Iterator[tuple[_Item, list[Filtered]]]:
        for window, centre in windows(items, self.frames // 2, lambda item: item.frame.motion is None):
            before, after = context.workers.map(lambda way: _flows(window, centre, way), (-1, 1))  # noqa: B023
            flows = [*reversed(before), None, *after]
            yield (
                window[centre],
                [self._filter(window, centre, flows, i, second, context) for i in range(len(window[0].noisy))],
            )

    def _filter(
        self, window: list[_Item], centre: int, flows: list[Array | None], index: int, second: bool, context: Context
    ) -> Filtered:
        middle = window[centre]
        shape, sigma = middle.noisy[index].shape, max(noise_of(middle.frame, index).sigma, LEAST_SIGMA)

        def aligned(position: int) -> tuple[Array, Array, Array]:
            item, cells = window[position], flows[position]
            if cells is None:
                return item.noisy[index], item.guide[index], np.zeros(shape, np.bool_)
            dense = flow.dense(cells, shape, middle.frame.subsampling(index))
            noisy = flow.warp(item.noisy[index], dense)
            guide = flow.warp(item.guide[index], dense) if second else noisy
            return noisy, guide, flow.occluded(dense, middle.noisy[index], noisy, sigma)

        noisy, guide, occluded = (
            at_least(np.array(part), PATCH)
            for part in zip(*context.workers.map(aligned, range(len(window))), strict=True)
        )
        stride = self.stride if second or not self.oracle else _FIRST_STRIDE
        rows, columns = (patch_corners(size, PATCH, stride) for size in noisy.shape[1:])
        references = np.array([(y, x) for y in rows for x in columns])
        settings = _Settings(centre, self.patches, self.search, sigma, -1.0 if second else float(self.tau))
        result, left = aggregated(
            (1, *noisy.shape[1:]), references, lambda some: _solve(noisy, guide, occluded, some, settings), context
        )
        return np.ascontiguousarray(result[0, : shape[0], : shape[1]]), min(left, 1.0)


def _flows(window: list[_Item], centre: int, way: int) -> list[Array]:
    """Return the flows from the centre frame to each one on one side, nearest first.

    Each starts from the last plus a block field.
    """
    cells, flows = flow.still(window[centre].smooth.shape), []
    for position in range(centre + way, len(window) if way > 0 else -1, way):
        motion = window[position if way > 0 else position + 1].frame.motion
        assert motion is not None
        cells = flow.continued(cells, resample.backward(motion) if way > 0 else motion)
        cells = flow.refine(window[centre].smooth, window[position].smooth, cells)
        flows.append(cells)
    return flows
