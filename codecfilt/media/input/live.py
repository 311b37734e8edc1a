"""Reading a pipe or a camera, which cannot be read again and may fall silent at any time.

Nothing can interrupt FFmpeg while it waits for such input. So a thread of its own does the waiting, and whoever takes
from that thread can be told to stop: the input then simply ends, after all that has arrived.
"""

import os
import stat
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from codecfilt.core import memory
from codecfilt.core.system import PIPE_BYTES, open_pipe, wait_for_input, widen_pipe
from codecfilt.media import names
from codecfilt.media.av_types import Packet

T = TypeVar("T")

# After a stop, reading goes on for this many seconds, to fetch what is under way in the system's and FFmpeg's buffers.
_GRACE = 0.5
_LOOK_INTERVAL = 0.05  # seconds; the stop is set by a signal handler, which may not take our lock
# A camera is ahead of us once this many seconds of it wait, and we have fallen that far behind the clock.
_LAG = 5.0


def is_live(name: str) -> bool:
    return names.is_url(name) or is_pipe(name)


def is_pipe(name: str) -> bool:
    """Return whether it is standard input, or anything else that is neither a file, a folder nor a disc."""
    if name == names.PIPE or not names.is_stream(name):
        return name == names.PIPE
    return not (os.path.isdir(name) or stat.S_ISBLK(os.stat(name).st_mode))


class ReadAhead(Generic[T]):
    """This is an iterator over `items`, of which up to `most_bytes` are fetched beforehand.

    An error there is raised here.

    While they wait for input, `items` may yield None, which lets the thread see whether it is to end.
    """

    def __init__(
        self,
        items: Generator[T | None, None, None],
        size_of: Callable[[T], int],
        most_bytes: int,
        stop: threading.Event | None,
    ) -> None:
        self._size_of, self._most_bytes, self._stop = size_of, most_bytes, stop
        self._waiting: deque[T] = deque()
        self._bytes, self._ended = 0, False
        self._error: BaseException | None = None
        self._deadline: float | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._fetch, args=(items,), name="codecfilt-input", daemon=True)
        memory.start_thread(self._thread)

    def __iter__(self) -> "ReadAhead[T]":
        return self

    def __next__(self) -> T:
        with self._changed:
            while not self._waiting and not self._is_over():
                self._changed.wait(_LOOK_INTERVAL)
            if self._waiting:
                self._bytes -= self._size_of(self._waiting[0])
                self._changed.notify_all()
                return self._waiting.popleft()
        error, self._error = self._error, None
        raise error or StopIteration

    @property
    def newest(self) -> T | None:
        """Return the last of those that wait."""
        with self._changed:
            return self._waiting[-1] if self._waiting else None

    def close(self) -> bool:
        """Return False if the thread is still stuck on a silent input."""
        with self._changed:
            self._ended = True
            self._waiting.clear()
            self._changed.notify_all()
        self._thread.join(_GRACE)
        return not self._thread.is_alive()

    def _is_over(self) -> bool:
        if self._deadline is None and self._stop is not None and self._stop.is_set():
            self._deadline, self._most_bytes = time.monotonic() + _GRACE, 2 * self._most_bytes
        self._ended |= self._deadline is not None and time.monotonic() > self._deadline
        return self._ended

    def _fetch(self, items: Generator[T | None, None, None]) -> None:
        try:
            for item in items:
                with self._changed:
                    if self._ended:
                        return
                    if item is not None:
                        self._waiting.append(item)
                        self._bytes += self._size_of(item)
                    self._changed.notify_all()
                    while not self._is_over() and self._bytes >= self._most_bytes:
                        self._changed.wait(_LOOK_INTERVAL)
                    if self._ended:
                        return
        except BaseException as error:
            self._error = error
        finally:
            items.close()
            with self._changed:
                self._ended = True
                self._changed.notify_all()


class Pipe:
    """This is a file for PyAV that ends when it is told to stop. FFmpeg then hands out all that its parsers hold."""

    def __init__(self, name: str, stop: threading.Event | None) -> None:
        #: FFmpeg takes a hint from the extension.
        self.name = "pipe:0" if name == names.PIPE else names.file_url(name)
        self._pieces = ReadAhead(_pieces_of(name), len, 2 * PIPE_BYTES, stop)
        self._rest = b""

    def read(self, count: int) -> bytes:
        piece = self._rest or next(self._pieces, b"")
        piece, self._rest = piece[:count], piece[count:]
        return piece

    def end(self) -> None:
        self._pieces.close()


def _pieces_of(name: str) -> Generator[bytes | None, None, None]:
    """Never block in a read, which would swallow the start of what is sent to the pipe's next reader."""
    with open(0 if name == names.PIPE else open_pipe(name), "rb", buffering=0, closefd=name != names.PIPE) as file:
        widen_pipe(file.fileno())
        while True:
            ready = wait_for_input(file.fileno(), _LOOK_INTERVAL)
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
