"""Low-rank matrix completion (Ji, Liu, Shen, Xu 2010), with the settings of Bharambe and Awale (2022)."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, from_levels
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.patches import PATCH, SAMPLES, copy_patch, keep_best
from codecfilt.kernels.jit import algebra_kernel, step
from codecfilt.kernels.simd import floats8, load8, maximum, total
from codecfilt.motion import resample
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.adaptive_median import WINDOW_HELP, remove_impulses
from codecfilt.stages.published.aggregation import aggregated
from codecfilt.stages.published.common import LEAST_SIGMA, at_least, finished, groups, noise_of, patch_corners

# A group's own estimate of sigma also counts what differs between its patches. On clean footage that is all of
# it, so it is capped at this many times the strongest band of the shared estimate.
_SIGMA_CAP = 1.5
# The iteration ends when it moves the pixels by less than this many sigmas (rms).
_TOLERANCE = 0.03
# Frames take turns at these offsets, in half strides, so that four of them make up a grid of half the stride.
_PHASES = ((0, 0), (1, 1), (0, 1), (1, 0))


class _Settings(NamedTuple):
    matches: int
    radius: int
    threshold: float
    step: float
    iterations: int
    most_sigma: float


@step
def _distance(guide: Array, frame: int, y: int, x: int, other: int, v: int, u: int) -> float:
    summed = floats8(0)
    for line in range(PATCH):
        gap = load8(guide, (frame, y + line, x)) - load8(guide, (other, v + line, u))
        summed += maximum(gap, 0 - gap)
    return total(summed)  # type: ignore[no-any-return]


@step
def _match_frame(
    guide: Array, reference: Array, other: int, v: int, u: int, radius: int, costs: Array, found: Array
) -> None:
    """Find the best patches of frame `other` within `radius` of (v, u), by mean absolute difference."""
    frame, y, x = reference
    costs[:] = np.inf
    if other == frame:
        keep_best(costs, found, -1.0, y, x)  # among equals, the reference itself must stay
    for row in range(max(v - radius, 0), min(v + radius, guide.shape[1] - PATCH) + 1):
        for column in range(max(u - radius, 0), min(u + radius, guide.shape[2] - PATCH) + 1):
            if other != frame or row != y or column != x:
                keep_best(costs, found, _distance(guide, frame, y, x, other, row, column), row, column)


@step
def _match_group(guide: Array, motion: Array, reference: Array, radius: int, costs: Array, places: Array) -> None:
    """Fill `places` (frame, match, 3), following the motion out from the reference's frame both ways."""
    for way in range(2):
        y, x = reference[1], reference[2]
        for frame in range(reference[0], len(guide) if way else -1, 1 if way else -1):
            if frame != reference[0] or not way:
                places[frame, :, 0] = frame
                _match_frame(guide, reference, frame, y, x, radius, costs, places[frame, :, 1:])
            row, column = (
                min((y + PATCH // 2) // BLOCK, motion.shape[2] - 1),
                min((x + PATCH // 2) // BLOCK, motion.shape[3] - 1),
            )
            y = min(max(y + motion[way, frame, row, column, 0], 0), guide.shape[1] - PATCH)
            x = min(max(x + motion[way, frame, row, column, 1], 0), guide.shape[2] - PATCH)


@algebra_kernel
def shrink_singular_values(matrix: Array, amount: float) -> tuple[Array, int]:
    """Return the soft shrinkage operator, by the eigenvectors of the Gram matrix of the rows; and the result's rank."""
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    rank = int(np.sum(values > amount * amount))
    if rank == 0:
        return np.zeros_like(matrix), 0
    basis = np.ascontiguousarray(vectors[:, -rank:])
    factors = (1 - amount / np.sqrt(values[-rank:])).astype(np.float32)
    return (basis * factors) @ (basis.T @ matrix), rank


@algebra_kernel
def complete(known: Array, reliable: Array, sigma: float, step_size: float, iterations: int) -> tuple[Array, int]:
    """Run algorithm 1: the matrix of least nuclear norm near `known` where `reliable` is 1; and its rank."""
    weight = (np.sqrt(known.shape[0]) + np.sqrt(known.shape[1])) * np.sqrt(reliable.mean()) * sigma
    estimate, rank = np.zeros_like(known), 0
    for _ in range(iterations):
        before = estimate
        estimate, rank = shrink_singular_values(
            before - np.float32(step_size) * reliable * (before - known), step_size * weight
        )
        if np.mean((estimate - before) ** 2) <= (_TOLERANCE * sigma) ** 2:
            break
    return estimate, rank


@algebra_kernel
def reliable_set(noisy: Array, intact: Array, cleaned: Array, threshold: float) -> tuple[Array, Array, float]:
    """Return entries that are no impulse and lie near their row's mean; each row's mean over those; and their sigma.

    Here a patch is a row, so the paper's rows are columns. `cleaned` stands in where a column has nothing left.
    """
    centre, reliable = np.empty(noisy.shape[1], np.float32), np.zeros_like(noisy)
    variance = 0.0
    for column in range(noisy.shape[1]):
        centre[column] = cleaned[:, column].mean()  # a sum along an axis takes numba seconds to compile
        count = summed = squares = 0.0
        for row in range(len(noisy)):
            gap = noisy[row, column] - centre[column]
            if intact[row, column] and abs(gap) <= threshold:
                reliable[row, column] = 1
                count, summed, squares = count + 1, summed + gap, squares + gap * gap
        if count:
            centre[column] += summed / count
            variance += max(squares / count - (summed / count) ** 2, 0.0)
    return reliable, centre, np.sqrt(variance / noisy.shape[1])


@algebra_kernel
def _solve(
    noisy: Array, intact: Array, guide: Array, motion: Array, references: Array, settings: _Settings
) -> tuple[Array, Array, float]:
    size = len(guide) * settings.matches
    places = np.empty((len(references), len(guide), settings.matches, 3), np.int64)
    patches = np.empty((len(references), size, SAMPLES), np.float32)
    costs, kept = np.empty(settings.matches, np.float32), 0.0
    group = np.empty((3, size, SAMPLES), np.float32)
    for index in range(len(references)):
        _match_group(guide, motion, references[index], settings.radius, costs, places[index])
        for member, (frame, y, x) in enumerate(places[index].reshape(size, 3)):
            copy_patch(noisy[frame], y, x, group[0, member])
            copy_patch(intact[frame], y, x, group[1, member])
            copy_patch(guide[frame], y, x, group[2, member])
        reliable, centre, sigma = reliable_set(group[0], group[1], group[2], settings.threshold)
        # The mean is taken out first: shrinking it with the rest would darken the picture.
        sigma = max(min(sigma, settings.most_sigma), LEAST_SIGMA)
        estimate, rank = complete(group[0] - centre, reliable, sigma, settings.step, settings.iterations)
        for member in range(size):
            for sample in range(SAMPLES):
                patches[index, member, sample] = estimate[member, sample] + centre[sample]
        kept += (rank + 1) / size
    return patches.reshape(-1, SAMPLES), places.reshape(-1, 3), kept


@dataclass(frozen=True)
class LowRank:
    """Heavy mixed noise with impulses, as on damaged tape or film: rebuilds groups of similar patches. Slow."""

    frames: int = option(10, "frames that are searched together", 1, 32)
    matches: int = option(5, "patches taken from each frame", 1, 16)
    search: int = option(20, "side of the search window, which follows the motion", 8, 64)
    stride: int = option(8, "distance between reference patches; frames take turns at half of it", 1, PATCH)
    threshold: float = option(50.0, "pixels this many levels from their group's mean are unreliable", 1, 256)
    window: int = option(7, WINDOW_HELP, 3, 21)
    step: float = option(1.5, "step size of the iteration", 1, 2)
    iterations: int = option(30, "most iterations for a group", 1, 1000)

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        originals: deque[tuple[AnalysedFrame, list[Array]]] = deque()

        def median_filtered() -> Iterator[AnalysedFrame]:
            for frame in frames:
                results = [
                    remove_impulses(frame.levels(index), self.window, 0, context) for index in range(len(frame.planes))
                ]
                originals.append((frame, [impulses for _, impulses in results]))
                yield replace(frame, planes=tuple(from_levels(plane, 16) for plane, _ in results), depth=16)

        for group in groups(context.analyse(median_filtered()), self.frames):
            sources = [originals.popleft() for _ in group]
            planes = [self._filter(group, sources, index, context) for index in range(len(group[0].planes))]
            for position, frame in enumerate(group):
                yield finished(frame, [(stack[position], left) for stack, left in planes], context)

    def _filter(
        self, group: list[AnalysedFrame], sources: list[tuple[AnalysedFrame, list[Array]]], index: int, context: Context
    ) -> tuple[Array, float]:
        height, width = group[0].planes[index].shape
        side = PATCH + 3  # room for sixteen different patches
        guide = at_least(np.array([frame.levels(index) for frame in group]), side)
        noisy = at_least(np.array([frame.levels(index) for frame, _ in sources]), side)
        intact = at_least(~np.array([impulses[index] for _, impulses in sources]), side)
        references = []
        for position in range(len(group)):
            rows, columns = (
                patch_corners(size, PATCH, self.stride, phase * self.stride // 2)
                for size, phase in zip(guide.shape[1:], _PHASES[position % len(_PHASES)], strict=True)
            )
            references += [(position, y, x) for y in rows for x in columns]
        most_sigma = _SIGMA_CAP * max(float(np.sqrt(noise_of(frame, index).bands.max())) for frame in group)
        settings = _Settings(
            self.matches, self.search // 2, float(self.threshold), float(self.step), self.iterations, most_sigma
        )
        motion = _whole_sample_motion(group, index)
        stack, left = aggregated(
            guide.shape,
            np.array(references),
            lambda some: _solve(noisy, intact, guide, motion, some, settings),
            context,
        )
        return stack[:, :height, :width], left


def _whole_sample_motion(group: list[AnalysedFrame], index: int) -> Array:
    """Return (backward or forward, frame, block row, block column, 2) on the plane's own grid."""
    grid = [-(-size // BLOCK) for size in group[0].planes[index].shape]
    motion = np.zeros((2, len(group), *grid, 2), np.int64)
    for position, frame in enumerate(group[1:], 1):
        assert frame.motion is not None
        motion[0, position] = np.rint(resample.for_plane(frame.motion, frame.subsampling(index)) / SUBPEL)
        motion[1, position - 1] = np.rint(
            resample.for_plane(resample.backward(frame.motion), frame.subsampling(index)) / SUBPEL
        )
    return motion
