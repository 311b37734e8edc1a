"""Reading a pipe or a camera, which cannot be read again and may fall silent at any time.

Nothing can interrupt FFmpeg while it waits for such input. So a thread of its own does the waiting, and whoever takes
from that thread can be told to stop: the input then simply ends, after all that has arrived.
"""

import os
import stat
import threading
import time
from collections.abc import Generator

from codecfilt.core.read_ahead import LOOK_INTERVAL, ReadAhead
from codecfilt.core.system import PIPE_BYTES, open_pipe, wait_for_input, widen_pipe
from codecfilt.media import names
from codecfilt.media.av_types import Packet

# A camera is ahead of us once this many seconds of it wait, and we have fallen that far behind the clock.
_LAG = 5.0


def is_live(name: str) -> bool:
    return names.is_url(name) or is_pipe(name)


def is_pipe(name: str) -> bool:
    """Return whether it is standard input, or anything else that is neither a file, a folder nor a disc."""
    if name == names.PIPE or names.is_url(name) or not names.is_stream(name):
        return name == names.PIPE
    return not (os.path.isdir(name) or stat.S_ISBLK(os.stat(name).st_mode))


class Pipe:
    """A file for PyAV that reports its end when it is told to stop. FFmpeg then flushes all that its parsers hold."""

    def __init__(self, name: str, stop: threading.Event | None) -> None:
        #: FFmpeg takes a hint from the extension.
        self.name = "pipe:0" if name == names.PIPE else names.file_url(name)
        self._pieces = ReadAhead(_pieces_of(name), "input", 2 * PIPE_BYTES, len, stop)
        self._rest = b""

    def read(self, count: int) -> bytes:
        piece = self._rest or next(self._pieces, b"")
        piece, self._rest = piece[:count], piece[count:]
        return piece

    def end(self) -> None:
        self._pieces.close()


def _pieces_of(name: str) -> Generator[bytes | None, None, None]:
    """Yield what arrives, and None while nothing does.

    A blocked read could not be stopped, and would swallow the next reader's data.
    """
    with open(0 if name == names.PIPE else open_pipe(name), "rb", buffering=0, closefd=name != names.PIPE) as file:
        widen_pipe(file.fileno())
        while True:
            ready = wait_for_input(file.fileno(), LOOK_INTERVAL)
            yield None
            if ready and (piece := file.read(PIPE_BYTES)) is not None:
                if not piece:
                    return
                yield piece


class Pace:
    """Tells a camera that runs ahead of us from a server that merely sends faster than it plays."""

    def __init__(self) -> None:
        self._offset: float | None = None

    def is_behind(self, taken: Packet, newest: Packet | None) -> bool:
        """Return whether the packet that is read now lies far behind the last one that has arrived."""
        if taken.dts is None:
            return False
        seconds = float(taken.dts * taken.time_base)
        offset = time.monotonic() - seconds
        self._offset = offset if self._offset is None or newest is None else min(self._offset, offset)
        waiting = 0 if newest is None or newest.dts is None else float(newest.dts * newest.time_base) - seconds
        return min(offset - self._offset, waiting) > _LAG
