"""Gives each frame the type that x264 is to code it with."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codecfilt.core.frame import Frame
from codecfilt.core.keyframes import KeyframeRule
from codecfilt.core.target import Target
from codecfilt.steering import costs, residuals
from codecfilt.steering.lookahead import Look, looked_at

# A mini-GOP is chosen as the first of the cheapest path through this many frames. The usual lengths all divide it, so
# that the path's end does not force an odd one.
HORIZON = 24
_MOST_DOUBTFUL_KEYFRAMES = 2  # see `_Keyframes`


class Typed(NamedTuple):
    """Holds a frame whose `props.frame_type` has been set."""

    frame: Frame
    #: Only for a B-frame that no other frame refers to: the median residual of its blocks in its worst band, as a
    #: multiple of the encoder's error. Under about 1, the encoder keeps nothing of the frame's noise.
    residual: float | None = None
    #: As in `Look`.
    speed: float = 0
    is_repeat: bool = False


class _Keyframes:
    """Says which frames may become keyframes. The encoder is left to choose the type of those.

    So x264 still judges the cuts, and we do not learn what it decides. Its next keyframe is then due one interval after
    the last that is certain, or after any doubtful one since. If that frame had a type, x264 would move the keyframe.
    """

    def __init__(self, rule: KeyframeRule) -> None:
        self._rule = rule
        self._certain, self._doubtful = 0, list[int]()

    def may_be_at(self, number: int, look: Look) -> bool:
        interval, least = self._rule.interval, self._rule.least_interval_at_cuts
        since = [(number - each) % interval if interval else number - each for each in (self._certain, *self._doubtful)]
        if look.frame.props.frame_type == "I" or (least and look.is_cut and min(since) >= least):
            self._certain, self._doubtful = number, []
        elif least and look.may_be_cut and number:
            self._doubtful = [*self._doubtful, number][-_MOST_DOUBTFUL_KEYFRAMES:]
        else:
            return 0 in since
        return True


def _as_type(look: Look, frame_type: str, residual: float | None = None) -> Typed:
    frame = replace(look.frame, props=replace(look.frame.props, frame_type=frame_type))
    return Typed(frame, residual, look.speed, look.is_repeat)


def _mini_gop(looks: list[Look]) -> Iterator[Typed]:
    length, middle = len(looks), costs.reference_b_frame(len(looks))
    for place, look in enumerate(looks[:-1], 1):
        if place == middle:
            yield _as_type(look, "B")
            continue
        before, after = costs.references_of(place, length)
        over_error = looks[after - 1].over_error[residuals.b_row(place - before, after - place)]
        yield _as_type(look, "B", float(np.sort(over_error)[:, over_error.shape[1] // 2].max()))
    yield _as_type(looks[-1], "P")


def with_frame_types(frames: Iterator[Frame], rule: KeyframeRule, target: Target, is_filtered: bool) -> Iterator[Typed]:
    """Yield the frames with their types, up to `HORIZON` frames late. One that comes as type I stays a keyframe."""
    keyframes, weights = _Keyframes(rule), costs.shipped_weights()
    waiting, waiting_costs = list[Look](), list[list[float]]()

    def decided(most_mini_gops: int | None = None) -> Iterator[Typed]:
        for length in itertools.islice(costs.cheapest_path(waiting_costs), most_mini_gops):
            yield from _mini_gop(waiting[:length])
            del waiting[:length], waiting_costs[:length]

    for number, look in enumerate(looked_at(frames, target, is_filtered)):
        if keyframes.may_be_at(number, look) or look.hides_its_types:
            yield from decided()
            yield _as_type(look, look.frame.props.frame_type)
            continue
        waiting.append(look)
        waiting_costs.append(costs.mini_gop_costs(look.inputs, weights).tolist())
        if len(waiting) == HORIZON:
            yield from decided(1)
    yield from decided()
