"""What a job has to tell its user besides the result."""

import logging
from collections.abc import Callable

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.passwords import hidden

#: Takes the frames that are done, and those that are expected if that is known.
Progress = Callable[[int, int | None], None]

_log = logging.getLogger("codecfilt")


class Notices:
    """Collects each message once, and passes it to the `codecfilt` logger unless `silent`."""

    def __init__(self, strict: bool = False, silent: bool = False) -> None:
        self._strict, self._silent = strict, silent
        self.messages: list[str] = []

    def changed(self, message: str) -> None:
        """Something was converted in the way that users would expect."""
        if (message := hidden(message)) not in self.messages:
            self.messages.append(message)
            if not self._silent:
                _log.warning(message)

    def lost(self, message: str) -> None:
        """Something in the source is not in the result."""
        if self._strict:
            raise CodecfiltError(f"{message} (an error because of --strict)")
        self.changed(message)
