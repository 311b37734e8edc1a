"""Selective recursive temporal filtering (Pižurica, Zlokolica, Philips 2003), as Devi, Hazarika and Nath use it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codecfilt.core.frame import AnalysedFrame
from codecfilt.stages.base import Context, option
from codecfilt.stages.published.common import Filtered, each_plane, noise_of


@dataclass(frozen=True)
class SelectiveRecursive:
    """Flicker that a spatial filter left: blends each pixel with the one before it, unless it changed much."""

    threshold: float = option(24.0, "a change of this many levels is motion, and is left alone", 0, 255)
    weight: float = option(0.85, "weight of the current frame elsewhere", 0.01, 1)

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        past: dict[int, Filtered] = {}

        def blend(frame: AnalysedFrame, index: int) -> Filtered:
            current = frame.levels(index)
            if frame.motion is None or index not in past or not noise_of(frame, index).sigma:
                past[index] = current, 1.0
            else:
                before, variance = past[index]
                weight = np.where(np.abs(current - before) < self.threshold, np.float32(self.weight), np.float32(1))
                past[index] = (
                    before + weight * (current - before),
                    float(np.mean(weight**2 + (1 - weight) ** 2 * variance)),
                )
            return past[index]

        for frame in frames:
            yield each_plane(frame, context, blend)
