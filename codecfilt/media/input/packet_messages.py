"""Keeps each packet's messages until its picture comes out of the decoder, which reorders them."""

import itertools

import av

from codecfilt.media.av_types import Packet
from codecfilt.media.bitstream.messages import Found, messages_in
from codecfilt.media.frame_data.registry import by_kind

# A picture that has not come out this many packets later never will, such as that of a second field.
_MOST_WAITING = 256
# A packet that has no time, or one that is taken, passes the decoder under a number from here on. No clock gets so low.
_FIRST_STAND_IN = -(1 << 61)


class PacketMessages:
    def __init__(self, codec: str, extradata: bytes | None) -> None:
        self._codec, self._extradata = codec, extradata
        self._stand_ins = itertools.count(_FIRST_STAND_IN)
        #: By the time that the decoder sees: the real time, and the messages.
        self._waiting: dict[int | None, tuple[int | None, dict[str, list[Found]]]] = {}

    def note(self, packet: Packet) -> None:
        if not (found := by_kind(messages_in(memoryview(packet), self._codec, self._extradata))):
            return
        pts = packet.pts
        if pts is None or pts in self._waiting:
            packet.pts = next(self._stand_ins)
        self._waiting[packet.pts] = pts, found
        if len(self._waiting) > _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]

    def attach(self, picture: av.VideoFrame) -> None:
        """Give a picture its packet's messages as its `opaque`, and its real time back."""
        if picture.pts in self._waiting:
            picture.pts, picture.opaque = self._waiting.pop(picture.pts)
