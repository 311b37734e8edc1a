"""Repairs are decided for a dozen frames at a time, by what those and the frames around them show."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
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


class _Measured:
    """Caches measurements. Most frames have no fault, so nothing is measured until it is needed."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Any] = {}

    def once(self, key: Hashable, measure: Callable[[], T]) -> T:
        if key not in self._found:
            self._found[key] = measure()
        return self._found[key]  # type: ignore[no-any-return]


class Look(_Measured):
    """Holds a frame, and what has been measured of it."""

    def __init__(self, frame: TrackedFrame) -> None:
        super().__init__()
        self.frame = frame

    def shift(self) -> Array:
        """Return where most of the picture was in the frame before: down and right, in pixels."""
        motion = self.frame.motion
        return motion.median / SUBPEL if motion else np.zeros(2)


class Group(_Measured):
    """`looks` follow each other within one scene. The frames at `own` are to be repaired."""

    def __init__(self, looks: Sequence[Look], own: range) -> None:
        super().__init__()
        self.looks, self.own = looks, own

    def sample(self, step: int) -> list[int]:
        """Return every `step`th place. The next group draws the same frames, if `step` divides LENGTH."""
        return list(range(min(1, len(self.looks) - 1), len(self.looks), step))


def groups(frames: Iterable[TrackedFrame]) -> Iterator[Group]:
    """Yield each group, with up to LENGTH frames on either side."""
    looks: list[Look] = []
    done = 0
    for frame in chain(frames, [None]):
        if frame is None or frame.motion is None:
            if done < len(looks):
                yield Group(looks, range(done, len(looks)))
            looks, done = [], 0
        if frame is not None:
            looks.append(Look(frame))
        if len(looks) == done + 2 * LENGTH:
            yield Group(looks, range(done, done + LENGTH))
            looks, done = looks[done:], LENGTH


def mended(frame: TrackedFrame, fault: str, planes: Sequence[Array]) -> TrackedFrame:
    """Return the frame with `planes` for its own, and a note of that if they differ."""
    if all(_same(new, old) for new, old in zip(planes, frame.planes, strict=True)):
        return frame
    earlier = frame.repairs or Repairs((), frame.planes, frame.planes, frame.depth)
    repairs = Repairs(tuple(dict.fromkeys((*earlier.faults, fault))), earlier.before, tuple(planes), frame.depth)
    return replace(frame, planes=repairs.after, repairs=repairs)


def _same(new: Array, old: Array) -> bool:
    return new is old or (np.array_equal(new[::16], old[::16]) and np.array_equal(new, old))


def median(values: Array) -> float:
    """Return the median of all. np.median takes several times as long on arrays this small."""
    ordered = np.sort(values, axis=None)
    return (float(ordered[(ordered.size - 1) // 2]) + float(ordered[ordered.size // 2])) / 2


def level_of(frame: TrackedFrame) -> float:
    """Return one 8-bit level, in the frame's own."""
    return float(1 << frame.depth - 8)


def rounded(values: Array, like: TrackedFrame) -> Array:
    """Convert from 8-bit levels to pixels of that frame."""
    return np.clip(np.rint(values * level_of(like)), 0, (1 << like.depth) - 1).astype(like.planes[0].dtype)
