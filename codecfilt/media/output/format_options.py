"""The user's own options for a muxer: joining them with ours, and finding those that it does not know."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Mapping

from codecfilt.core.errors import UsageError


def joined(ours: Mapping[str, str], given: Mapping[str, str], moves_header: bool, fragments: bool) -> dict[str, str]:
    """Return the user's options as they are to be passed. Lists of flags keep ours in front."""
    options = dict(given)
    for key in (key for key in given if key.endswith("flags") and key in ours):
        options[key] = ours[key] + "+" * (given[key][:1] not in "+-") + given[key]
    if "movflags" in options and (moves_header or fragments):  # the header then gets to the front by other means
        options["movflags"] += "-faststart"
    return options


class _Leftovers(logging.Handler):
    """Takes PyAV's warning of the options that no muxer has used, which is all that it says of them."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def all_taken(given: Mapping[str, str], target: str, muxer: str) -> Iterator[None]:
    """Raise after the block, which writes the header, if the muxer did not know one of the options."""
    if not given:
        yield
        return
    logger, leftovers = logging.getLogger("av.container.output"), _Leftovers()
    logger.addHandler(leftovers)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:  # av 19 warns, where av 18 logs
            yield
        leftovers.messages += [str(each.message) for each in caught]
    finally:
        logger.removeHandler(leftovers)
    if unknown := [key for key in given if any(repr(key) in message for message in leftovers.messages)]:
        raise UsageError(f"{target}: {muxer} has no option {', '.join(unknown)}; check the spelling, or leave it out")
