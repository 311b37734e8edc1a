"""FFmpeg's log, which is the only place where it explains some failures and shows some properties."""

import contextlib
import threading
from collections.abc import Iterator

import av.logging

_lock = threading.RLock()  # the log level belongs to the whole process


@contextlib.contextmanager
def captured(level: int = av.logging.WARNING) -> Iterator[list[str]]:
    """The list holds the messages of this thread once the block has ended, well or badly."""
    messages: list[str] = []
    with _lock, av.logging.Capture(local=False), av.logging.Capture() as records:
        before = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            yield messages
        finally:
            av.logging.set_level(before[0])
            av.logging.set_skip_repeated(before[1])
            messages.extend(text for severity, _, text in records if severity <= level)


def reason(error: Exception, messages: list[str] | None = None) -> str:
    """One line on why a call into FFmpeg failed."""
    text = messages[0] if messages else getattr(error, "strerror", None) or str(error)
    return " ".join(text.split()).rstrip(".")
