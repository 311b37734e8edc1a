"""Threads that share a list of independent tasks, and when it pays to call on them."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from codecfilt.core import memory

T = TypeVar("T")

# A thread that runs for this share of the time never waits for the others, and so sets the pace.
_FULL_LOAD = 0.97
_LOAD_MEMORY = 0.95  # from one frame to the next: measuring the noise comes in bursts of a few frames
_LONGEST_TASK = 0.25  # seconds
_PIPELINE_THREADS = 2  # with more than these, a core is always free


class Workers:
    """Runs tasks on `count` threads, the caller's among them. Results may not depend on which thread ran what."""

    def __init__(self, count: int) -> None:
        self.count = count
        threads = self._threads = set[threading.Thread]()
        self._pool = ThreadPoolExecutor(
            max(count - 1, 1), "codecfilt-filter", lambda: threads.add(threading.current_thread())
        )
        self._closed = False

    def map(self, function: Callable[[T], Any], tasks: Iterable[T], alone: bool = False) -> list[Any]:
        """A task may call this too. Threads that are free take part, and none waits for one that is busy."""
        if alone:
            return [self._run(function, task) for task in tasks]
        pending = deque(enumerate(tasks))
        results: list[Any] = [None] * len(pending)

        def drain() -> None:
            while True:
                try:
                    index, task = pending.popleft()
                except IndexError:
                    return
                results[index] = self._run(function, task)

        if len(self._threads) < min(self.count, len(results)) - 1:
            memory.require()  # the pool may start a thread
        helpers = [self._pool.submit(drain) for _ in range(min(self.count, len(results)) - 1)]
        try:
            drain()
        finally:
            pending.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return results

    def _run(self, function: Callable[[T], Any], task: T) -> Any:
        if self._closed:
            raise InterruptedError("the job was stopped")
        return function(task)

    def close(self) -> None:
        """Stop: a `map` under way raises as soon as its running tasks end."""
        self._closed = True
        self._pool.shutdown(wait=False)

    def join(self) -> None:
        """After `close`. A thread that waits for the compiler is left behind."""
        for thread in self._threads - {threading.current_thread()}:  # the collector may close us on any thread
            thread.join(_LONGEST_TASK)


class Load:
    """One thread's use of the workers. Handing work over costs time, and gains only if this thread sets the pace."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._clocks = time.thread_time(), time.perf_counter()
        self._thread = threading.get_ident()
        self._running = self._elapsed = 0.0
        self.shared = False

    def update(self, in_bursts: bool = False) -> None:
        """Once a frame. While work comes `in_bursts`, the steps before and after it have nothing to do."""
        before, self._clocks = self._clocks, (time.thread_time(), time.perf_counter())
        running, elapsed = self._clocks[0] - before[0], self._clocks[1] - before[1]
        if self._thread != threading.get_ident():  # a host such as VapourSynth calls on any thread, and waits for us
            self._thread, running = threading.get_ident(), elapsed
        self._running = _LOAD_MEMORY * self._running + running
        self._elapsed = _LOAD_MEMORY * self._elapsed + elapsed
        full = self._running > _FULL_LOAD * self._elapsed
        self.shared = self._workers.count > (1 if in_bursts or full else _PIPELINE_THREADS)

    def map(self, function: Callable[[T], Any], tasks: Iterable[T]) -> list[Any]:
        return self._workers.map(function, tasks, alone=not self.shared)
