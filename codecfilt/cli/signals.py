"""What Ctrl-C, SIGTERM and SIGHUP do."""

import contextlib
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any

from codecfilt.core.errors import NoFrames
from codecfilt.core.system import STOP_SIGNALS

INTERRUPTED = 130
# A second signal within this many seconds is ignored. `timeout` and closing terminals send two at once, and no one
# presses a key twice so fast.
_ECHO = 0.05
# Seconds until a signal whose exception was dropped is sent again. By then the code that dropped it has returned.
_RESEND_DELAY = 0.01

_finishing: list[threading.Event] = []
_first_at = 0.0
#: Watches the latest `_Interrupt`, and is alive while that exception exists.
_watch: "weakref.finalize[[int], _Interrupt] | None" = None


class _Interrupt(KeyboardInterrupt):
    """A KeyboardInterrupt that can be watched: the built-in one allows no weak reference."""


def _handle(number: int, frame: Any) -> None:
    global _first_at
    if _watch and _watch.alive:  # a further signal must not cut the clean-up short
        return
    if _finishing and not _finishing[0].is_set():
        _first_at = time.monotonic()
        _finishing[0].set()
    elif not _finishing or time.monotonic() - _first_at > _ECHO:
        raise _watched_interrupt(number)


def _watched_interrupt(number: int) -> _Interrupt:
    """Return an exception that sends the signal again if it is dropped before it has ended the command.

    A handler raises in whatever code happens to run. Python drops the exception if that is a destructor or a callback
    from C, and the command would then go on and replace its output.
    """
    global _watch
    interrupt = _Interrupt()
    _watch = weakref.finalize(interrupt, _resend, number)
    return interrupt


def _resend(number: int) -> None:
    threading.Timer(_RESEND_DELAY, signal.raise_signal, [number]).start()


def _report_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    if not isinstance(unraisable.exc_value, _Interrupt):
        sys.__unraisablehook__(unraisable)


def listen() -> None:
    sys.unraisablehook = _report_unraisable
    for number in STOP_SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # under nohup, SIGHUP stays ignored
            signal.signal(number, _handle)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Enclose a command. If a signal has interrupted it, all signals are ignored from its end until the exit."""
    try:
        yield
    finally:
        if _watch:
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            _watch.detach()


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
