"""How a caller follows a job, and stops it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from codecfilt.core.errors import Cancelled
from codecfilt.core.notices import Progress

PROBE, SEARCH, FIRST_PASS, ENCODE, VERIFY = "probe", "search", "first_pass", "encode", "verify"
#: Takes the phase, its frames that are done, and those that are expected if that is known.
PhaseProgress = Callable[[str, int, int | None], None]


class _CallbackFailed(Exception):
    """Wraps an error from the caller's callback, so that it is not mistaken for an error in writing the output."""


@dataclass(frozen=True)
class Control:
    #: What the job is called in messages.
    name: str = ""
    stop: threading.Event | None = None
    #: Live input is not cancelled by `stop`. It ends, and the recording is finished.
    is_live: bool = False
    progress: Progress | None = None
    on_phase: PhaseProgress | None = None

    @property
    def is_stopped(self) -> bool:
        return self.stop is not None and self.stop.is_set()

    def check(self) -> None:
        """Raise if the job is to be cancelled. Any thread may call this."""
        if self.is_stopped and not self.is_live:
            raise Cancelled(f"{self.name}: cancelled; run the job again to make its output")

    def report(self, phase: str, done: int, expected: int | None) -> None:
        try:
            if self.on_phase:
                self.on_phase(phase, done, expected)
            if self.progress and (phase == ENCODE or (phase == FIRST_PASS and done)):
                self.progress(done, expected)
        except OSError as error:
            raise _CallbackFailed(error) from None
        self.check()


#: For jobs that no one follows.
UNCONTROLLED = Control()


@contextlib.contextmanager
def callback_errors_restored() -> Iterator[None]:
    try:
        yield
    except _CallbackFailed as failed:
        raise failed.args[0] from None
