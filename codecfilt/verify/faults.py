"""The stretches of time in which a result is wrong."""

from dataclasses import dataclass, field

from codecfilt.core.notices import Notices

_MOST_KEPT = 20  # of one kind; a file with more is lost anyway
_MOST_NAMED = 3
_JOINED = 0.25  # stretches that lie closer than this many seconds are one


@dataclass
class Faults:
    #: By code: what is wrong, and from when to when.
    stretches: dict[tuple[str, str], list[list[float]]] = field(default_factory=dict)

    def fault(self, code: str, what: str, start: float, end: float) -> None:
        known = self.stretches.setdefault((code, what), [])
        if known and start <= known[-1][1] + _JOINED:
            known[-1][1] = max(end, known[-1][1])
        elif len(known) < _MOST_KEPT:
            known.append([max(start, 0), end])

    def name(self, result: str, notices: Notices) -> None:
        for (code, what), known in self.stretches.items():
            times = ", ".join(f"from {start:.2f} to {end:.2f} s" for start, end in known[:_MOST_NAMED])
            notices.lost(code, f"{result}: {what} {times}{', and later' * (len(known) > _MOST_NAMED)}")
