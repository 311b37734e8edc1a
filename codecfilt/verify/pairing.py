"""Pairs each frame of a result with the source's frame of that time."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.media.video import Video
from codecfilt.verify.thumbnails import thumbnail

_SAME_TIME = 0.002  # seconds; Matroska rounds to milliseconds
_MOST_CANDIDATES = 12  # frames of the source that are held for one of the result
_LONGEST_HOLD = 0.2  # a frame that shows for more seconds is checked against all that it stands for


class Timed(NamedTuple):
    frame: Frame
    #: In seconds from the video's first frame.
    time: float
    duration: float
    cells: Array


class Pair(NamedTuple):
    source: Timed
    result: Timed
    #: The source's frames that a change of the rate may have chosen or blended, `source` among them.
    candidates: list[Timed]
    #: True if the result's frame has been paired before, and is still showing.
    is_held: bool = False

    @property
    def time(self) -> float:
        return self.source.time if self.is_held else self.result.time


def timed(video: Video, zero: float) -> Iterator[Timed]:
    tick = float(video.info.time_base)
    for frame in video.frames:
        yield Timed(frame, frame.props.pts * tick - zero, frame.props.duration * tick, thumbnail(frame))


def by_order(sources: Iterator[Timed], results: Iterator[Timed]) -> Iterator[Pair]:
    """Pair frames one for one, for a result that has no times of its own."""
    for source, result in zip(sources, results, strict=False):
        yield Pair(source, result, [source])


def by_time(sources: Iterator[Timed], results: Iterator[Timed], periods: tuple[float, float]) -> Iterator[Pair]:
    """`periods` are the usual seconds of a frame in each. The result's frames beyond the source's end get no pair."""
    near, coming, held = deque[Timed](maxlen=_MOST_CANDIDATES), next(sources, None), None
    is_same_rate = abs(periods[0] - periods[1]) < _SAME_TIME / 2
    # In lowering the rate, ffmpeg's -r shows frames up to two periods late.
    reach = min(max(periods[0], periods[1] * (2 - is_same_rate)), (_MOST_CANDIDATES - 1) // 2 * periods[0]) + _SAME_TIME
    for result in results:
        if result.time < -periods[1]:  # it fills the wait for the source's first frame
            continue
        while coming and (not near or coming.time <= result.time + reach):
            if (
                held
                and result.time - held.time > max(_LONGEST_HOLD, 2 * periods[1])
                and held.time + reach < coming.time < result.time - reach
            ):
                yield Pair(coming, held, [coming], is_held=True)
            near.append(coming)
            coming = next(sources, None)
        while len(near) > 1 and near[0].time < result.time - reach and near[1].time <= result.time + _SAME_TIME:
            near.popleft()
        if not near or (coming is None and result.time > near[-1].time + near[-1].duration + 2 * reach):
            return
        nearest = min(near, key=lambda source: abs(source.time - result.time))
        if not (is_same_rate and abs(nearest.time - result.time) <= _SAME_TIME):
            nearest = min([nearest, *near], key=lambda source: np.abs(source.cells[0] - result.cells[0]).sum())
        yield Pair(nearest, held := result, list(near))
