"""An iterator that runs on a thread of its own."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Generic, TypeVar

from codecfilt.core import memory

T = TypeVar("T")

# After a stop, reading goes on for this many seconds, to fetch what is under way in the system's and FFmpeg's buffers.
_GRACE = 0.5
# Seconds between checks of `stop`. It is polled, since the signal handler that sets it cannot take our lock.
LOOK_INTERVAL = 0.05


class ReadAhead(Generic[T]):
    """Fetches `items` beforehand, until their sizes add up to `most`. An error there is raised here.

    Setting `stop` ends them after all that has arrived. `check` is called before each one is given, and may raise.
    While they wait for input, `items` may yield None, which lets the thread see whether it is to end.
    """

    def __init__(
        self,
        items: Iterable[T | None],
        name: str,
        most: int,
        size_of: Callable[[T], int] = lambda _: 1,
        stop: threading.Event | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._size_of, self._most, self._stop, self._check = size_of, most, stop, check
        self._waiting: deque[T] = deque()
        self._size, self._ended = 0, False
        self._error: BaseException | None = None
        self._deadline: float | None = None
        self._changed = threading.Condition()
        # A daemon, because nothing can interrupt a read from a silent pipe.
        self._thread = threading.Thread(target=self._fetch, args=(items,), name=f"codecfilt-{name}", daemon=True)
        memory.start_thread(self._thread)

    def __iter__(self) -> "ReadAhead[T]":
        return self

    def __next__(self) -> T:
        with self._changed:
            while not self._waiting and not self._is_over():
                self._check()
                if not self._thread.is_alive():  # it ran out of memory before it could pass the error on
                    raise MemoryError
                self._changed.wait(LOOK_INTERVAL)
            self._check()
            if self._waiting:
                self._size -= self._size_of(self._waiting[0])
                self._changed.notify_all()
                return self._waiting.popleft()
        error, self._error = self._error, None
        raise error or StopIteration

    @property
    def newest(self) -> T | None:
        """Return the most recently fetched item that has not been taken yet."""
        with self._changed:
            return self._waiting[-1] if self._waiting else None

    def close(self, seconds: float = _GRACE) -> bool:
        """Stop the thread, and wait up to `seconds` for it. Return False if it is still stuck, as on a silent input."""
        with self._changed:
            self._ended = True
            self._waiting.clear()
            self._changed.notify_all()
        if self._thread is not threading.current_thread():  # the garbage collector may call this on the thread itself
            self._thread.join(seconds)
        return not self._thread.is_alive()

    def _is_over(self) -> bool:
        if self._deadline is None and self._stop is not None and self._stop.is_set():
            self._deadline, self._most = time.monotonic() + _GRACE, 2 * self._most
        self._ended |= self._deadline is not None and time.monotonic() > self._deadline
        return self._ended

    def _fetch(self, items: Iterable[T | None]) -> None:
        try:
            for item in items:
                with self._changed:
                    if item is not None and not self._ended:
                        self._waiting.append(item)
                        self._size += self._size_of(item)
                    self._changed.notify_all()
                    while not self._is_over() and self._size >= self._most:
                        self._changed.wait(LOOK_INTERVAL)
                    if self._ended:
                        return
        except BaseException as error:
            self._error = error
        finally:
            if isinstance(items, Generator):
                items.close()
            with self._changed:
                self._ended = True
                self._changed.notify_all()
