"""The errors that codecfilt raises on purpose. Each message is one line: what is wrong, and the way out."""

import difflib
from collections.abc import Iterable

from codecfilt.core.passwords import hidden


class CodecfiltError(Exception):
    """The job could not be done."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(hidden(each) if isinstance(each, str) else each for each in arguments))


class UsageError(CodecfiltError, ValueError):
    """A setting or argument is wrong."""


class NoFrames(CodecfiltError):
    """The input, or the part of it that was asked for, has no frame that decodes."""


def miscounted(name: object, finding: str) -> CodecfiltError:
    """Return the error for a count of frames that nothing in the job explains."""
    return CodecfiltError(f"{name}: {finding}, so the result would be wrong; keep the source, and report this as a bug")


def unknown(what: str, given: object, known: Iterable[str]) -> UsageError:
    """Return the error for a name that is not among `known`, with a suggestion if one is close."""
    names = list(known)
    close = difflib.get_close_matches(str(given), names, n=1)
    if close:
        return UsageError(f"unknown {what} {given!r}; did you mean {close[0]!r}?")
    return UsageError(
        f"unknown {what} {given!r}; " + (f"choose from {', '.join(names)}" if names else "there are none")
    )
