"""Follows the noise through a stream: steady within a scene, and right at once when it jumps."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import median_high

from codecfilt.frame import Frame
from codecfilt.noise.estimators import Estimator, ProfileEstimator, spatial_profile
from codecfilt.noise.evidence import Evidence
from codecfilt.noise.profile import NoiseProfile

# Frames read ahead: at the start, for a sound first estimate; later, no more than a live pipe can bear.
_OPENING_FRAMES = 8
_LOOK_AHEAD = 2
# For this many frames after a cut, the filter is shown the frames that have been read ahead.
_YOUNG_SCENE = 7
# Each frame leaves this much of the earlier evidence: a memory of about a second.
_MEMORY = 0.96
# While nothing changes, luma and chroma are measured on one frame in this many. The first is prime, so that it
# does not lock onto one frame type; the second is a multiple of it.
_INTERVALS = (5, 10)
# The motion search's error comes free with every frame. A change by this factor calls for a measurement.
_ERROR_ALARM = 1.3
# Variances this far apart are not the same noise. An encoder alone swings it more, from frame to frame.
_JUMP = 2.5
_JUMP_IN_CODED_VIDEO = 6.0
# The two frames that confirm a jump must agree within this factor. A flash or a dropped frame does not.
_AGREEMENT = 1.5
# After this many frames in a row that were set aside as odd, it is the estimate that is wrong.
_PATIENCE = 6
# How fast each frame type's own level is learned, and how far it may stand from the mean.
_KIND_RATE = 0.25
_KIND_RANGE = (0.5, 2.5)
# Variances below this are rounding, and ratios of them mean nothing.
_FLOOR = 0.02


@dataclass
class _Pair:
    """A frame, the one before it, and what has been measured on them."""

    frame: Frame
    previous: Frame | None
    turn: int
    measured: dict[int, Evidence | None] = field(default_factory=dict)

    @property
    def error(self) -> float:
        return _FLOOR + (self.frame.motion.error if self.frame.motion else 0.0)

    @property
    def usable(self) -> bool:
        return self.previous is not None and self.frame.motion is not None and not self.frame.repeated


class NoiseTracker:
    """Sets `noise` on each frame. The frames must carry their motion."""

    def __init__(self, estimator: Estimator | None = None) -> None:
        self._estimator = estimator or ProfileEstimator()
        self._pooled: list[Evidence | None] = []
        self._profile: NoiseProfile | None = None
        self._kind_levels: dict[str, float] = {}
        self._set_aside = 0
        self._calm_error = 0.0
        self._inter_coded = False

    def track(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        pairs = _pairs(frames)
        ahead = deque(islice(pairs, _OPENING_FRAMES + 1))
        age = 0
        while ahead:
            pair = ahead.popleft()
            scene = list(_same_scene(ahead))
            self._inter_coded |= any(later.frame.kind in ("P", "B") for later in ahead)
            if self._profile is None or pair.frame.motion is None or self._jumps(pair, scene):
                self._start_over(pair.frame, scene)
            elif (
                pair.usable
                and self._calm_error
                and (pair.turn % _INTERVALS[0] == 0 or self._set_aside or self._alarms(pair))
            ):
                self._learn(pair)
            assert self._profile is not None
            factor = self._kind_levels.get(pair.frame.kind, 1.0) ** 0.5
            noise = self._profile if factor == 1 else self._profile.scaled(factor, factor)
            age = 0 if pair.frame.motion is None else age + 1
            upcoming = tuple(later.frame for later in scene) if age < _YOUNG_SCENE and not pair.frame.repeated else ()
            yield replace(pair.frame, noise=noise, upcoming=upcoming)
            ahead.extend(islice(pairs, max(_LOOK_AHEAD + 1 - len(ahead), 0)))

    @property
    def _jump(self) -> float:
        return _JUMP_IN_CODED_VIDEO if self._inter_coded else _JUMP

    def _evidence(self, pair: _Pair, plane: int) -> Evidence | None:
        if plane not in pair.measured:
            assert pair.previous is not None
            pair.measured[plane] = self._estimator.measure(pair.frame, pair.previous, plane, pair.turn)
        return pair.measured[plane]

    def _level(self, pair: _Pair) -> float:
        evidence = self._evidence(pair, 0)
        return _FLOOR + (evidence.level if evidence else 0.0)

    def _surprise(self, pair: _Pair) -> float:
        """The pair's luma variance over the one expected."""
        pooled = self._pooled[0]
        return self._level(pair) / (_FLOOR + (pooled.level if pooled else 0.0))

    def _is_odd(self, pair: _Pair) -> bool:
        return not 1 / self._jump < self._surprise(pair) < self._jump

    def _alarms(self, pair: _Pair) -> bool:
        return not 1 / _ERROR_ALARM < pair.error / self._calm_error < _ERROR_ALARM

    def _jumps(self, pair: _Pair, scene: list[_Pair]) -> bool:
        if scene and (not self._calm_error or self._set_aside >= _PATIENCE):
            return True
        if len(scene) < 2 or pair.frame.repeated or not all(self._alarms(p) and self._is_odd(p) for p in scene[:2]):
            return False
        return 1 / _AGREEMENT < self._level(scene[0]) / self._level(scene[1]) < _AGREEMENT

    def _start_over(self, frame: Frame, scene: list[_Pair]) -> None:
        """Estimate from the frames ahead alone, leaving out flashes and near repeats among them."""
        self._set_aside = 0
        if not scene and self._profile is not None:
            return  # a scene of one frame, or a flash: the noise is most likely what it was
        limit = self._jump
        # With every second frame nearly repeated, the median lies between the two kinds; the higher is the noise.
        levels = [self._level(pair) for pair in scene]
        usual = median_high(levels) if len(levels) > 2 else min(levels, default=0.0)
        sound = [pair for pair in scene if usual / limit <= self._level(pair) <= usual * limit]
        self._pooled = [None] * len(frame.planes)
        self._calm_error = sound[0].error if sound else 0.0
        for pair in sound:
            for plane in range(len(frame.planes)):
                self._pool(pair, plane, 1.0)
        self._profile = self._fitted(frame, range(len(frame.planes)))

    def _learn(self, pair: _Pair) -> None:
        kind = pair.frame.kind
        if self._inter_coded:
            level, known = (
                min(max(self._surprise(pair), _KIND_RANGE[0]), _KIND_RANGE[1]),
                self._kind_levels.get(kind, 1.0),
            )
            self._kind_levels[kind] = known + _KIND_RATE * (level - known)
        if self._is_odd(pair):
            self._set_aside += 1
            return
        self._set_aside, self._calm_error = 0, pair.error
        planes = range(len(self._pooled) if pair.turn % _INTERVALS[1] == 0 else 1)
        for plane in planes:
            self._pool(pair, plane, _MEMORY ** _INTERVALS[min(plane, 1)])
        self._profile = self._fitted(pair.frame, planes)

    def _pool(self, pair: _Pair, plane: int, memory: float) -> None:
        new, old = self._evidence(pair, plane), self._pooled[plane]
        if new is not None:
            self._pooled[plane] = new if old is None else new.after(old, memory)

    def _fitted(self, frame: Frame, changed: range) -> NoiseProfile:
        planes = [
            pooled.fit(self._inter_coded) if (pooled := self._pooled[index]) else spatial_profile(frame, index)
            for index in changed
        ]
        return NoiseProfile((*planes, *(self._profile.planes[len(planes) :] if self._profile else ())))


def _pairs(frames: Iterable[Frame]) -> Iterator[_Pair]:
    previous, turn = None, 0
    for frame in frames:
        turn += not frame.repeated
        yield _Pair(frame, previous, turn)
        previous = frame


def _same_scene(ahead: Iterable[_Pair]) -> Iterator[_Pair]:
    for pair in ahead:
        if pair.frame.motion is None:
            return
        if pair.usable:
            yield pair
