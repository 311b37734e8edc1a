"""Repairs are decided for a dozen frames at a time, by what those and the frames around them show."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import SUBPEL
from codecfilt.core.repairs import Repairs

T = TypeVar("T")

LENGTH = 12
#: The median of absolute values, times this, is the sigma of normal noise.
SIGMAS_PER_MEDIAN = 1.4826


class Look:
    """A frame, and what has been measured of it. Most frames have no fault, so nothing is measured until needed."""

    def __init__(self, frame: TrackedFrame) -> None:
        self.frame = frame
        self._found: dict[Hashable, Any] = {}

    def once(self, key: Hashable, measure: Callable[[], T]) -> T:
        if key not in self._found:
            self._found[key] = measure()
        return self._found[key]  # type: ignore[no-any-return]

    def shift(self) -> Array:
        """Where most of the picture was in the frame before: down and right, in pixels."""
        motion = self.frame.motion
        return self.once("shift", lambda: np.median(motion.vectors, axis=(0, 1)) / SUBPEL if motion else np.zeros(2))


@dataclass(frozen=True)
class Span:
    """`looks` follow each other within one scene. The frames at `own` are to be repaired."""

    looks: Sequence[Look]
    own: range

    def sample(self, step: int) -> list[int]:
        """Every `step`th place. The next span draws the same frames, if `step` divides LENGTH."""
        return list(range(min(1, len(self.looks) - 1), len(self.looks), step))


def spans(frames: Iterable[TrackedFrame]) -> Iterator[Span]:
    """Each with up to LENGTH frames on either side."""
    looks: list[Look] = []
    done = 0
    for frame in chain(frames, [None]):
        if frame is None or frame.motion is None:
            if done < len(looks):
                yield Span(looks, range(done, len(looks)))
            looks, done = [], 0
        if frame is not None:
            looks.append(Look(frame))
        if len(looks) == done + 2 * LENGTH:
            yield Span(looks, range(done, done + LENGTH))
            looks, done = looks[done:], LENGTH


def mended(frame: TrackedFrame, fault: str, planes: Sequence[Array]) -> TrackedFrame:
    """With `planes` for its own, and a note of that if they differ."""
    if all(new is old or np.array_equal(new, old) for new, old in zip(planes, frame.planes, strict=True)):
        return frame
    earlier = frame.repairs or Repairs((), frame.planes, frame.planes)
    repairs = Repairs((*earlier.faults, fault), earlier.before, tuple(planes))
    return replace(frame, planes=repairs.after, repairs=repairs)


def level_of(frame: TrackedFrame) -> float:
    """One 8-bit level, in the frame's own."""
    return float(1 << frame.depth - 8)


def rounded(values: Array, like: TrackedFrame) -> Array:
    """From 8-bit levels to pixels of that frame."""
    return np.clip(np.rint(values * level_of(like)), 0, (1 << like.depth) - 1).astype(like.planes[0].dtype)
