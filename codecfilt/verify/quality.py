"""The VMAF and the brightness of each second of a result."""

import contextlib
import statistics
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from codecfilt.core import scratch
from codecfilt.media import scoring
from codecfilt.media.video import VideoInfo, to_picture
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair

_GROUP = 3  # VMAF judges a frame by the motion from the one before and to the one after
_SCORES_AT_ONCE = 200  # libvmaf keeps all its scores until it is closed, so it is opened anew after this many


@dataclass
class Second:
    """Holds what was seen in one second."""

    time: float
    scores: list[float] = field(default_factory=list)
    #: Of its first frame's cells: the mean, and the spread.
    brightness: float = 0
    contrast: float = 0
    #: The time of the frame with the lowest score.
    worst_time: float = 0

    @property
    def vmaf(self) -> float | None:
        return statistics.fmean(self.scores) if self.scores else None


@dataclass(frozen=True)
class Change:
    """Says where a result differs most from its source in one place and frame, as a repair does."""

    size: float
    time: float
    #: As shares of the width and the height.
    x: float
    y: float


class Quality(Check, contextlib.ExitStack):
    """Scores one pair in `every`, inside a `with` block."""

    def __init__(self, findings: Findings, info: VideoInfo, every: int, threads: int) -> None:
        Check.__init__(self, findings)
        contextlib.ExitStack.__init__(self)
        self._info, self._every, self._threads = info, every, threads
        self._folder = None if scoring.why_no_vmaf(info) else self.enter_context(scratch.folder())
        self._scorer: scoring.VmafScorer | None = None
        self._scored: list[tuple[Second, float] | None] = []
        self._recent: deque[Pair] = deque(maxlen=_GROUP)
        self._count = 0
        self.seconds: list[Second] = []
        self.largest_change = Change(0, 0, 0.5, 0.5)

    def see(self, pair: Pair) -> None:
        luma, whole = pair.result.cells[0], max(float(pair.time // 1), 0)
        if not self.seconds or whole > self.seconds[-1].time:
            self.seconds.append(Second(whole, [], float(luma.mean()), float(luma.std())))
        self._note_change(pair)
        place, self._count = self._count % self._every, self._count + 1
        if self._folder and place in (0, 1, self._every - 1):
            if not place and len(self._scored) >= _SCORES_AT_ONCE:
                self._restart()
            self._add(pair)
            self._scored += [(self.seconds[-1], pair.time)] * (not place)

    def finish(self) -> None:
        scores = self._scorer.finish()["vmaf"] if self._scorer else []
        for scored, score in zip(self._scored, scores, strict=True):
            if scored:
                second, time = scored
                second.worst_time = time if score < min(second.scores, default=101) else second.worst_time
                second.scores.append(score)
        self._scorer, self._scored = None, []

    def _restart(self) -> None:
        """The last group is given again, and not counted, so that the next frame has its motion."""
        self.finish()
        for pair in list(self._recent):
            self._add(pair)
        self._scored = [None]

    def _add(self, pair: Pair) -> None:
        assert self._folder
        self._scorer = self._scorer or scoring.VmafScorer(self._info, self._folder, _GROUP, self._threads)
        self._scorer.add(*(to_picture(each.frame, self._info) for each in (pair.result, pair.source)))
        self._recent.append(pair)

    def _note_change(self, pair: Pair) -> None:
        changes = pair.result.cells[0] - pair.source.cells[0]
        changes = np.abs(changes - changes.mean())
        if (size := float(changes.max())) > self.largest_change.size:
            row, column = divmod(int(changes.argmax()), changes.shape[1])
            self.largest_change = Change(size, pair.time, (column + 0.5) / changes.shape[1], (row + 0.5) / len(changes))
