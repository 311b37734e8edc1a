"""Iterators that run on threads of their own, and that keep count of their time."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.read_ahead import ReadAhead
from codecfilt.core.workers import Workers

T = TypeVar("T")

# Frames that may wait between two threads. This rides out a few slow frames; more would cost memory and cache.
_QUEUE_LENGTH = 3
_STOP_SECONDS = 1  # a thread that has not ended by then is stuck inside FFmpeg or the compiler
_END = object()


class Threads:
    """Runs the background threads of one job. They stop together."""

    def __init__(self, enabled: bool, control: Control = UNCONTROLLED) -> None:
        self.enabled, self._control = enabled, control
        self._stopping = False
        self._running: list[ReadAhead[Any]] = []

    def run(self, items: Iterable[T], name: str) -> Iterator[T]:
        """Return `items`, produced ahead on another thread. An error there is raised here."""
        if not self.enabled:
            return iter(items)
        self._running.append(ahead := ReadAhead(items, name, _QUEUE_LENGTH, check=self._check))
        return ahead

    def stop(self) -> None:
        self._stopping, deadline = True, time.monotonic() + _STOP_SECONDS
        for ahead in self._running:
            ahead.close(0)
        for ahead in self._running:
            ahead.close(max(deadline - time.monotonic(), 0))

    def _check(self) -> None:
        """Raise if the job was stopped, so that a consumer never mistakes a stop for the end of the frames."""
        self._control.check()
        if self._stopping:
            raise InterruptedError("the job was stopped")


def branches(items: Iterator[T], count: int) -> list[Iterator[T]]:
    """Split as `itertools.tee` does, which would keep up to 57 frames alive after all branches had passed them.

    Each branch may be read on a thread of its own.
    """
    queues: list[deque[T]] = [deque() for _ in range(count)]
    lock = threading.Lock()

    def refill(own: deque[T]) -> bool:
        with lock:
            if not own:  # another thread may have refilled it while this one waited for the lock
                for item in itertools.islice(items, 1):
                    for waiting in queues:
                        waiting.append(item)
        return bool(own)

    def branch(own: deque[T]) -> Iterator[T]:
        while own or refill(own):
            yield own.popleft()

    return [branch(own) for own in queues]


class Stopwatch:
    """Counts wall time spent in each step of a pipeline, without the time that it waited for the step before."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._local, self._lock = threading.local(), threading.Lock()

    def timed(self, items: Iterable[T], step: str | None) -> Iterator[T]:
        """Yield `items`, and add the time that they take to `step`.

        With no `step`, it is waiting time and not counted.
        """
        iterator = iter(items)
        while True:
            outer, self._local.inner = getattr(self._local, "inner", 0.0), 0.0
            start = time.perf_counter()
            item: Any = next(iterator, _END)
            elapsed = time.perf_counter() - start
            if step:
                with self._lock:
                    self.seconds[step] = self.seconds.get(step, 0.0) + elapsed - self._local.inner
            self._local.inner = outer + elapsed
            if item is _END:
                return
            yield item


class Scheduler:
    """Holds the threads of one pipeline and its stopwatch."""

    def __init__(self, thread_count: int, control: Control = UNCONTROLLED) -> None:
        #: The pool among which one step shares out its planes and strips.
        self.workers = Workers(thread_count)
        self.stopwatch = Stopwatch()
        #: With two cores, a further thread for a light step only takes turns with the filter, and evicts its cache.
        self.has_spare_threads = thread_count > 2
        self._threads = Threads(thread_count > 1, control)

    @property
    def runs_ahead(self) -> bool:
        return self._threads.enabled

    def stay_on_this_thread(self) -> None:
        """Run all steps on the thread that asks for the frames. Stages still share their work out."""
        self._threads = Threads(enabled=False)

    def ahead(self, items: Iterator[T], step: str | None) -> Iterator[T]:
        """Return `items`, made on a thread of their own and timed as `step`."""
        return self.stopwatch.timed(self._threads.run(self.stopwatch.timed(items, step), step or "analysis"), None)

    def stop(self) -> None:
        self.workers.close()
        self._threads.stop()
        self.workers.join()
