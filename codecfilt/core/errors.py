"""The errors that codecfilt raises on purpose. Each message is one line: what is wrong, and the way out."""

import difflib
from collections.abc import Iterable
from typing import Any

from codecfilt.core.passwords import hidden


class CodecfiltError(Exception):
    """The job could not be done. `code` says why, for programs; docs/notices.md lists the codes."""

    code = "failed"

    def __init__(self, *arguments: object, code: str | None = None) -> None:
        self.code = code or self.code
        super().__init__(*(hidden(each) if isinstance(each, str) else each for each in arguments))


class UsageError(CodecfiltError, ValueError):
    """A setting or argument is wrong."""

    code = "usage"


class NoFrames(CodecfiltError):
    """The input, or the part of it that was asked for, has no frame that decodes."""

    code = "bad_input"

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"{name}: {reason}")
        self.name, self.reason = name, reason

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (hidden(self.name), hidden(self.reason))


class Cancelled(CodecfiltError):
    """The caller has set `stop`."""

    code = "cancelled"


class Lost(CodecfiltError):
    """The result would lose something of its source, and that is not allowed."""


class NotWhole(CodecfiltError):
    """--verify has found that the result is not whole."""

    code = "not_whole"
    #: As `Comparison.verdict` gives it.
    verdict: dict[str, Any]


def miscounted(name: object, finding: str) -> CodecfiltError:
    """Return the error for a count of frames that nothing in the job explains."""
    message = f"{name}: {finding}, so the result would be wrong; keep the source, and report this as a bug"
    return CodecfiltError(message, code="miscounted")


def unknown(what: str, given: object, known: Iterable[str]) -> UsageError:
    """Return the error for a name that is not among `known`, with a suggestion if one is close."""
    names = list(known)
    close = difflib.get_close_matches(str(given), names, n=1)
    if close:
        return UsageError(f"unknown {what} {given!r}; did you mean {close[0]!r}?")
    return UsageError(
        f"unknown {what} {given!r}; " + (f"choose from {', '.join(names)}" if names else "there are none")
    )
