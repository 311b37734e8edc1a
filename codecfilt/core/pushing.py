"""Drives a generator that pulls its input by pushing to it."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from codecfilt.core import memory

In = TypeVar("In")
Out = TypeVar("Out")

_END, _ABORT = object(), object()


class _Aborted(BaseException):
    """Unwinds the generator without letting it finish its work."""


def _serve(
    run: Callable[[Iterator[Any]], Iterator[Any]], given: queue.SimpleQueue[Any], answers: queue.SimpleQueue[Any]
) -> None:
    made: list[Any] = []

    def items() -> Iterator[Any]:
        while (item := given.get()) is not _END:
            if item is _ABORT:
                raise _Aborted
            yield item
            answers.put((made.copy(), None, False))
            made.clear()

    try:
        for result in run(items()):
            made.append(result)
        answers.put((made, None, True))
    except BaseException as error:
        answers.put((made, error, True))


def _stop(thread: threading.Thread, given: queue.SimpleQueue[Any]) -> None:
    given.put(_ABORT)
    if thread is not threading.current_thread():  # the garbage collector may call this on any thread
        thread.join()


class Pushed(Generic[In, Out]):
    """Runs `run` on a thread that takes turns with the caller's, so the two never work at once.

    The thread ends with the input, at an error, with `close`, or when this object is collected. So `run` must not
    refer to this object or to its owner.
    """

    def __init__(self, run: Callable[[Iterator[In]], Iterator[Out]]) -> None:
        self._given, self._answers = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        thread = threading.Thread(
            target=_serve, args=(run, self._given, self._answers), name="codecfilt-push", daemon=True
        )
        memory.start_thread(thread)
        self.close = weakref.finalize(self, _stop, thread, self._given)

    @property
    def is_closed(self) -> bool:
        return not self.close.alive

    def push(self, item: In | None) -> list[Out]:
        """Return all that the generator makes before it asks for the next item. None ends the input."""
        self._given.put(_END if item is None else item)
        try:
            made, error, has_ended = self._answers.get()
        except BaseException:  # after Ctrl-C, answers and pushes would be out of step
            self.close()
            raise
        if has_ended:
            self.close()
        if error:
            raise error
        return made  # type: ignore[no-any-return]
