"""Follows the noise through a stream. A frame's noise depends on a few frames of its scene, and on nothing else."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from typing import Any, NamedTuple

from codecfilt.core.frame import AnalysedFrame, Frame, TrackedFrame, analysed
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.noise import colour
from codecfilt.noise.estimators import Estimator
from codecfilt.noise.network import AHEAD, BEHIND

# Frames read ahead at the start, where there are none behind. Later it is AHEAD: no more than a live pipe can bear.
OPENING_FRAMES = 8
# For this many frames after a cut, the filter is shown the frames that have been read ahead.
_YOUNG_SCENE = 7


class _Measured(NamedTuple):
    frame: TrackedFrame
    #: None for a repeated frame, which is no new evidence.
    evidence: Any


def track_noise(frames: Iterable[TrackedFrame], estimator: Estimator) -> Iterator[AnalysedFrame]:
    """The `upcoming` frames are lent the noise of the frame that they follow."""
    measured = _measured(frames, estimator)
    ahead = deque(islice(measured, OPENING_FRAMES + 1))
    behind: deque[Any] = deque(maxlen=BEHIND)
    age, noise = 0, NoiseProfile(())
    while ahead:
        frame, evidence = ahead.popleft()
        age = 0 if frame.motion is None else age + 1
        if not age:
            behind.clear()
        scene = [
            later for later in takewhile(lambda item: item.frame.motion is not None, ahead) if not later.frame.repeated
        ]
        if not frame.repeated:
            noise = estimator.profile([*behind, evidence, *(later.evidence for later in scene)], len(behind))
            noise = colour.from_decorrelated(noise) if frame.rgb else noise
            behind.append(evidence)
        shown = scene if age < _YOUNG_SCENE and not frame.repeated else []
        yield analysed(frame, noise, upcoming=tuple(analysed(later.frame, noise) for later in shown))
        ahead.extend(islice(measured, max(AHEAD + 1 - len(ahead), 0)))


def with_history(frames: Iterable[TrackedFrame]) -> Iterator[tuple[TrackedFrame, list[Frame]]]:
    """Each frame, and what an estimator measures for it: itself and up to two before it, newest first."""
    history: list[Frame] = []
    for frame in frames:
        if not frame.repeated:
            history = [colour.decorrelated(frame), *(history[:2] if frame.motion else ())]
        yield frame, history


def _measured(frames: Iterable[TrackedFrame], estimator: Estimator) -> Iterator[_Measured]:
    for frame, history in with_history(frames):
        yield _Measured(frame, None if frame.repeated else estimator.measure(history))
