"""What a job has to tell its user besides the result."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from codecfilt.core.errors import Lost
from codecfilt.core.passwords import hidden

#: Takes the frames that are done, and those that are expected if that is known.
Progress = Callable[[int, int | None], None]

STRICT_REMARK = " (an error because of --strict)"

_log = logging.getLogger("codecfilt")


@dataclass(frozen=True)
class Notice:
    """Holds one warning. docs/notices.md lists the codes, which stay the same in every release."""

    code: str
    message: str
    #: Whether something that the source has is not in the result.
    lost: bool


def stored_notices(record: Mapping[str, Any]) -> list[Notice]:
    """Return those of a stored result. Releases before 0.4 kept only the texts, of which any may name a loss."""
    if "notices" in record:
        return [Notice(**each) for each in record["notices"]]
    return [Notice("unclassified", message, True) for message in record.get("warnings", ())]


def as_json(notices: Iterable[Notice]) -> dict[str, Any]:
    """Return the two fields in which results give their notices."""
    rows = [dict(vars(notice)) for notice in notices]
    return {"warnings": [row["message"] for row in rows], "notices": rows}


class Notices:
    """Collects each notice once, and passes it to the `codecfilt` logger unless `silent`."""

    def __init__(self, strict: bool = False, silent: bool = False) -> None:
        self._strict, self._silent = strict, silent
        self.all: list[Notice] = []

    def add(self, notice: Notice) -> None:
        if notice not in self.all:
            self.all.append(notice)
            if not self._silent:
                _log.warning(notice.message)

    def repeat(self, notices: Iterable[Notice]) -> None:
        """Give notices that were collected elsewhere. A loss among them is an error under --strict."""
        for notice in notices:
            (self.lost if notice.lost else self.changed)(notice.code, notice.message)

    def changed(self, code: str, message: str) -> None:
        """Warn that something was converted as users would expect, or was dropped and will not be missed."""
        self.add(Notice(code, hidden(message), lost=False))

    def lost(self, code: str, message: str) -> None:
        """Warn that something in the source is not in the result. Under --strict, raise instead."""
        if self._strict:
            raise Lost(f"{message}{STRICT_REMARK}", code=code)
        self.add(Notice(code, hidden(message), lost=True))
