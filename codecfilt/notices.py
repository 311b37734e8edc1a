"""What a job has to tell its user besides the result."""

import logging

from codecfilt.errors import CodecfiltError

_log = logging.getLogger("codecfilt")


class Notices:
    """Collects each message once, and passes it to the `codecfilt` logger unless `silent`."""

    def __init__(self, strict: bool = False, silent: bool = False) -> None:
        self._strict, self._silent = strict, silent
        self.messages: list[str] = []

    def changed(self, message: str) -> None:
        """Something was converted in the way that users would expect."""
        if message not in self.messages:
            self.messages.append(message)
            if not self._silent:
                _log.warning(message)

    def lost(self, message: str) -> None:
        """Something in the source is not in the result."""
        if self._strict:
            raise CodecfiltError(f"{message} (an error because of --strict)")
        self.changed(message)
