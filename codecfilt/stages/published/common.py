"""What several stages need: floating-point planes, and ways to look at more than one frame."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, from_levels
from codecfilt.core.noise_profile import BANDS, LEVELS, NoiseProfile, PlaneNoise
from codecfilt.stages.base import Context

T = TypeVar("T")

# A plane in 8-bit levels, and the share of the noise variance that is left in it: one number, or one per band.
Filtered = tuple[Array, float | Array]
# Keeps a division by the noise finite on clean footage, and is far below one step of a 16-bit pixel.
LEAST_SIGMA = 1e-3


def noise_of(frame: AnalysedFrame, plane: int) -> PlaneNoise:
    return frame.noise.planes[plane]


def band_index(level: int, orientation: int) -> int:
    """Return the band of a profile for a wavelet's `level` (0 is finest) and `orientation` (across, down, diagonal)."""
    return 3 * level + orientation if level < LEVELS else BANDS - 1


def band_sigma(noise: PlaneNoise, level: int, orientation: int) -> float:
    return max(float(np.sqrt(noise.bands[band_index(level, orientation)])), LEAST_SIGMA)


def finished(frame: AnalysedFrame, planes: Sequence[Filtered], context: Context) -> AnalysedFrame:
    left = [noise_of(frame, index).times(share) for index, (_, share) in enumerate(planes)]
    samples = tuple(from_levels(levels, context.depth) for levels, _ in planes)
    return replace(frame, planes=samples, depth=context.depth, noise=NoiseProfile(tuple(left)), repeated=False)


def each_plane(frame: AnalysedFrame, context: Context, run: Callable[[AnalysedFrame, int], Filtered]) -> AnalysedFrame:
    return finished(frame, context.workers.map(lambda plane: run(frame, plane), range(len(frame.planes))), context)


def groups(frames: Iterator[AnalysedFrame], size: int) -> Iterator[list[AnalysedFrame]]:
    """Runs of up to `size` frames, none of which spans a cut."""
    group: list[AnalysedFrame] = []
    for frame in frames:
        if group and frame.motion is None:
            yield group
            group = []
        group.append(frame)
        if len(group) == size:
            yield group
            group = []
    if group:
        yield group


def windows(items: Iterator[T], radius: int, starts_scene: Callable[[T], bool]) -> Iterator[tuple[list[T], int]]:
    """Yield each item with up to `radius` of its own scene on each side, and its place among those."""
    behind: deque[T] = deque(maxlen=radius)
    ahead: deque[T] = deque()

    def advance() -> tuple[list[T], int]:
        item = ahead.popleft()
        if starts_scene(item):
            behind.clear()
        following = next((count for count, later in enumerate(ahead) if starts_scene(later)), len(ahead))
        window = [*behind, item, *list(ahead)[:following]], len(behind)
        behind.append(item)
        return window

    for item in items:
        ahead.append(item)
        if len(ahead) > radius:
            yield advance()
    while ahead:
        yield advance()


def patch_corners(size: int, patch: int, stride: int, phase: int = 0) -> Array:
    """Return positions `stride` apart from `phase`, and at both ends, so that every pixel is covered."""
    return np.unique(np.concatenate([[0, size - patch], np.arange(phase, size - patch, stride)]))


def at_least(plane: Array, side: int) -> Array:
    """Return the last two axes, mirrored out to `side` pixels if they are shorter."""
    missing = [(0, 0)] * (plane.ndim - 2) + [(0, max(side - length, 0)) for length in plane.shape[-2:]]
    return np.pad(plane, missing, "symmetric") if any(after for _, after in missing) else plane
