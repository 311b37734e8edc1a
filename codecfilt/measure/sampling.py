"""Which parts of a long video are measured, and what they say about the whole."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from codecfilt.core.arrays import Array

# Many short segments meet more of a film's scenes than a few long ones.
SEGMENTS = 24
COUNTED_FRAMES = 30
# Filtered and encoded but not counted: a segment opens with a keyframe that the whole film would not have.
WARM_UP_FRAMES = 10
# The whole film has one of those about this often, which is x264's and x265's default.
KEY_FRAME_INTERVAL = 250
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Segment:
    first: int = 0
    warm_up: int = 0
    #: Counted frames; None for all that follow.
    length: int | None = None


def choose_segments(frame_count: int) -> list[Segment]:
    """Return one in the middle of each equal part; or the whole, if that is less than twice the work."""
    span = WARM_UP_FRAMES + COUNTED_FRAMES
    if frame_count <= 2 * SEGMENTS * span:
        return [Segment()]
    return [
        Segment(int((n + 0.5) * frame_count / SEGMENTS) - span // 2, WARM_UP_FRAMES, COUNTED_FRAMES)
        for n in range(SEGMENTS)
    ]


def interval_of_ratio(numerators: Array, denominators: Array) -> tuple[float, float]:
    """Return a 95% interval for sum(numerators) / sum(denominators) over the whole video, from each segment's part."""
    count, ratio = len(numerators), numerators.sum() / denominators.sum()
    error = np.std(numerators - ratio * denominators, ddof=1) / (np.sqrt(count) * denominators.mean())
    margin = stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * error
    return float(max(ratio - margin, 0)), float(ratio + margin)
