"""What a decoder needs in order to start over in mid-stream, and to go on with the very frame at which it stopped."""

import itertools
import re
from collections import deque
from collections.abc import Iterator

import av

from codecfilt.media.av_types import Packet

# The most bytes of packets that are kept for a replay: twenty seconds at 100 Mb/s. A stream with a longer GOP gets no
# frame threads.
_MOST_BYTES = 256 << 20
# What FFmpeg and Python keep beside the data of each packet.
_PACKET_OVERHEAD = 1024
# A frame that has not come out this many packets later never will. Threads and reordering delay one by a few dozen.
_MOST_PENDING = 2048
# The start of a sequence parameter set in Annex B.
_SPS = {"h264": re.compile(rb"\0\0\x01[\x27\x47\x67]"), "hevc": re.compile(rb"\0\0\x01\x42\x01")}
# Parameter sets lead their packet, after at most a delimiter and an SEI message or two.
_LEADING_BYTES = 1024


class PendingFrames:
    """Holds the packets whose frames have not been handed out yet.

    Timestamps may be missing, repeated or out of order. So inside the decoder each packet has a serial number in
    place of its pts. PyAV's `opaque` would serve too, but it makes FFmpeg's threads wait for the GIL.
    """

    def __init__(self) -> None:
        self._serials = itertools.count()
        self._pts: dict[int | None, int | None] = {}

    def __len__(self) -> int:
        return len(self._pts)

    def __contains__(self, item: Packet | av.VideoFrame) -> bool:
        return item.pts in self._pts

    def add(self, packet: Packet) -> None:
        """Give a packet its serial number. One that an edit list discards has no frame to wait for."""
        pts, packet.pts = packet.pts, next(self._serials)
        if not packet.is_discard:
            self._pts[packet.pts] = pts
        if len(self._pts) > _MOST_PENDING:
            del self._pts[next(iter(self._pts))]

    def is_oldest(self, picture: av.VideoFrame) -> bool:
        return picture.pts == next(iter(self._pts), None)

    def hand_out(self, picture: av.VideoFrame) -> av.VideoFrame:
        """Give a picture the pts of its packet back."""
        picture.pts = self._pts.pop(picture.pts, None)
        return picture

    def clear(self) -> None:
        self._pts.clear()


class ReplayBuffer:
    """Holds the packets of the GOP that is being handed out, of the one before it, and of all later ones.

    The GOP before is the pre-roll: an open GOP and concealment refer to it, and an intra refresh goes round in it.
    """

    def __init__(self, codec: str, pending: PendingFrames) -> None:
        self._sps, self._pending = _SPS.get(codec), pending
        self._gops: deque[list[Packet]] = deque()
        self._bytes = 0
        #: The last packet with parameter sets among those that were let go. Not every keyframe repeats them.
        self.parameter_sets: Packet | None = None

    def __iter__(self) -> Iterator[Packet]:
        self._trim()  # so that where a replay starts does not depend on how many frames the threads hold
        return itertools.chain.from_iterable(self._gops)

    @property
    def is_full(self) -> bool:
        return self._bytes > _MOST_BYTES

    def add(self, packet: Packet) -> None:
        if packet.is_keyframe or not self._gops:
            self._gops.append([])
        self._gops[-1].append(packet)
        self._bytes += packet.size + _PACKET_OVERHEAD
        self._trim()

    def _trim(self) -> None:
        while len(self._gops) > 2 and self._has_begun(self._gops[2]):
            for old in self._gops.popleft():
                self._bytes -= old.size + _PACKET_OVERHEAD
                if self._has_parameter_sets(old):
                    self.parameter_sets = old

    def clear(self) -> None:
        self._gops.clear()
        self._bytes = 0

    def _has_begun(self, gop: list[Packet]) -> bool:
        return not gop[0].is_discard and gop[0] not in self._pending

    def _has_parameter_sets(self, packet: Packet) -> bool:
        in_band = self._sps and self._sps.search(memoryview(packet)[:_LEADING_BYTES])
        return bool(in_band) or packet.has_sidedata("new_extradata")
