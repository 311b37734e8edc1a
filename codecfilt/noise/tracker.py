"""Follows the noise through a stream. A frame's noise depends on a few frames of its scene, and on nothing else."""

import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from typing import Any, NamedTuple

from codecfilt.core.frame import AnalysedFrame, Frame, TrackedFrame, analysed
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.noise import colour
from codecfilt.noise.estimators import Estimator
from codecfilt.noise.learned import as_repeated
from codecfilt.noise.network import AHEAD, BEHIND

# Frames that are read ahead at the start of a stream, where there is no past. Later only AHEAD frames are, which keeps
# the delay of a live pipe low.
OPENING_FRAMES = 8
# For this many frames after a cut, the filter is shown the frames that have been read ahead.
_YOUNG_SCENE = 7
_ALWAYS_MEASURED = 4  # this many first frames of a scene are all measured, since there is nothing else to go by
_ALARM = 1.06  # A frame is always measured if one of its `_signs` changes by this factor.
_LEAST_SIGN = 0.05  # added to each of the `_signs`, since ratios of values near zero are meaningless
# Evidence older than this many frames is dropped, so that a chunk's pre-roll covers it.
_MEMORY = 16
# Earlier measurements are dropped if the matching error leaves its recent range by this factor, as when a camera
# switches its gain.
_JUMP = 2.0
_RANGE_FRAMES = 3  # it takes this many frames to know a range, since fewer may all be near repeats
# A frame that was repeated before it was compressed comes back nearly the same, and shows no noise of its own.
_NEAR_REPEAT = 0.15  # Such a near repeat has a matching error under this share of the last distinct frame's.
# The most near repeats in a row. A longer run means that the picture, or its noise, has really stopped.
_MOST_REPEATS = 4
MOST_READ_AHEAD = _MOST_REPEATS * OPENING_FRAMES


class _Measured(NamedTuple):
    frame: TrackedFrame
    #: Counts the distinct frames of its scene.
    age: int
    #: None if the frame keeps the noise of the one before it.
    evidence: Any
    is_near_repeat: bool = False


class _Evidence(NamedTuple):
    age: int
    error: float
    #: What the estimator measured, if anything.
    found: Any


def track_noise(
    frames: Iterable[TrackedFrame], estimator: Estimator, interval: int = 1, low_latency: bool = False
) -> Iterator[AnalysedFrame]:
    """Steady noise is measured on one frame in about `interval`. `upcoming` frames are lent the current noise."""
    measured = _measured(frames, estimator, interval)
    ahead = deque(islice(measured, AHEAD + 1) if low_latency else _opening(measured))
    behind: deque[_Evidence] = deque(maxlen=BEHIND)
    noise = NoiseProfile(())
    while ahead:
        frame, age, evidence, is_near_repeat = current = ahead.popleft()
        scene = [later for later in takewhile(lambda item: item.frame.motion, ahead) if not later.frame.repeated]
        if frame.motion is None:
            behind.clear()
        if evidence is not None:
            own, *coming = (
                _Evidence(item.age, _error(item.frame), item.evidence)
                for item in (current, *scene)
                if not item.is_near_repeat
            )
            while behind and age - behind[0].age > _MEMORY:
                behind.popleft()
            if len(coming) >= AHEAD and _jumps(behind, [own, *coming[:AHEAD]]):
                behind.clear()
            known = [*behind, own]
            window = known + [later for later in coming if later.found is not None and not _jumps(known, [later])]
            noise = estimator.profile([each.found for each in window], len(behind))
            noise = colour.from_decorrelated(noise) if frame.rgb else noise
            behind.append(own)
        shown = scene if age < _YOUNG_SCENE and not frame.repeated else []
        upcoming = tuple(
            analysed(later.frame, as_repeated(noise) if later.is_near_repeat else noise) for later in shown
        )
        yield analysed(frame, as_repeated(noise) if is_near_repeat else noise, upcoming=upcoming)
        ahead.extend(islice(measured, max(AHEAD + 1 - len(ahead), 0)))


def _opening(measured: Iterator[_Measured]) -> Iterator[_Measured]:
    """Yield the frames that are read ahead at the start. Repeats do not count, within reason."""
    distinct = 0
    for each in islice(measured, MOST_READ_AHEAD + 1):
        yield each
        if (distinct := distinct + (not (each.frame.repeated or each.is_near_repeat))) > OPENING_FRAMES:
            return


def _jumps(before: Iterable[_Evidence], after: Iterable[_Evidence]) -> bool:
    old, new = [each.error for each in before if each.age], [each.error for each in after]
    return len(old) >= _RANGE_FRAMES and (min(new) > _JUMP * max(old) or min(old) > _JUMP * max(new))


def _error(frame: TrackedFrame) -> float:
    return _LEAST_SIGN + (frame.motion.error if frame.motion else 0)


def with_frame(history: list[Frame], frame: TrackedFrame) -> list[Frame]:
    """Return what an estimator measures for `frame`: itself and up to two before it, newest first."""
    return [colour.decorrelated(frame), *(history[:2] if frame.motion else ())]


def _measured(frames: Iterable[TrackedFrame], estimator: Estimator, interval: int) -> Iterator[_Measured]:
    age = waited = 0
    measured_at = (_LEAST_SIGN, _LEAST_SIGN)
    history: list[Frame] = []
    repeats, last_error = 0, 0.0
    for frame in frames:
        is_near = bool(frame.motion and frame.motion.error < _NEAR_REPEAT * last_error and repeats < _MOST_REPEATS)
        if frame.repeated or is_near:  # a repeat is no new evidence
            repeats += 1
            yield _Measured(frame, age, None, not frame.repeated)
            continue
        repeats, last_error = 0, frame.motion.error if frame.motion else 0
        age, waited, history = age + 1 if frame.motion else 0, waited + 1, with_frame(history, frame)
        signs = _signs(frame)
        alarm = not all(1 / _ALARM < now / then < _ALARM for now, then in zip(signs, measured_at, strict=True))
        if age < _ALWAYS_MEASURED or waited >= 2 * interval or alarm or is_drawn(frame, interval):
            waited, measured_at = 0, signs
            yield _Measured(frame, age, estimator.measure(history))
        else:
            yield _Measured(frame, age, None)


def _signs(frame: TrackedFrame) -> tuple[float, float]:
    """Return what changes when the noise does.

    The motion search's error shows keyframes and near repeats. The picture's contrast shows fades and changes of
    gain, which scale the noise, and during which that error is mostly the change itself.
    """
    return _error(frame), _LEAST_SIGN + float(frame.brightness[::4, ::4].std())


def is_drawn(frame: TrackedFrame, interval: int) -> bool:
    """Return whether this frame is one of those, about one in `interval`, that are measured.

    The choice follows the picture and not a counter, so it does not depend on where a run starts.
    """
    return zlib.crc32(frame.brightness[::8].tobytes()) % interval == 0
