"""Runs the repairs in their order, on frames whose motion has been found."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from codecfilt.core.frame import TrackedFrame
from codecfilt.core.repairs import DUST
from codecfilt.core.workers import Workers
from codecfilt.motion.tracker import MotionTracker
from codecfilt.repair.blocking import repair_blocking
from codecfilt.repair.colour_flicker import repair_colour_flicker
from codecfilt.repair.dust import DustRepair
from codecfilt.repair.flicker import FlickerRepair
from codecfilt.repair.groups import LENGTH, Group, groups
from codecfilt.repair.pixels import PixelRepair
from codecfilt.repair.scratches import repair_scratches
from codecfilt.repair.stripes import repair_stripes

#: A repair looks at a group. If that has its fault, it returns what mends the frame at each place.
Repair = Callable[[Group], Callable[[int, TrackedFrame], TrackedFrame] | None]
#: The repairs need this much pre-roll, in frames.
PRE_ROLL_FRAMES = 2 * LENGTH
# Repairs that change this share of the pixels can have misled the motion search.
_MISLEADING = 0.01
_MOST_REPEATS = 2  # the most times that one frame is repeated, as in silent film and cartoons


def repaired(
    frames: Iterable[TrackedFrame],
    named: Mapping[str, bool],
    black: float,
    new_tracker: Callable[[bool], MotionTracker],
    workers: Workers,
    ahead: Callable[[Iterator[TrackedFrame]], Iterator[TrackedFrame]] = iter,
) -> Iterator[TrackedFrame]:
    """`named` has the faults to look for, and for each whether to be sensitive. `black` is in 8-bit levels.

    `new_tracker` takes whether to search at half the size.
    `ahead` may move the first half of the work to a thread of its own.
    """

    def one_pass(frames: Iterator[TrackedFrame], **makers: Callable[[bool], Repair]) -> Iterator[TrackedFrame]:
        repairs = [make(named[fault]) for fault, make in makers.items() if fault in named]
        return _with_repairs(frames, repairs) if repairs else frames

    def plain(repair: Callable[..., Any]) -> Callable[[bool], Repair]:
        return lambda sensitive: functools.partial(repair, named=sensitive)

    def run(frames: Iterator[TrackedFrame]) -> Iterator[TrackedFrame]:
        frames = one_pass(frames, pixels=PixelRepair, stripes=plain(repair_stripes), blocking=plain(repair_blocking))
        frames = _with_new_brightness(frames, new_tracker(False))
        # A sensor's columns are gone by now, and pass for no scratches.
        light = functools.partial(FlickerRepair, black=black, tracker=new_tracker(True))
        frames = one_pass(frames, scratches=plain(repair_scratches), flicker=light)
        frames = ahead(_with_new_motion(frames, new_tracker(False), lambda frame: bool(frame.repairs)))
        # What is left of the colour's flicker is that which did not follow the light.
        frames = one_pass(
            frames, dust=functools.partial(DustRepair, workers=workers), flicker=plain(repair_colour_flicker)
        )
        return _with_new_motion(frames, new_tracker(False), _had_impulses)

    return _but_for_repeats(frames, run)


def _with_repairs(frames: Iterator[TrackedFrame], repairs: Sequence[Repair]) -> Iterator[TrackedFrame]:
    for group in groups(frames):
        menders = [mender for repair in repairs if (mender := repair(group))]
        for place in group.own:
            yield functools.reduce(lambda frame, mend: mend(place, frame), menders, group.looks[place].frame)


def _had_impulses(frame: TrackedFrame) -> bool:
    if not frame.repairs or DUST not in frame.repairs.faults:
        return False
    others = len(frame.repairs.faults) > 1  # they may have changed every pixel, so it cannot be told
    return not others and bool((frame.repairs.before[0][::8] != frame.planes[0][::8]).mean() > _MISLEADING)


def _with_new_brightness(frames: Iterator[TrackedFrame], tracker: MotionTracker) -> Iterator[TrackedFrame]:
    for frame in frames:
        yield tracker.retrack(frame, None) if frame.repairs else frame


def _with_new_motion(
    frames: Iterator[TrackedFrame], tracker: MotionTracker, was_misled: Callable[[TrackedFrame], bool]
) -> Iterator[TrackedFrame]:
    before, misled_before = None, False
    for frame in frames:
        misled = was_misled(frame)
        before = tracker.retrack(frame, before) if misled or misled_before else frame
        misled_before = misled
        yield before


def _but_for_repeats(
    frames: Iterable[TrackedFrame], run: Callable[[Iterator[TrackedFrame]], Iterator[TrackedFrame]]
) -> Iterator[TrackedFrame]:
    """A repeat would hide its original's dust, and must stay a repeat. So it gets that frame's result."""
    repeats: deque[list[TrackedFrame]] = deque()

    def distinct() -> Iterator[TrackedFrame]:
        for frame in frames:
            if frame.repeated and len(repeats[-1]) < _MOST_REPEATS:
                repeats[-1].append(replace(frame, planes=()))
                continue
            repeats.append([])
            yield frame  # a long still goes through now and then, or all of it would be held

    last = None
    for result, _ in itertools.pairwise(itertools.chain(run(distinct()), [None])):  # its repeats are all known by then
        assert result is not None
        if not result.repeated or last is None:
            last = result
        for frame in (result, *repeats.popleft()):
            yield replace(frame, planes=last.planes, brightness=last.brightness, repairs=last.repairs)
