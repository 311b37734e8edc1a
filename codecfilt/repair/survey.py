"""Which faults a video shows, for those who only want to know."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from codecfilt.core.frame import Frame
from codecfilt.core.repairs import FAULTS


class Survey:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._frames = 0

    def as_recorded(self, repaired: Iterable[Frame]) -> Iterator[Frame]:
        """Count the repairs of the frames, and take them back."""
        for frame in repaired:
            self._frames += 1
            if frame.repairs:
                self._counts.update(frame.repairs.faults)
                frame = replace(frame, planes=frame.repairs.before, repairs=None)
            yield replace(frame, motion=None, repeated=False)

    def shares(self) -> dict[str, float]:
        """Return for each fault that was found the share of the frames that show it."""
        return {fault: self._counts[fault] / self._frames for fault in FAULTS if self._counts[fault]}
