"""Threads that share a list of independent tasks."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class Workers:
    """Runs tasks on `count` threads, the caller's among them. Results may not depend on which thread ran what."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="codecfilt-filter")
        self._closed = False

    def map(self, function: Callable[[T], Any], tasks: Iterable[T]) -> list[Any]:
        pending = deque(enumerate(tasks))
        results: list[Any] = [None] * len(pending)

        def drain() -> None:
            while True:
                if self._closed:
                    raise InterruptedError("the job was stopped")
                try:
                    index, task = pending.popleft()
                except IndexError:
                    return
                results[index] = function(task)

        helpers = [self._pool.submit(drain) for _ in range(min(self.count, len(results)) - 1)]
        try:
            drain()
        finally:
            pending.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return results

    def close(self) -> None:
        """Stop: a `map` under way raises as soon as its running tasks end."""
        self._closed = True
        self._pool.shutdown(wait=False)
