"""What the checks of a result find, and the interface that they share."""

from dataclasses import dataclass, field

from codecfilt.core.notices import Notice
from codecfilt.core.passwords import hidden
from codecfilt.verify.pairing import Pair

_MOST_KEPT = 20  # stretches of one kind; a file with more is lost anyway
_MOST_NAMED = 3
_JOINED = 0.25  # stretches that lie closer than this many seconds are one


@dataclass
class Findings:
    """Collects what is found of one result. Texts are given without its name."""

    result: str
    #: By code and text: from when to when something is wrong.
    stretches: dict[tuple[str, str], list[list[float]]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    #: The codes and texts of why it is not whole; and of why it cannot replace its source, which include those.
    ruins: list[tuple[str, str]] = field(default_factory=list)
    reasons: list[tuple[str, str]] = field(default_factory=list)

    def fault(self, code: str, what: str, start: float, end: float) -> None:
        """Note a stretch of time in which the result is ruined. `name_faults` makes notices of them."""
        known = self.stretches.setdefault((code, what), [])
        if known and start <= known[-1][1] + _JOINED:
            known[-1][1] = max(end, known[-1][1])
        elif len(known) < _MOST_KEPT:
            known.append([max(start, 0), end])

    def name_faults(self) -> None:
        for (code, what), known in self.stretches.items():
            times = ", ".join(f"from {start:.2f} to {end:.2f} s" for start, end in known[:_MOST_NAMED])
            self.ruined(code, f"{what} {times}{', and later' * (len(known) > _MOST_NAMED)}")

    def ruined(self, code: str, text: str) -> None:
        self.ruins.append((code, text))
        self.lost(code, text)

    def lost(self, code: str, text: str) -> None:
        """Note that something of the source is gone, although the result is whole."""
        self.notices.append(Notice(code, hidden(f"{self.result}: {text}"), lost=True))
        self.lesser(code, text)

    def lesser(self, code: str, text: str) -> None:
        """Note that the result is less than its source in a way that is often meant, such as its size."""
        self.reasons.append((code, hidden(text)))

    def remark(self, code: str, text: str) -> None:
        self.notices.append(Notice(code, hidden(f"{self.result}: {text}"), lost=False))


class Check:
    """Sees each pair of frames in its order, and is then finished."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def see(self, pair: Pair) -> None:
        pass

    def finish(self) -> None:
        pass
