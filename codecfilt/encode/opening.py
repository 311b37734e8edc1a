"""The start of live input. It is read before there is a plan, and then given again, since it cannot be read twice."""

import itertools
from collections import deque
from collections.abc import Iterator

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.media import timeline
from codecfilt.media.av_types import Packet
from codecfilt.media.input.reader import Reader
from codecfilt.media.video import Video
from codecfilt.plan.source import opened

# The most frames that are held in memory for planning, even if a filter chain drops most of them.
_MOST_HELD_FRAMES = 300


class Opening:
    """Holds the frames that have been looked at, and the other streams' packets that came with them."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._packets: deque[Packet] = deque()
        self._frames: deque[Frame] = deque()
        self._error: CodecfiltError | None = None
        reader.listeners.append(self._hold)
        try:
            self.source, self._video = opened(reader, is_live=True)
        finally:
            reader.listeners.remove(self._hold)

    def _hold(self, packet: Packet) -> None:
        begin, end = self.reader.begin, None if packet.pts is None else packet.pts + (packet.duration or 0)
        if begin is None or end is None or end * packet.time_base > begin - timeline.INTERLEAVING:
            self._packets.append(packet)

    def look(self) -> Video:
        """Return the video from its start. What is read of it is held for `replay`."""
        return Video(
            self._video.info, map(self._frames.__getitem__, itertools.takewhile(self._has, range(_MOST_HELD_FRAMES)))
        )

    def _has(self, number: int) -> bool:
        self.reader.listeners.append(self._hold)
        try:
            self._frames.extend(itertools.islice(self._video.frames, max(number + 1 - len(self._frames), 0)))
        except CodecfiltError as error:  # the frames before it are still to be written
            self._error = error
        finally:
            self.reader.listeners.remove(self._hold)
        return number < len(self._frames)

    def replay(self) -> Video:
        """Hand the held packets to the reader's listeners, and return the whole video."""
        while self._packets:
            self.reader.deliver(self._packets.popleft())
        return Video(self._video.info, self._all_frames())

    def _all_frames(self) -> Iterator[Frame]:
        while self._frames:
            yield self._frames.popleft()
        if self._error:
            raise self._error
        yield from self._video.frames
