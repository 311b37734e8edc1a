"""Which faults a video shows, for those who only want to know."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from codecfilt.core.frame import Frame
from codecfilt.core.repairs import FAULTS
from codecfilt.repair.combing import is_combed

COMBING = "combing"
_COMBING_STEP = 3  # one frame in this many is looked at, which shares no factor with a pulldown's five
_LEAST_COMBED = 0.15  # it takes this share of them, since any video has a frame now and then that looks combed


class Survey:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._frames = self._looked_at = 0

    def as_recorded(self, repaired: Iterable[Frame], progressive: bool) -> Iterator[Frame]:
        """Counts the repairs of the frames, and takes them back."""
        before = None
        for frame in repaired:
            self._frames += 1
            if frame.repairs:
                self._counts.update(frame.repairs.faults)
                frame = replace(frame, planes=frame.repairs.before, repairs=None)
            if progressive and before is not None and not self._frames % _COMBING_STEP:
                self._looked_at += 1
                self._counts[COMBING] += is_combed(frame, before)
            before = frame
            yield replace(frame, motion=None, repeated=False)

    def shares(self) -> dict[str, float]:
        """Return for each fault that was found the share of the frames that show it."""
        found = {fault: self._counts[fault] / self._frames for fault in FAULTS if self._counts[fault]}
        combed = self._counts[COMBING] / max(self._looked_at, 1)
        return found | ({COMBING: combed} if combed >= _LEAST_COMBED else {})


def way_out(fault: str) -> str:
    """Return the flag that mends it."""
    return "--pre-vf bwdif" if fault == COMBING else f"--repair {fault}"
