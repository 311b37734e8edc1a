"""A constant frame rate, by repeating and dropping frames."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from codecfilt.core.frame import Frame
from codecfilt.media.frame_data.carrying import at_new_rate, descriptions_of, joined, stream_pieces_of
from codecfilt.media.video import Video

_ROUNDING = Fraction(1, 1000)


def at_constant_rate(video: Video, rate: Fraction) -> Video:
    """Return the video at a constant rate. Each slot shows the last frame that starts in it or before it.

    Slots count from time zero, so a chunk of a video gets the same ones as the entire video.
    """

    pieces: dict[str, bytes] = {}

    def slot(ticks: int) -> int:
        # A clock's rounding must not tip a frame that lies midway between two slots now one way and now the other.
        return math.floor((ticks * video.info.time_base + _ROUNDING) * rate + Fraction(1, 2))

    def shown(frame: Frame, end: int) -> Iterator[Frame]:
        """Yield the frame for each of its slots before `end`. If it has none, its stream data goes to the next one."""
        nonlocal pieces
        pieces = joined(pieces, stream_pieces_of(frame))
        for number in range(slot(frame.props.pts), end):
            data, pieces = descriptions_of(frame) | pieces, {}
            yield replace(frame, props=replace(frame.props, pts=number, duration=1, data=data))

    def frames() -> Iterator[Frame]:
        held = next(video.frames)
        first = slot(held.props.pts)
        for frame in video.frames:
            yield from shown(held, slot(frame.props.pts))
            held = frame
        yield from shown(held, max(slot(held.props.pts + held.props.duration), first + 1))

    retimed = Video(replace(video.info, rate=rate, time_base=1 / rate, mean_rate=None), frames())
    return retimed if rate == video.info.rate else at_new_rate(retimed)
