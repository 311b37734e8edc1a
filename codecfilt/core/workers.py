"""Threads that share a list of independent tasks."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from codecfilt.core import memory

T = TypeVar("T")

_LONGEST_TASK_SECONDS = 0.25  # a stopped job waits this long for a thread


class Workers:
    """Runs tasks on `count` threads, the caller's among them. Results may not depend on which thread ran what."""

    def __init__(self, count: int) -> None:
        self.count = count
        threads = self._threads = set[threading.Thread]()
        self._pool = ThreadPoolExecutor(
            max(count - 1, 1), "codecfilt-filter", lambda: threads.add(threading.current_thread())
        )
        self._closed = False

    def map(self, function: Callable[[T], Any], tasks: Iterable[T]) -> list[Any]:
        """Return `function` of each task, in order.

        A task may call this too: free threads help, and none waits for a busy one.
        """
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
        """Wait for the threads, after `close`. One that waits for the compiler is left behind."""
        # the garbage collector may call this on one of these threads
        for thread in self._threads - {threading.current_thread()}:
            thread.join(_LONGEST_TASK_SECONDS)
