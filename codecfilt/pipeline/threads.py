"""Iterators that run on threads of their own, and that keep count of their time."""

import contextlib
import itertools
import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from codecfilt.core import memory
from codecfilt.core.control import UNCONTROLLED, Control

T = TypeVar("T")

# Enough to ride out a few slow frames. Each waiting frame costs memory, and cache that the filter could use.
_QUEUE_LENGTH = 3
_END = object()


class Threads:
    """Runs the background threads of one job. They stop together."""

    def __init__(self, enabled: bool, control: Control = UNCONTROLLED) -> None:
        self.enabled, self._control = enabled, control
        self._stopping = False
        self._running: list[tuple[threading.Thread, queue.Queue[Any]]] = []

    def run(self, items: Iterable[T], name: str) -> Iterator[T]:
        """Return `items`, produced ahead on another thread. An error there is raised here."""
        if not self.enabled:
            return iter(items)
        handover: queue.Queue[Any] = queue.Queue(_QUEUE_LENGTH)
        # A daemon, because nothing can interrupt a read from a silent pipe.
        thread = threading.Thread(target=self._produce, args=(items, handover), name=f"codecfilt-{name}", daemon=True)
        memory.start_thread(thread)
        self._running.append((thread, handover))
        return self._consume(thread, handover)

    def stop(self) -> None:
        self._stopping = True
        deadline = time.monotonic() + 1
        while (alive := [pair for pair in self._running if pair[0].is_alive()]) and time.monotonic() < deadline:
            for thread, handover in alive:
                with contextlib.suppress(queue.Empty):
                    handover.get_nowait()  # frees a thread that waits to put
                thread.join(0.002)

    def _produce(self, items: Iterable[Any], handover: queue.Queue[Any]) -> None:
        ending: BaseException | None = None
        try:
            for item in items:
                handover.put((item, None))
                if self._stopping:
                    return
        except BaseException as error:
            ending = error
        if not self._stopping:
            with contextlib.suppress(MemoryError):
                handover.put((_END, ending))

    def _consume(self, thread: threading.Thread, handover: queue.Queue[Any]) -> Iterator[Any]:
        while True:
            try:
                item, error = handover.get(timeout=0.1)
            except queue.Empty:
                died = not thread.is_alive() and handover.empty()  # it lacked even the memory to say why
                item, error = None, MemoryError() if died else None
            self._control.check()
            if self._stopping:
                raise InterruptedError("the job was stopped")
            if error is not None:
                raise error
            if item is _END:
                return
            if item is not None:
                yield item


def branches(items: Iterator[T], count: int) -> list[Iterator[T]]:
    """Split as `itertools.tee` does, which would keep up to 57 frames alive after all branches had passed them.

    Each branch may be read on a thread of its own.
    """
    queues: list[deque[T]] = [deque() for _ in range(count)]
    lock = threading.Lock()

    def refill(own: deque[T]) -> bool:
        with lock:
            if not own:  # another thread may have seen to it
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
        """With no `step`, the time counts for nothing: it is spent waiting for another thread."""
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
