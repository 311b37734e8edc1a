"""Proposes specks for the judge of dust: what lies outside both neighbouring frames, moved onto this one."""

import functools
import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import MotionField
from codecfilt.core.repairs import DUST
from codecfilt.core.workers import Workers
from codecfilt.dsp import canvas, samples
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.motion import compensate, resample
from codecfilt.repair import dust_judge, specks
from codecfilt.repair.dust_judge import Neighbourhood
from codecfilt.repair.groups import LENGTH, SIGMAS_PER_MEDIAN, Group, median
from codecfilt.repair.specks import AREA, CONTRAST, DISCORD, Pictures

_BLEND_TOLERANCE = 8  # vectors within this many sixteenths of a pixel are predicted as one
_CANVASES_KEPT = 4  # a frame, its neighbours and the next
_LEAST_SIGMA = 0.7 * LEVEL  # rounding and interpolation leave this much in a picture without noise
_LARGEST = 0.01  # a speck that covers more than this fraction of the picture is a flash
_MOST_COVERED = 0.125  # If a frame's specks together cover more than this fraction of the picture, they are a flash.
# A speck cannot be filled in if the two predictions differ by more than this many times its contrast.
_MOST_DISCORD = 1.5
_STARK = 12 * LEVEL  # only a speck this far beyond three sigmas is evidence, or worth mending if it is tiny
LEAST_AREA = 4  # under this many pixels a speck is tiny: fine detail glints so
_NEAR_REPEAT = 0.4  # a frame that was repeated before it was compressed has under this fraction of the usual error
_IMPULSES_JUDGED = 24  # at most this many single-pixel specks are judged, as a sample of all


class Proposals(NamedTuple):
    """The specks of one plane that are worth judging. They hold until the next are asked for."""

    around: Neighbourhood
    table: Array
    #: The pixels of all specks, which the table points into.
    places: Array
    facts: Array
    #: How many specks of one pixel each of those in the table stands for.
    singles_each: float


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


def neighbours(group: Group, place: int) -> list[tuple[int, MotionField]]:
    """Return one on each side; or at the ends of a scene, two on the same side; or fewer if there are none."""

    def find() -> list[tuple[int, MotionField]]:
        past, future = _beyond(group, place, -1), _beyond(group, place, 1)
        nearest = [*itertools.islice(past, 1), *itertools.islice(future, 1)]
        return nearest + list(itertools.islice(itertools.chain(past, future), 2 - len(nearest)))

    return group.once((DUST, place), find)


def is_stark(table: Array, sigma: float) -> Array:
    return np.abs(table[:, CONTRAST]) > 3 * sigma + _STARK  # type: ignore[no-any-return]


class Proposer:
    """Finds the specks of one stream's frames, on canvases that it keeps."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._canvases: dict[tuple[int, str], Array] = {}
        self._recent: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

    def propose(self, group: Group, place: int, index: int, most: int) -> Proposals:
        """Return the `most` strongest specks, and some of the single pixels."""
        around, frame = self.neighbourhood(group, place, index), group.looks[place].frame
        pictures = around.pictures
        size, marks = pictures.height * pictures.width, self._canvas(index, "marks", pictures[3:5], np.int8)
        places = np.empty((int(_MOST_COVERED * size) + 1, 2), np.int32)
        table = np.empty((size // 16 + 1, specks.COLUMNS), np.int32)
        marks[:] = 0
        table = table[: int(specks.find_specks(pictures, marks, places, table))]
        area, contrast = table[:, AREA], np.abs(table[:, CONTRAST])
        worth = (area < max(_LARGEST * size, 100)) & (table[:, DISCORD] < _MOST_DISCORD * contrast)
        worth &= (area >= LEAST_AREA) | is_stark(table, pictures.sigma)
        singles, larger = np.flatnonzero(worth & (area == 1)), np.flatnonzero(worth & (area > 1))
        some = singles[:: len(singles) // _IMPULSES_JUDGED + 1]
        strongest = larger[np.argsort(-np.sqrt(area[larger]) * contrast[larger], kind="stable")[:most]]
        table, (first, second) = table[np.concatenate([strongest, some])], (at for at, _ in neighbours(group, place))
        further = [
            look.frame.planes[index]
            for at, look in enumerate(group.looks)
            if abs(at - place) <= LENGTH and not min(first, second, place) <= at <= max(first, second, place)
        ]
        ends = (first < place) == (second < place)
        planes = [frame.planes[index], *further]
        facts = dust_judge.facts_of(around, table, places, planes, frame.depth, ends, self._workers)
        return Proposals(around, table, places, facts, len(singles) / max(len(some), 1))

    def neighbourhood(self, group: Group, place: int, index: int) -> Neighbourhood:
        frame = group.looks[place].frame
        shape, (others, motions) = frame.planes[index].shape, zip(*neighbours(group, place), strict=True)
        filled = [self._filled(group.looks[at].frame, index) for at in (place, *others)]
        predicted = [self._canvas(index, role, shape) for role in ("first", "second")]

        def predict(side: int) -> None:
            vectors = resample.for_plane(motions[side], frame.subsampling(index))
            compensate.predict(filled[1 + side], vectors, _BLEND_TOLERANCE, compensate.new_scratch(), predicted[side])

        self._workers.map(predict, range(2))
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
    return len(neighbours(group, place)) == 2
