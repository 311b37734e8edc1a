"""The default filter. docs/architecture.md describes the method."""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import methodcaller

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.encoder_target import like_x264
from codecfilt.core.frame import AnalysedFrame, at_depth
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import NoiseProfile, PlaneNoise
from codecfilt.dsp.workers import Load, Workers
from codecfilt.noise import colour
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import driver
from codecfilt.stages.mcwave.outlooks import with_outlooks
from codecfilt.stages.mcwave.plane import PlaneFilter
from codecfilt.stages.mcwave.recursion import Recursion
from codecfilt.stages.mcwave.tuning import EFFORTS, Effort, effort_for
from codecfilt.stages.mcwave.two_way import Windows

# A frame, and for those of its planes that are done, the pixels and the noise left in them.
_Progress = tuple[AnalysedFrame, list[tuple[Array, PlaneNoise]]]


@dataclass(frozen=True)
class McWave:
    """Any footage: a motion-compensated temporal filter, then a wavelet spatial filter. Fast, and the default."""

    def run(self, frames: Iterator[AnalysedFrame], context: Context) -> Iterator[AnalysedFrame]:
        if context.workers.count > 1 and driver.shrink.store().is_empty():
            threading.Thread(target=_compile_drivers, name="codecfilt-compile", daemon=True).start()
        first = next(frames, None)
        if first is not None:
            effort = effort_for(context.effort, bool(context.erased) and not context.live, first.planes)
            run, frames = _filter_rgb if first.rgb else _filter, chain(iter([first]), frames)
            del first  # it would keep the frames that follow it in memory to the end
            yield from run(frames, effort, context)


def _compile_drivers() -> None:
    """On the first run ever, while the first frames wait for the kernels that analyse them."""
    blank = np.zeros((1, 1), np.uint8)
    frame = AnalysedFrame((blank,), motion=MotionField.still(1, 1), noise=NoiseProfile.white([1]), brightness=blank)
    recursion = Recursion(PlaneFilter(frame, 0, EFFORTS["normal"], Context(Workers(1), 8)))
    recursion.advance(frame)
    recursion.filter(frame)


def _filter(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[AnalysedFrame]:
    if context.erased:
        frames = with_outlooks(frames, context.target or like_x264(context.erased[0]), context.erased)
    return filter_frames(frames, effort, context)


def filter_frames(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[AnalysedFrame]:
    """For an encoder, the frames have their outlooks already."""
    if effort.window:
        items = _filter_both_ways(frames, effort, context)
    else:
        # Planes do not depend on each other. Chroma shares a thread with the steps before it and luma gets one of
        # its own: two loads that are about even.
        chroma = _filter_some(((frame, []) for frame in frames), slice(1, None), effort, context)
        items = _filter_some(context.ahead(chroma), slice(0, 1), effort, context)
    for frame, done in items:
        planes, left = zip(*done, strict=True)
        planes = tuple(
            at_depth(source, frame.depth, context.depth) if _is_flat(source) else plane
            for source, plane in zip(frame.planes, planes, strict=True)
        )
        yield replace(frame, planes=planes, depth=context.depth, noise=NoiseProfile(left))


def _is_flat(plane: Array) -> bool:
    """As the chroma of black-and-white video is. It has no noise, and the recursion's rounding could tint it."""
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
            outlook=result.outlook,
        )


def _filter_some(items: Iterator[_Progress], which: slice, effort: Effort, context: Context) -> Iterator[_Progress]:
    """One way. Only the opening, and a little after each cut, is filtered from both sides."""
    ahead = deque(islice(items, effort.run_up))
    if not ahead:
        return
    frame, load, results = ahead[0][0], Load(context.workers), None
    planes = [Recursion(PlaneFilter(frame, index, effort, context, load)) for index in range(len(frame.planes))[which]]
    load.update(in_bursts=True)
    load.map(methodcaller("look_ahead", [each for each, _ in ahead if not each.repeated]), planes)
    while ahead:
        frame, done = ahead.popleft()
        for plane in planes:
            if frame.upcoming and plane.frames_foreseen <= len(frame.upcoming):  # a new scene has little past yet
                plane.look_ahead([frame, *(replace(later, noise=frame.noise) for later in frame.upcoming)])
        if results is None or not frame.repeated:  # a repeat is no new evidence, and must stay a repeat
            results = load.map(methodcaller("filter", frame), planes)
        yield frame, results + done
        if not ahead:
            ahead.extend(islice(items, 1))
        load.update()


def _filter_both_ways(frames: Iterator[AnalysedFrame], effort: Effort, context: Context) -> Iterator[_Progress]:
    """The backward half shares a thread with the steps before it, and the forward half gets one of its own."""
    opening = deque(islice(frames, 1))
    if not opening:
        return
    load, other_load, results = Load(context.workers), Load(context.workers), None
    forward, backward = (
        [PlaneFilter(opening[0], index, effort, context, each) for index in range(len(opening[0].planes))]
        for each in (load, other_load)
    )
    for ours, theirs in zip(forward, backward, strict=True):
        theirs.share_buffers(ours)
    planes, windows = (
        list(map(Recursion, forward)),
        Windows(chain(iter([opening.pop()]), frames), backward, effort, other_load),
    )
    for frame, futures in context.ahead(iter(windows)):
        load.update()
        for plane, future in zip(planes, futures, strict=False):
            plane.foresee(future)
        if results is None or not frame.repeated:
            results = load.map(methodcaller("filter", frame), planes)
        yield frame, results
