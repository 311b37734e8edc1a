"""Dust, hairs, tape dropouts and impulses: what is in one frame, and in neither of its neighbours.

So is a fast ball, a limb that the motion search lost, and a digit of a clock. Simple rules therefore only propose
specks, and dust_judge.py decides.
"""

import functools
import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import MotionField
from codecfilt.core.repairs import DUST
from codecfilt.dsp import canvas, samples
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.motion import compensate, resample
from codecfilt.repair import dust_judge, specks
from codecfilt.repair.dust_judge import Neighbourhood
from codecfilt.repair.groups import LENGTH, SIGMAS_PER_MEDIAN, Group, median, mended
from codecfilt.repair.specks import AREA, CONTRAST, DISCORD, Pictures

_FEWEST_FRAMES = 3  # a speck needs two neighbours
_SURVEY_STEP = 4  # one frame in this many is searched until a scene shows dust
_BLEND_TOLERANCE = 8  # vectors within this many sixteenths of a pixel are predicted as one
_CANVASES_KEPT = 4  # a frame, its neighbours and the next
_LEAST_SIGMA = 0.7 * LEVEL  # rounding and interpolation leave this much in a picture without noise
_LARGEST = 0.01  # a speck that covers more than this fraction of the picture is a flash
_MOST_COVERED = 0.125  # and so are a frame's specks that cover more than this together
_MOST_DISCORD = 1.5  # predictions that differ by more than this many contrasts have nothing to put in a speck's place
_STARK = 12 * LEVEL  # only a speck this far beyond three sigmas is evidence, or worth mending if it is tiny
_LEAST_AREA = 4  # under this many pixels a speck is tiny: fine detail glints so
_MOST_JUDGED = 400  # the weakest specks beyond this many stay, which bounds the time
_SURE = 3.0  # these log odds make a speck evidence of a dusty scene
_LIKELY = 1.75  # and these get it mended in such a scene: a speck that stays costs less than a hand that goes
_TRAINED_SHARE = 0.3  # about this share of the judge's examples was dust
_MOST_LENIENCE = 0.5  # a frame's own share lowers those log odds by no more than this
_FEWEST_DUSTY = 4  # a scene is dusty if this many frames around a group show a sure speck
_PATIENCE = 4  # one frame will do for this many groups after that, since a film does not get clean at a cut
_NEAR_REPEAT = 0.4  # a frame that was repeated before it was compressed has under this fraction of the usual error
_DENSE = 0.0005  # single pixels at this fraction of the picture are impulses
_IMPULSES_JUDGED = 24  # these stand for all of them


class Proposals(NamedTuple):
    """The specks of one plane that are worth judging. They hold until the next are asked for."""

    around: Neighbourhood
    table: Array
    #: The pixels of all specks, which the table points into.
    places: Array
    facts: Array
    #: How many specks of one pixel each of those in the table stands for.
    singles_each: float


class _Found(NamedTuple):
    """The dust in one plane of one frame."""

    is_sure: bool = False
    is_dense: bool = False
    #: Its pixels, and what they become.
    places: Array = np.empty((0, 2), np.int32)
    replacements: Array = np.empty((0, 3, 3), np.int16)


def _without_strays(frame: TrackedFrame) -> MotionField:
    """Return the median of each 3 x 3 vectors, since a speck draws its block's to whatever looks like it."""
    assert frame.motion is not None
    padded = np.pad(frame.motion.vectors, ((1, 1), (1, 1), (0, 0)), "edge")
    low, middle, high = _sorted(padded[:-2], padded[1:-1], padded[2:])
    thirds = (_sorted(each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in (low, middle, high))
    return MotionField(_sorted(*(each[2 - rank] for rank, each in enumerate(thirds)))[1], frame.motion.raw)


def _sorted(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.clip(c, low, high), np.maximum(high, c)


def _beyond(group: Group, place: int, way: int) -> Iterator[tuple[int, MotionField]]:
    """Yield the frames on one side, with the motion that leads there. A near repeat has the same dust: skip it."""
    errors = [look.frame.motion.error if look.frame.motion else np.inf for look in group.looks]
    least, vectors = _NEAR_REPEAT * statistics.median(errors), np.zeros((), np.int16)
    for other in range(place + way, len(group.looks) if way > 0 else -1, way):
        later = group.looks[max(other, other - way)]
        motion = later.once((DUST, "motion"), functools.partial(_without_strays, later.frame))
        vectors = vectors + (resample.backward(motion) if way > 0 else motion).vectors
        if errors[max(other, other - way)] >= least:
            yield other, MotionField(vectors, vectors)


def _neighbours(group: Group, place: int) -> list[tuple[int, MotionField]]:
    """Return one on each side; or at the ends of a scene, two on the same side; or fewer if there are none."""

    def find() -> list[tuple[int, MotionField]]:
        past, future = _beyond(group, place, -1), _beyond(group, place, 1)
        nearest = [*itertools.islice(past, 1), *itertools.islice(future, 1)]
        return nearest + list(itertools.islice(itertools.chain(past, future), 2 - len(nearest)))

    return group.once((DUST, place), find)


def _distinct(places: Array) -> Array:
    keys = np.unique(places[:, 0].astype(np.int64) << 32 | places[:, 1])
    return np.column_stack(np.divmod(keys, 1 << 32)).astype(np.int32)


def _is_stark(table: Array, sigma: float) -> Array:
    return np.abs(table[:, CONTRAST]) > 3 * sigma + _STARK  # type: ignore[no-any-return]


class Proposer:
    """Finds the specks of one stream's frames, on canvases that it keeps."""

    def __init__(self) -> None:
        self._canvases: dict[tuple[int, str], Array] = {}
        self._recent: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        self._scratch = compensate.new_scratch()

    def propose(self, group: Group, place: int, index: int) -> Proposals:
        around, frame = self.neighbourhood(group, place, index), group.looks[place].frame
        pictures = around.pictures
        size, marks = pictures.height * pictures.width, self._canvas(index, "marks", pictures[3:5], np.int8)
        places = np.empty((int(_MOST_COVERED * size) + 1, 2), np.int32)
        table = np.empty((size // 16 + 1, specks.COLUMNS), np.int32)
        marks[:] = 0
        table = table[: int(specks.find_specks(pictures, marks, places, table))]
        area, contrast = table[:, AREA], np.abs(table[:, CONTRAST])
        worth = (area < max(_LARGEST * size, 100)) & (table[:, DISCORD] < _MOST_DISCORD * contrast)
        worth &= (area >= _LEAST_AREA) | _is_stark(table, pictures.sigma)
        singles, larger = np.flatnonzero(worth & (area == 1)), np.flatnonzero(worth & (area > 1))
        some = singles[:: len(singles) // _IMPULSES_JUDGED + 1]
        strongest = larger[np.argsort(-np.sqrt(area[larger]) * contrast[larger], kind="stable")[:_MOST_JUDGED]]
        table, (first, second) = table[np.concatenate([strongest, some])], (at for at, _ in _neighbours(group, place))
        further = [
            look.frame.planes[index]
            for at, look in enumerate(group.looks)
            if abs(at - place) <= LENGTH and not min(first, second, place) <= at <= max(first, second, place)
        ]
        ends = (first < place) == (second < place)
        facts = dust_judge.facts_of(around, table, places, [frame.planes[index], *further], frame.depth, ends)
        return Proposals(around, table, places, facts, len(singles) / max(len(some), 1))

    def neighbourhood(self, group: Group, place: int, index: int) -> Neighbourhood:
        frame = group.looks[place].frame
        shape, filled, predicted = frame.planes[index].shape, [], []
        for role, (other, motion) in zip("abc", [(place, None), *_neighbours(group, place)], strict=True):
            filled.append(self._filled(group.looks[other].frame, index))
            if motion:
                predicted.append(self._canvas(index, role, shape))
                vectors = resample.for_plane(motion, frame.subsampling(index))
                compensate.predict(filled[-1], vectors, _BLEND_TOLERANCE, self._scratch, predicted[-1])
        some = np.s_[MARGIN : MARGIN + shape[0] : shape[0] // 48 + 1, MARGIN : MARGIN + shape[1] : shape[1] // 48 + 1]
        # Predictions are smoothed by their interpolation, so the frame itself has the greater part of this.
        sigma = max(SIGMAS_PER_MEDIAN * median(np.abs(filled[0][some] - predicted[0][some])) / 1.35, _LEAST_SIGMA)
        pictures = Pictures(filled[0], predicted[0], predicted[1], shape[0], shape[1], sigma)
        return Neighbourhood(pictures, (filled[1], filled[2]))

    def _canvas(self, index: int, role: str, shape: tuple[int, ...], dtype: type = np.int16) -> Array:
        if (index, role) not in self._canvases:
            self._canvases[index, role] = canvas.new_canvas(shape[0], shape[1], dtype)
        return self._canvases[index, role]

    def _filled(self, frame: TrackedFrame, index: int) -> Array:
        """Return a plane on a canvas. The last few are kept, since each frame is the next one's neighbour."""
        plane, recent = frame.planes[index], self._recent[index]
        known = next((place for place, (other, _) in enumerate(recent) if other is plane), None)
        if known is None:
            filled = recent.pop(0)[1] if len(recent) >= _CANVASES_KEPT else canvas.new_canvas(*plane.shape)
            samples.fill_canvas(samples.samples_of(plane, frame.depth), filled)
        else:
            filled = recent.pop(known)[1]
        recent.append((plane, filled))
        return filled


def has_neighbours(group: Group, place: int) -> bool:
    return len(_neighbours(group, place)) == 2


class DustRepair:
    """One of these serves one stream."""

    def __init__(self, named: bool) -> None:
        self._named, self._patience, self._proposer = named, 0, Proposer()

    def __call__(self, group: Group) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(group.looks) < _FEWEST_FRAMES:
            return None
        planes = range(len(group.looks[0].frame.planes))
        in_luma = self._is_dusty(group, 0)
        self._patience = _PATIENCE if in_luma else self._patience - 1
        dusty = [in_luma, *(self._is_dusty(group, index, 3 * _SURVEY_STEP) for index in planes[1:])]
        if not any(dusty):
            return None

        def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
            found = [self._found(group, place, index) if dusty[index] else _Found() for index in planes]
            return mended(frame, DUST, [self._mend(group, place, index, found[index], found[0]) for index in planes])

        return mend

    def _is_dusty(self, group: Group, index: int, step: int = _SURVEY_STEP) -> bool:
        """A few frames are searched, and all of them only if one of those shows a sure speck."""
        sensitive = not index and (self._named or self._patience > 0)
        found = [self._found(group, place, index) for place in group.sample(min(step, max(len(group.looks) // 3, 1)))]
        if 2 * sum(each.is_dense for each in found) > len(found):
            return True
        if not sensitive and not any(each.is_sure for each in found):
            return False
        dusty = (place for place in range(len(group.looks)) if self._found(group, place, index).is_sure)
        needed = 1 if sensitive else min(_FEWEST_DUSTY, len(group.looks) - 1)
        return len(list(itertools.islice(dusty, needed))) == needed

    def _found(self, group: Group, place: int, index: int) -> _Found:
        sides = tuple(other - place for other, _ in _neighbours(group, place))
        return group.looks[place].once((DUST, index, sides), lambda: self._judged(group, place, index))

    def _judged(self, group: Group, place: int, index: int) -> _Found:
        if not has_neighbours(group, place):
            return _Found()
        around, table, places, facts, singles_each = self._proposer.propose(group, place, index)
        if not len(table):
            return _Found()
        odds, area, pictures = dust_judge.log_odds(around, table, facts), table[:, AREA], around.pictures
        # Where more of the specks are dust than in training, so is each one likelier to be.
        share = (np.count_nonzero(odds > 0) + _TRAINED_SHARE) / (len(odds) + 1)
        likely = _LIKELY - np.clip(np.log(share / (1 - share) * (1 / _TRAINED_SHARE - 1)), 0, _MOST_LENIENCE)
        likely = np.where(facts[:, dust_judge.FACTS.index("one-sided")], _SURE, likely)  # a path cannot be seen there
        singles = singles_each * np.count_nonzero((odds > _LIKELY) & (area == 1))
        is_dense = singles > max(_DENSE * pictures.height * pictures.width, 8)
        is_sure = ((odds > _SURE) & _is_stark(table, pictures.sigma) & (area >= _LEAST_AREA)).any()
        dust = table[(odds > likely) & (area > 2 * is_dense)]
        places = np.concatenate([places[:0], *(places[first : first + count] for first, count in dust[:, : AREA + 1])])
        return _Found(bool(is_sure), bool(is_dense), places, specks.replacements(pictures, places))

    def _mend(self, group: Group, place: int, index: int, own: _Found, luma: _Found) -> Array:
        """The first plane's specks cover the others too."""
        frame, covered = group.looks[place].frame, index > 0 and len(luma.places) > 0
        if not (covered or own.is_dense or len(own.places)):
            return frame.planes[index]
        plane, extra_bits = frame.planes[index].copy(), frame.depth - 8
        if covered or own.is_dense:
            pictures = self._proposer.neighbourhood(group, place, index).pictures
        if own.is_dense:
            specks.remove_impulses(pictures, extra_bits, plane)
        if covered:
            places = _distinct(((luma.places - MARGIN) >> frame.subsampling(index)) + MARGIN)
            specks.paint(places, specks.replacements(pictures, places), extra_bits, plane)
        specks.paint(own.places, own.replacements, extra_bits, plane)
        return plane
