"""Keeps frame data with its frames where those are repeated, dropped or put through libavfilter."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from codecfilt.core.frame import Frame
from codecfilt.media.frame_data.registry import KINDS
from codecfilt.media.video import Video, VideoInfo

# A frame takes the stream data that begins within this share of its duration. Later data may be the next frame's,
# whose time was rounded down.
_OWN_SHARE = Fraction(7, 8)


def at_new_rate(video: Video) -> Video:
    for kind in KINDS.values():
        video = kind.at_new_rate(video)
    return video


def descriptions_of(frame: Frame) -> dict[str, Any]:
    """Return the values that are repeated with the frame."""
    return {key: value for key, value in frame.props.data.items() if not KINDS[key].is_stream}


def stream_pieces_of(frame: Frame) -> dict[str, bytes]:
    """Return the values that must come exactly once."""
    return {key: value for key, value in frame.props.data.items() if KINDS[key].is_stream}


def joined(first: Mapping[str, bytes], second: Mapping[str, bytes]) -> dict[str, bytes]:
    return {key: first.get(key, b"") + second.get(key, b"") for key in {**first, **second}}


class ChainCarrier:
    """Carries frame data, and the mark of a damaged frame, past a filter chain, whose pictures hold neither.

    It goes by the frames' times; or, if the chain `changes_times`, by which frames have gone in when one comes out.
    """

    def __init__(self, info: VideoInfo, changes_times: bool) -> None:
        self._time_base, self._changes_times = info.time_base, changes_times
        self._descriptions: deque[tuple[Fraction, dict[str, Any], bool]] = deque()
        self._pieces: deque[tuple[Fraction, dict[str, bytes]]] = deque()

    def note(self, frame: Frame) -> Frame:
        """Take a frame on its way into the chain."""
        time, descriptions = frame.props.pts * self._time_base, descriptions_of(frame)
        if not self._descriptions or (descriptions, frame.props.is_damaged) != self._descriptions[-1][1:]:
            self._descriptions.append((time, descriptions, frame.props.is_damaged))
        if pieces := stream_pieces_of(frame):
            self._pieces.append((time, pieces))
        return frame

    def restore(self, frame: Frame, info: VideoInfo) -> Frame:
        """Return a frame that has come out of the chain, with its data."""
        time, pieces = frame.props.pts * info.time_base, dict[str, bytes]()
        while len(self._descriptions) > 1 and (self._changes_times or self._descriptions[1][0] <= time):
            self._descriptions.popleft()
        end = time + frame.props.duration * info.time_base * _OWN_SHARE
        while self._pieces and (self._changes_times or self._pieces[0][0] < end):
            pieces = joined(pieces, self._pieces.popleft()[1])
        _, descriptions, is_damaged = self._descriptions[0]
        return replace(frame, props=replace(frame.props, data=descriptions | pieces, is_damaged=is_damaged))
