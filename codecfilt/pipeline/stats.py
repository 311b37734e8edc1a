"""What filtering found. Each field says how the values of several ranges of frames are merged."""

import itertools
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any, TypeVar

from codecfilt.core.frame import AnalysedFrame, Frame
from codecfilt.core.noise_profile import NoiseProfile, ProfileMean
from codecfilt.core.repairs import FAULTS
from codecfilt.core.target import NONE, Target
from codecfilt.noise.storage import from_dict
from codecfilt.repair.largest import largest, with_those_of

T = TypeVar("T")
#: A rule takes each range's value, and each range's count of frames.
MergeRule = Callable[[Sequence[Any], Sequence[int]], Any]


def merged_by(rule: MergeRule, default: Callable[[], Any]) -> Any:
    return field(default_factory=default, metadata={"merge": rule})


def merged(kind: type[T], parts: Sequence[T], frames: Sequence[int]) -> T:
    """Return the statistics of several ranges together, given the count of frames in each."""
    rules = {item.name: item.metadata["merge"] for item in fields(kind) if any(frames)}  # type: ignore[arg-type]
    return kind(**{name: rule([getattr(part, name) for part in parts], frames) for name, rule in rules.items()})


def _mean_noise(profiles: Sequence[NoiseProfile | None], frames: Sequence[int]) -> NoiseProfile | None:
    mean = ProfileMean()
    for profile, count in zip(profiles, frames, strict=True):
        if profile:
            mean.add(profile, count)
    return mean.result()


def _mean_by_fault(parts: Sequence[dict[str, float]], frames: Sequence[int]) -> dict[str, float]:
    means = {fault: statistics.fmean([part.get(fault, 0) for part in parts], frames) for fault in FAULTS}
    return {fault: mean for fault, mean in means.items() if mean}


@dataclass(frozen=True)
class FilterStats:
    """What filtering found. `TranscodeResult` describes these fields, and a batch's state stores them by name."""

    noise: NoiseProfile | None = merged_by(_mean_noise, lambda: None)
    tuned_for: str = merged_by(lambda values, _: values[0], lambda: NONE)
    filtered_share: float = merged_by(statistics.fmean, float)
    repaired: dict[str, float] = merged_by(_mean_by_fault, dict)
    largest_repairs: list[dict[str, Any]] = merged_by(lambda lists, _: largest(itertools.chain(*lists)), list)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"noise": self.noise and self.noise.to_dict()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], name: str) -> "FilterStats":
        """Parse what any release has stored. A field that it did not have gets its default."""
        values = {item.name: stored[item.name] for item in fields(cls) if item.name in stored}
        noise = stored["noise"] and from_dict(stored["noise"], name)
        values.setdefault("filtered_share", float(bool(noise)))
        values["noise"] = noise
        return cls(**values)


class FilterTally:
    """Counts what a pipeline finds and does, frame by frame."""

    def __init__(self) -> None:
        self.noise = ProfileMean()
        self._frames = self._frames_left_alone = self._frames_bypassed = self._motion_fields = 0
        self._codec_share_sum = 0.0
        self._repairs: Counter[str] = Counter()
        self._largest_repairs: list[dict[str, Any]] = []

    def add_analysed(self, frame: AnalysedFrame) -> AnalysedFrame:
        self.noise.add(frame.noise)
        if frame.motion is not None:
            self._codec_share_sum += frame.motion.codec_share
            self._motion_fields += 1
        return frame

    def add_filtered(self, source: Frame, is_left_alone: bool) -> None:
        self._frames += 1
        self._frames_left_alone += is_left_alone
        self._repairs.update(source.repairs.faults if source.repairs else ())

    def add_bypassed(self) -> None:
        self._frames_bypassed += 1

    def add_repairs(self, frame: Frame, time_base: Fraction) -> Frame:
        self._largest_repairs = with_those_of(frame, time_base, self._largest_repairs)
        return frame

    @property
    def codec_vector_share(self) -> float:
        return self._codec_share_sum / max(self._motion_fields, 1)

    def stats(self, tuned_for: Target | None) -> FilterStats:
        frames = max(self._frames, 1)
        return FilterStats(
            noise=self.noise.result(),
            tuned_for=str(tuned_for or NONE),
            filtered_share=(self._frames - self._frames_left_alone) / (frames + self._frames_bypassed),
            repaired={fault: self._repairs[fault] / frames for fault in FAULTS if self._repairs[fault]},
            largest_repairs=self._largest_repairs,
        )
