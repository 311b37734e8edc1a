"""The faults that can be repaired, and what was done to a frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError, unknown

if TYPE_CHECKING:  # --help needs this module, and must not wait for NumPy
    from codecfilt.core.arrays import Array

AUTO, NONE = "auto", "none"
#: In the order in which they are mended.
FAULTS = ("pixels", "stripes", "blocking", "scratches", "flicker", "dust")
PIXELS, STRIPES, BLOCKING, SCRATCHES, FLICKER, DUST = FAULTS


@dataclass(frozen=True)
class Repairs:
    faults: tuple[str, ...]
    #: The frame's planes as they were recorded, and after the repairs.
    before: tuple["Array", ...]
    after: tuple["Array", ...]
    depth: int


def parse(value: Any, name: str) -> str:
    """Parse none, or auto and any faults with commas between them, in one order."""
    parts = value if isinstance(value, list | tuple | set | frozenset) else str(value).split(",")
    words = {parsing.word(part) for part in parts} or {NONE}
    for word in sorted(words - {AUTO, NONE, *FAULTS}):
        raise unknown(f"{name} value", word, [NONE, AUTO, *FAULTS])
    if NONE in words and len(words) > 1:
        raise UsageError(f"{name} names both none and something to repair; leave one out")
    return ",".join(word for word in (NONE, AUTO, *FAULTS) if word in words)


def sensitivities(repair: str) -> dict[str, bool]:
    """Return each fault to look for, and whether it was named. `repair` has passed `parse`."""
    words = repair.split(",")
    return {fault: fault in words for fault in FAULTS if fault in words or AUTO in words}
