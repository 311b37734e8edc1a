"""What Ctrl-C, SIGTERM and SIGHUP do."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from codecfilt.core.errors import NoFrames
from codecfilt.core.system import STOP_SIGNALS

INTERRUPTED = 130
# A second signal within this many seconds is ignored. `timeout` and closing terminals send two at once, and no one
# presses a key twice so fast.
_ECHO = 0.05

_finishing: list[threading.Event] = []
_first_at = 0.0


def _handle(number: int, frame: Any) -> None:
    global _first_at
    if _finishing and not _finishing[0].is_set():
        _first_at = time.monotonic()
        _finishing[0].set()
    elif not _finishing or time.monotonic() - _first_at > _ECHO:
        for each in STOP_SIGNALS:
            signal.signal(each, signal.SIG_IGN)  # a further signal must not cut the clean-up short
        raise KeyboardInterrupt


def listen() -> None:
    for number in STOP_SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # under nohup, SIGHUP stays ignored
            signal.signal(number, _handle)


@contextlib.contextmanager
def finishing(wanted: bool) -> Iterator[threading.Event]:
    """Yield an event.

    If `wanted`, the first signal within the block only sets it, so that a recording can be finished.
    """
    stop = threading.Event()
    _finishing[:] = [stop] * wanted
    try:
        yield stop
    except NoFrames as error:
        if stop.is_set():  # the stop came before the first frame
            raise KeyboardInterrupt from error
        raise
    finally:
        _finishing.clear()
