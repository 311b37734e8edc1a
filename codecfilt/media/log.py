"""FFmpeg's log, which is the only place where it explains some failures and shows some properties."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import av.logging

# PyAV 19 warns of options that went unused. We give some before the format is known, and check the user's ourselves.
if _unused := getattr(av.error, "UnusedOptionWarning", None):
    warnings.filterwarnings("ignore", category=_unused, module=r"codecfilt\.")

_QUIET = -8  # FFmpeg's level that no message reaches


def _set_level_back(level: int | None) -> None:
    """Restore the log's level.

    Setting PyAV's to None would print a traceback for a message under way in another thread.
    """
    if level in (None, _QUIET):
        av.logging.set_level(_QUIET)
        av.logging.set_libav_level(_QUIET)
        av.logging.restore_default_callback()  # PyAV's would still take Python's lock for each error
    else:
        av.logging.set_level(level)


class _Listeners:
    """Keeps the process-wide log level at the most verbose one that any thread is capturing."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._levels: list[int] = []
        self._restore = contextlib.ExitStack()

    def add(self, level: int) -> None:
        with self._lock:
            if not self._levels:
                elsewhere: Any = av.logging.Capture(local=False)  # other threads' messages go nowhere
                self._restore.enter_context(elsewhere)
                self._restore.callback(_set_level_back, av.logging.get_level())
                self._restore.callback(av.logging.set_skip_repeated, av.logging.get_skip_repeated())
                av.logging.set_skip_repeated(False)
            self._levels.append(level)
            av.logging.set_level(max(self._levels))

    def remove(self, level: int) -> None:
        with self._lock:
            self._levels.remove(level)
            if self._levels:
                av.logging.set_level(max(self._levels))
            else:
                self._restore.close()


_listeners = _Listeners()


class Message(str):
    #: The name of the codec, format or filter that it came from.
    source = ""


@contextlib.contextmanager
def captured(level: int = av.logging.WARNING) -> Iterator[list[Message]]:
    """Yield a list, which holds this thread's log messages once the block has ended, with or without an error."""
    messages: list[Message] = []
    with av.logging.Capture() as records:
        _listeners.add(level)
        try:
            yield messages
        finally:
            _listeners.remove(level)
            for severity, source, text in records:
                if severity <= level:
                    messages.append(Message(text))
                    messages[-1].source = source


def reason(error: Exception | None, messages: Sequence[str] = ()) -> str:
    """Return one line on why a call into FFmpeg failed."""
    text = messages[0] if messages else getattr(error, "strerror", None) or str(error)
    return " ".join(text.split()).rstrip(".")


def repeat(messages: Sequence[Message]) -> None:
    """Log errors again that were captured, for a capture further out."""
    for message in messages:
        av.logging.log(av.logging.ERROR, message.source, str(message))
