"""The default filter. docs/architecture.md describes the method."""

import contextlib
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from codecfilt.core import memory
from codecfilt.core.arrays import Array
from codecfilt.core.frame import AnalysedFrame, at_depth
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.workers import Workers
from codecfilt.noise import colour
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import driver
from codecfilt.stages.mcwave.one_way import filter_one_way
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.recursion import Recursion
from codecfilt.stages.mcwave.scene_tuning import with_tunings
from codecfilt.stages.mcwave.strips import threads_worth
from codecfilt.stages.mcwave.tuning import EFFORTS, Effort, effort_for
from codecfilt.stages.mcwave.two_way import filter_both_ways

# The frames that are read before the first is filtered, where delay matters. The noise estimate reads two more.
_LOW_LATENCY_OPENING = 3


@dataclass(frozen=True)
class McWave:
    """Any footage: a motion-compensated temporal filter, then a wavelet spatial filter. Fast, and the default."""

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        if context.workers.count > 1 and driver.shrink.store().is_empty():
            memory.start_thread(threading.Thread(target=_compile_drivers, name="codecfilt-compile", daemon=True))
        first = next(frames, None)
        if first is not None:
            effort = effort_for(context.effort, _may_filter_both_ways(context), first.planes)
            if context.low_latency:
                effort = replace(effort, window=0, overlap=min(effort.overlap, _LOW_LATENCY_OPENING))
            # for small pictures, handing work to a thread takes longer than the work
            if not threads_worth(first.planes[0].shape, effort.luma):
                context = replace(context, workers=Workers(1))
            run, frames = _filter_rgb if first.rgb else _filter, chain(iter([first]), frames)
            del first  # through `upcoming`, this name would keep the opening frames in memory to the end
            yield from run(frames, effort, context)


def frames_held(effort_name: str, is_tuned: bool, low_latency: bool) -> int:
    """Return a bound on the frames that it reads beyond the last that it has given out."""
    if low_latency:
        return _LOW_LATENCY_OPENING
    longest = EFFORTS["best"]  # two-way filtering reads its next window while it gives out the one before
    return (
        2 * longest.window + longest.overlap
        if is_tuned or EFFORTS[effort_name].window
        else EFFORTS[effort_name].overlap
    )


def _may_filter_both_ways(context: Context) -> bool:
    """Two-way filtering is worth its time and memory only when tuned for an encoder."""
    return bool(context.target) and not context.low_latency


def _compile_drivers() -> None:
    """Compile the filter's kernels in the background, on the first run ever, while the motion kernels compile."""
    blank = np.zeros((1, 1), np.uint8)
    frame = AnalysedFrame((blank,), motion=MotionField.still(1, 1), noise=NoiseProfile.white([1]), brightness=blank)
    with contextlib.suppress(Exception):  # the job meets the same failure when it needs the kernel, and names it
        recursion = Recursion(PlaneFilter(frame, 0, EFFORTS["normal"], Context(Workers(1), 8)))
        recursion.advance(frame)
        recursion.filter(frame)


def _filter(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[AnalysedFrame]:
    if context.target:
        frames = with_tunings(frames, context.target, context.strengths)
    return filter_frames(frames, effort, context)


def filter_frames(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[AnalysedFrame]:
    """Filter frames one way or both ways, as `effort` says. With a tuning target, they must have their `tuning`."""
    for frame, done in (filter_both_ways if effort.window else filter_one_way)(frames, effort, context):
        planes, left = zip(*done, strict=True)
        planes = tuple(
            at_depth(source, frame.depth, context.depth) if _is_flat(source) else plane
            for source, plane in zip(frame.planes, planes, strict=True)
        )
        yield replace(frame, planes=planes, depth=context.depth, noise=NoiseProfile(left))


def _is_flat(plane: Array) -> bool:
    """Return whether all samples are equal, as in grey video's chroma.

    Filtering such a plane could tint it by rounding.
    """
    return bool(plane[0, 0] == plane[-1, -1] == plane.flat[plane.size // 3] and plane.min() == plane.max())


def _filter_rgb(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[AnalysedFrame]:
    waiting: deque[tuple[AnalysedFrame, AnalysedFrame]] = deque()

    def decorrelated(frame: AnalysedFrame) -> AnalysedFrame:
        converted = replace(colour.decorrelated(frame), upcoming=tuple(map(colour.decorrelated, frame.upcoming)))
        waiting.append((frame, converted))
        return converted

    for result in _filter(map(decorrelated, frames), effort, replace(context, depth=colour.DEPTH)):
        source, converted = waiting.popleft()
        planes = colour.recombined(source, converted.planes, result.planes, context.depth)
        yield replace(
            source,
            planes=planes,
            depth=context.depth,
            noise=colour.from_decorrelated(result.noise),
            tuning=result.tuning,
        )
