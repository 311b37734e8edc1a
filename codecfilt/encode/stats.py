"""The statistics of an encode."""

import itertools
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from codecfilt.pipeline.stats import FilterStats, merged, merged_by


def _summed(kind: type) -> Any:
    return merged_by(lambda values, _: sum(values), kind)


def _joined() -> Any:
    return merged_by(lambda lists, _: list(itertools.chain(*lists)), list)


@dataclass
class Stats:
    """Holds the statistics of one range, or of several that were merged."""

    frames: int = _summed(int)
    #: The time that the frames play, in seconds.
    duration: float = _summed(float)
    video_bytes: float = _summed(int)
    #: The wall time in seconds, in all and for each step.
    elapsed: float = _summed(float)
    timings: dict[str, float] = merged_by(lambda parts, _: sum(map(Counter, parts), Counter()), dict)
    codec_vector_share: float = merged_by(statistics.fmean, float)
    filter: FilterStats = merged_by(lambda parts, frames: merged(FilterStats, parts, frames), FilterStats)
    #: The VMAF of each frame that was scored.
    scores: list[float] = _joined()
    #: With --min-vmaf, each scene's `time` and `seconds`, its `crf`, and the `vmaf` that it scored.
    scenes: list[dict[str, float]] = _joined()
    #: The entries of a grain table, each with its time in seconds.
    grain: list[tuple[float, str]] = _joined()

    @classmethod
    def of(cls, parts: Sequence["Stats"]) -> "Stats":
        return merged(cls, parts, [part.frames for part in parts])

    @property
    def bitrate(self) -> float:
        return 8 * self.video_bytes / self.duration

    @property
    def vmaf(self) -> float:
        return statistics.fmean(self.scores)
