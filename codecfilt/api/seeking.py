"""Frames in any order, from a filter that can only run forward."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

# The most filter runs that are kept open. A script may read a clip at two places by turns, as for a cross-fade, and
# each run holds frames in memory.
_MOST_RUNS = 2


class _Run(Generic[T]):
    def __init__(self, frames: Iterator[T], start: int, first_good: int, kept: int) -> None:
        self._frames, self._next, self._first_good = frames, start, first_good
        self._recent: deque[T] = deque(maxlen=kept)

    def cost(self, number: int) -> int | None:
        """Return how many frames must be filtered to reach this one. None if it lies too far back."""
        if number < max(self._first_good, self._next - len(self._recent)):
            return None
        return max(number + 1 - self._next, 0)

    def get(self, number: int) -> T:
        while self._next <= number:
            self._recent.append(next(self._frames))
            self._next += 1
        return self._recent[number - self._next]

    def close(self) -> None:
        if isinstance(self._frames, Generator):
            self._frames.close()


class RandomAccess(Generic[T]):
    """Gives filtered frames in any order.

    `starting_at` starts a filter run at a frame number, whose output is settled after `pre_roll` frames. Requests that
    stay within `disorder` frames of a rising order are all served by one run.
    """

    def __init__(self, starting_at: Callable[[int], Iterator[T]], pre_roll: int, disorder: int) -> None:
        self._starting_at, self._warm_up, self._disorder = starting_at, pre_roll, disorder
        self._runs: list[_Run[T]] = []  # the one that was used last comes last
        self._lock = threading.Lock()

    def get(self, number: int) -> T:
        with self._lock:
            run = self._take_run(number)
            try:
                frame = run.get(number)
            except BaseException:
                run.close()
                raise
            self._runs.append(run)
            return frame

    def close(self) -> None:
        while self._runs:
            self._runs.pop().close()

    def _take_run(self, number: int) -> _Run[T]:
        seek_cost = self._warm_up + self._disorder + 1
        costs = {run: cost for run in self._runs if (cost := run.cost(number)) is not None and cost <= seek_cost}
        if costs:
            self._runs.remove(run := min(costs, key=costs.__getitem__))
            return run
        if len(self._runs) == _MOST_RUNS:
            self._runs.pop(0).close()
        start = max(number + 1 - seek_cost, 0)
        return _Run(self._starting_at(start), start, start and start + self._warm_up, 2 * self._disorder)
