"""Finds frames that are shown out of their order."""

from collections import deque

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair

_REACH = 4  # a result's frame is looked for this many frames before and after its own time
# A frame is taken to be one of the source's only if each other is this many times as far from it, and this many 8-bit
# levels further. Noise and an encoder's error then cannot decide.
_CLEARLY_NEARER, _LEAST_MARGIN = 2.5, 0.15


class OrderCheck(Check):
    def __init__(self, findings: Findings) -> None:
        super().__init__(findings)
        #: The time, the duration and the luma cells of the frames that wait for the source's later ones.
        self._pairs: deque[tuple[float, float, Array]] = deque()
        self._sources: dict[float, Array] = {}
        #: The source's time of the last frame that was recognised.
        self._last = -np.inf

    def see(self, pair: Pair) -> None:
        if pair.is_held:
            return
        self._sources |= {each.time: each.cells[0] for each in pair.candidates}
        self._pairs.append((pair.time, pair.result.duration, pair.result.cells[0]))
        if len(self._pairs) > _REACH:
            self._judge_oldest()

    def finish(self) -> None:
        while self._pairs:
            self._judge_oldest()

    def _judge_oldest(self) -> None:
        time, duration, cells = self._pairs.popleft()
        for old in [each for each in self._sources if each < time - _REACH * duration][:-1]:
            del self._sources[old]
        changes = np.array(list(self._sources.values())) - cells
        errors = np.abs(changes - changes.mean(axis=(1, 2), keepdims=True)).mean(axis=(1, 2))
        best, *others = np.argsort(errors)
        if others and errors[others[0]] > _CLEARLY_NEARER * errors[best] + _LEAST_MARGIN:
            shown = list(self._sources)[best]
            if shown < self._last:
                self._findings.fault("out_of_order", "frames are out of order", time - duration, time + duration)
            self._last = shown
