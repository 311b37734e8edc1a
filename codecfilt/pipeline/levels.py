"""Bit depths, and limits on how far a pixel may move."""

from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, at_depth, bare
from codecfilt.core.settings import Settings
from codecfilt.media.video import VideoInfo


def restrained(frame: Frame, source: Frame, settings: Settings) -> Frame:
    """Apply --keep-noise and --limit, and put back planes whose strength is zero.

    If `source` was repaired, --keep-noise mixes in the repaired pixels, so that no dust comes back. --limit counts from
    the pixels before the repair.
    """
    planes = list(frame.planes)
    for index, plane in enumerate(planes):
        limit = settings.limit if settings.strengths[min(index, 1)] else 0
        if limit is None and not settings.keep_noise:
            continue
        if share := np.float32(settings.keep_noise):
            noisy = at_depth(source.planes[index], source.depth, frame.depth)
            plane = np.rint(plane + share * np.subtract(noisy, plane, dtype=np.float32)).astype(plane.dtype)
        original = at_depth(
            (source.repairs.before if source.repairs else source.planes)[index], source.depth, frame.depth
        )
        planes[index] = plane if limit is None else _within(plane, original, int(limit * (1 << frame.depth - 8)))
    return replace(source, planes=tuple(planes), depth=frame.depth, unfiltered=bare(source))


def _within(plane: Array, original: Array, steps: int) -> Array:
    if not steps:
        return original
    lowest = np.maximum(original, steps) - steps
    highest = np.minimum(original, np.iinfo(original.dtype).max - steps) + steps
    return np.clip(plane, lowest, highest)


def stretched(frame: Frame, source: VideoInfo, depth: int) -> Frame:
    """Return a 16-bit frame at `depth`. Full-range pixels and alpha keep white at the top, which shifting would not."""
    ratio = ((1 << depth) - 1) / ((1 << source.pixels.depth) - 1)
    scale = ratio / (1 << 16 - source.pixels.depth) if source.full_range else 1 / (1 << 16 - depth)

    def rounded(values: Array) -> Array:
        return np.clip(np.rint(values), 0, (1 << depth) - 1).astype(np.uint16)

    planes = [rounded(plane * np.float32(scale)) for plane in frame.planes[: 1 if source.pixels.family == "yuv" else 3]]
    planes += [
        rounded((plane - np.float32(1 << 15)) * np.float32(scale) + (1 << depth - 1))
        for plane in frame.planes[len(planes) :]
    ]
    alpha = None if frame.props.alpha is None else rounded(frame.props.alpha * np.float32(ratio))
    return replace(frame, planes=tuple(planes), depth=depth, props=replace(frame.props, alpha=alpha))


def deepened(frame: Frame, depth: int) -> Frame:
    return replace(frame, planes=tuple(at_depth(plane, frame.depth, depth) for plane in frame.planes), depth=depth)


def needs_stretching(source: VideoInfo, depth: int) -> bool:
    """Return whether a video that is brought to `depth` must go through `stretched`."""
    return depth > source.pixels.depth and (source.full_range or source.pixels.alpha)
