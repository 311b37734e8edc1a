"""Dust, hairs, tape dropouts and impulses: what is in one frame, and in neither of its neighbours.

So is a fast ball, a limb that the motion search lost, and a digit of a clock. But a ball has a twin in each neighbour,
a limb is amid other errors, and digits come again and again at one place.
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
from codecfilt.kernels.jit import kernel
from codecfilt.motion import compensate, resample
from codecfilt.repair import specks
from codecfilt.repair.groups import SIGMAS_PER_MEDIAN, Group, median, mended
from codecfilt.repair.specks import AREA, BOTTOM, CONTRAST, DISCORD, FIRST, LEFT, RIGHT, RING, STANDS_OUT, TOP, Pictures

_FEWEST_FRAMES, _SURVEY_STEP, _TOLERANCE = 3, 4, 8
_CANVASES_KEPT = 4
_LEAST_SIGMA = 0.7 * LEVEL
# A speck covers no more than this share of the picture, and all of a frame's no more than this: else it is a flash.
_LARGEST, _MOST_COVERED = 0.01, 0.125
# The errors around a speck, and between the two predictions under it, against its contrast: at most the first to be
# mended, and the second to count as evidence. The noise's own share is taken off first.
_RING_ERRORS, _DISCORDS = (0.15, 0.07), (0.7, 0.1)
_MEAN_ERROR = 1.2  # in sigmas, between two noisy pixels
# The same for how far it differs from the pixels around it, against how far from its predictions.
_STANDING_OUT = (0.3, 0.7)
# A dropout is at most this thick and at least this many times as wide as high. All look alike, so twins say nothing.
_DROPOUT = (2.5, 6)
_SURE_CONTRAST, _SURE_CONTRAST_IF_NAMED = 20 * LEVEL, 12 * LEVEL
# From the first of these areas on, twins on a path make a speck an object; from the second on, any twins do.
_OBJECT_AREAS, _ON_PATH = (4, 20), 0.5
# A place where this many of the frames within this reach have specks too is one where something keeps happening.
_RECURRING, _RECURRENCE_REACH, _NEAR = 3, 3, 2
_ALIKE = 5  # they count if their areas differ by less than this factor, and their contrasts are alike
_BLINKING, _MOST_COMPARED = 2, 500  # a lamp has the same outline in this many other frames, however far off
# A scene is dusty if this many frames around a group show a sure speck. One will do if dust is named, or was found
# within this many groups before: a film does not get clean at a cut.
_FEWEST_DUSTY, _PATIENCE = 4, 4
# A smaller speck than this is no evidence, and is mended only if its contrast is great: fine detail glints so.
_LEAST_SURE_AREA, _LEAST_AREA = 6, 4
# The motion search finds under this share of the usual error in a frame that was repeated before it was compressed.
_NEAR_REPEAT = 0.4
# Single pixels at this share of the picture are impulses.
_DENSE = 0.0005


class _Found(NamedTuple):
    """In one plane of one frame."""

    #: A row for each speck that is no object.
    table: Array
    sure: Array
    #: Their pixels, speck by speck, and what those become.
    places: Array
    replacements: Array
    dense: bool


_NOTHING = _Found(
    np.empty((0, specks.COLUMNS), np.int32),
    np.empty(0, bool),
    np.empty((0, 2), np.int32),
    np.empty((0, 3, 3), np.int16),
    False,
)


def _without_strays(frame: TrackedFrame) -> MotionField:
    """The median of each 3 x 3 vectors: a speck draws its block's to whatever looks like it in the other frame."""
    assert frame.motion is not None
    padded = np.pad(frame.motion.vectors, ((1, 1), (1, 1), (0, 0)), "edge")
    low, middle, high = _sorted(padded[:-2], padded[1:-1], padded[2:])
    thirds = (_sorted(each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in (low, middle, high))
    return MotionField(_sorted(*(each[2 - rank] for rank, each in enumerate(thirds)))[1], frame.motion.raw)


def _sorted(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.clip(c, low, high), np.maximum(high, c)


def _beyond(group: Group, place: int, way: int) -> Iterator[tuple[int, MotionField]]:
    """The frames on one side, with the motion that leads there. A near repeat has the same dust, and is passed over."""
    errors = [look.frame.motion.error if look.frame.motion else np.inf for look in group.looks]
    least, vectors = _NEAR_REPEAT * statistics.median(errors), np.zeros((), np.int16)
    for other in range(place + way, len(group.looks) if way > 0 else -1, way):
        later = group.looks[max(other, other - way)]
        motion = later.once((DUST, "motion"), functools.partial(_without_strays, later.frame))
        vectors = vectors + (resample.backward(motion) if way > 0 else motion).vectors
        if errors[max(other, other - way)] >= least:
            yield other, MotionField(vectors, vectors)


def _neighbours(group: Group, place: int) -> list[tuple[int, MotionField]]:
    """One on each side; or at the ends of a scene, two on the same side. Fewer if there are none."""

    def find() -> list[tuple[int, MotionField]]:
        past, future = _beyond(group, place, -1), _beyond(group, place, 1)
        nearest = [*itertools.islice(past, 1), *itertools.islice(future, 1)]
        return nearest + list(itertools.islice(itertools.chain(past, future), 2 - len(nearest)))

    return group.once((DUST, place), find)


def _distinct(places: Array) -> Array:
    keys = np.unique(places[:, 0].astype(np.int64) << 32 | places[:, 1])
    return np.column_stack(np.divmod(keys, 1 << 32)).astype(np.int32)


def _is_dropout(table: Array) -> Array:
    widths = table[:, RIGHT] - table[:, LEFT] + 1
    return (table[:, AREA] <= _DROPOUT[0] * widths) & (widths >= _DROPOUT[1] * (table[:, BOTTOM] - table[:, TOP] + 1))  # type: ignore[no-any-return]


def _judged(table: Array, pictures: Pictures, named: bool) -> tuple[Array, Array]:
    """Which specks are likely enough to be mended in a dusty scene, and which are sure."""
    contrast, area = np.abs(table[:, CONTRAST]), table[:, AREA]
    ring, discord = ((table[:, column] - _MEAN_ERROR * pictures.sigma) / contrast for column in (RING, DISCORD))
    stands_out = table[:, STANDS_OUT] / table[:, CONTRAST]
    stark = contrast > 3 * pictures.sigma + (_SURE_CONTRAST_IF_NAMED if named else _SURE_CONTRAST)
    likely: Array = np.where(
        _is_dropout(table), ring < 2 * _RING_ERRORS[0], (ring < _RING_ERRORS[0]) & (stands_out > _STANDING_OUT[0])
    )
    likely &= (discord < _DISCORDS[0]) & (area < max(_LARGEST * pictures.height * pictures.width, 100))
    sure: Array = likely & stark & (ring < _RING_ERRORS[1]) & (discord < _DISCORDS[1]) & (stands_out > _STANDING_OUT[1])
    likely &= (area >= _LEAST_AREA) | stark
    return likely, sure


@kernel
def _meet(ours: Array, theirs: Array, near: Array, same: Array) -> None:
    """Counts in `near` our specks that have one like them close by among theirs, and in `same` those of one outline."""
    for index in range(len(ours)):
        a, is_near, is_same = ours[index], False, False
        for other in range(len(theirs)):
            b = theirs[other]
            if a[TOP] > b[BOTTOM] + _NEAR or b[TOP] > a[BOTTOM] + _NEAR:
                continue
            beside = a[LEFT] <= b[RIGHT] + _NEAR and b[LEFT] <= a[RIGHT] + _NEAR
            sized = b[AREA] < _ALIKE * a[AREA] and a[AREA] < _ALIKE * b[AREA]
            if beside and sized and abs(a[CONTRAST] - b[CONTRAST]) < abs(a[CONTRAST]) / 2:
                apart = max(
                    abs(a[TOP] - b[TOP]), abs(a[BOTTOM] - b[BOTTOM]), abs(a[LEFT] - b[LEFT]), abs(a[RIGHT] - b[RIGHT])
                )
                is_near, is_same = True, is_same or apart <= 1
        near[index] += is_near
        same[index] += is_same


class DustRepair:
    """One of these serves one stream."""

    def __init__(self, named: bool) -> None:
        self._named, self._patience = named, 0
        self._canvases: dict[tuple[int, str], Array] = {}
        self._recent: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        self._scratch = compensate.new_scratch()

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
            under = (self._to_mend(group, place, 0) if in_luma else _NOTHING).places
            return mended(frame, DUST, [self._mend(group, place, index, dusty[index], under) for index in planes])

        return mend

    def _is_dusty(self, group: Group, index: int, step: int = _SURVEY_STEP) -> bool:
        """A few frames are searched, and all of them only if one of those shows a sure speck."""
        sensitive = not index and (self._named or self._patience > 0)
        found = [self._found(group, place, index) for place in group.sample(min(step, max(len(group.looks) // 3, 1)))]
        if 2 * sum(each.dense for each in found) > len(found):
            return True
        if not sensitive and not any(each.sure.any() for each in found):
            return False
        dusty = (
            place
            for place in range(len(group.looks))
            if (sure := self._found(group, place, index).sure).any()
            and (sure & ~self._recurring(group, place, index)).any()
        )
        needed = 1 if sensitive else min(_FEWEST_DUSTY, len(group.looks) - 1)
        return len(list(itertools.islice(dusty, needed))) == needed

    def _canvas(self, index: int, role: str, shape: tuple[int, ...], dtype: type = np.int16) -> Array:
        if (index, role) not in self._canvases:
            self._canvases[index, role] = canvas.new_canvas(shape[0], shape[1], dtype)
        return self._canvases[index, role]

    def _filled(self, frame: TrackedFrame, index: int) -> Array:
        """A plane on a canvas. The last few are kept, since each frame is the next one's neighbour."""
        plane, recent = frame.planes[index], self._recent[index]
        known = next((place for place, (other, _) in enumerate(recent) if other is plane), None)
        if known is None:
            filled = recent.pop(0)[1] if len(recent) >= _CANVASES_KEPT else canvas.new_canvas(*plane.shape)
            samples.fill_canvas(samples.samples_of(plane, frame.depth), filled)
        else:
            filled = recent.pop(known)[1]
        recent.append((plane, filled))
        return filled

    def _pictures(self, group: Group, place: int, index: int) -> tuple[Pictures, tuple[Array, ...]]:
        """And the two neighbours as they are. All hold until this is called again."""
        frame = group.looks[place].frame
        shape, filled, predicted = frame.planes[index].shape, [], []
        for role, (other, motion) in zip("abc", [(place, None), *_neighbours(group, place)], strict=True):
            filled.append(self._filled(group.looks[other].frame, index))
            if motion:
                predicted.append(self._canvas(index, role, shape))
                vectors = resample.for_plane(motion, frame.subsampling(index))
                compensate.predict(filled[-1], vectors, _TOLERANCE, self._scratch, predicted[-1])
        some = np.s_[MARGIN : MARGIN + shape[0] : shape[0] // 48 + 1, MARGIN : MARGIN + shape[1] : shape[1] // 48 + 1]
        # Predictions are smoothed by their interpolation, so the frame itself has the greater share of this.
        sigma = SIGMAS_PER_MEDIAN * median(np.abs(filled[0][some] - predicted[0][some])) / 1.35
        return Pictures(filled[0], predicted[0], predicted[1], shape[0], shape[1], max(sigma, _LEAST_SIGMA)), tuple(
            filled[1:]
        )

    def _found(self, group: Group, place: int, index: int) -> _Found:
        sides = tuple(other - place for other, _ in _neighbours(group, place))
        return group.looks[place].once((DUST, index, sides), lambda: self._search(group, place, index, sides))

    def _search(self, group: Group, place: int, index: int, sides: tuple[int, ...]) -> _Found:
        """`sides` say where the neighbours are."""
        if len(sides) < 2:
            return _NOTHING
        pictures, others = self._pictures(group, place, index)
        size, marks = pictures.height * pictures.width, self._canvas(index, "marks", pictures[3:5], np.int8)
        places = np.empty((int(_MOST_COVERED * size) + 1, 2), np.int32)
        table = np.empty((size // 16 + 1, specks.COLUMNS), np.int32)
        marks[:] = 0
        table = table[: int(specks.find_specks(pictures, marks, places, table))]
        places = places[: table[:, AREA].sum()]
        likely, sure = _judged(table, pictures, self._named)
        dense = np.count_nonzero(sure & (table[:, AREA] == 1)) > max(_DENSE * size, 8)
        twins, turn = specks.new_twin_scratch(), -1 if sides[0] * sides[1] < 0 else 2
        if turn > 0 and not dense:  # all that comes into view is in neither of two neighbours on one side
            likely &= sure | _is_dropout(table)
        for row in np.flatnonzero(likely & ~_is_dropout(table) & (table[:, AREA] >= _OBJECT_AREAS[int(dense)])):
            own = places[table[row, FIRST] :][: table[row, AREA]]
            off = specks.twin_mismatch(pictures, others, turn, marks, own, table[row], twins)
            likely[row] = off > _ON_PATH if len(own) < _OBJECT_AREAS[1] else off == np.inf
        sure &= table[:, AREA] >= (1 if self._named else _LEAST_SURE_AREA)
        places = places[likely.repeat(table[:, AREA])]
        return _Found(table[likely], sure[likely], places, specks.replacements(pictures, places), bool(dense))

    def _recurring(self, group: Group, place: int, index: int) -> Array:
        ours = self._found(group, place, index)
        if ours.dense or not 0 < len(ours.table) <= _MOST_COMPARED:
            return np.zeros(len(ours.table), bool)
        (near, far, exact), everywhere = np.zeros((3, len(ours.table)), int), ours.sure.any()
        for other in range(len(group.looks)):
            is_close = abs(other - place) <= _RECURRENCE_REACH
            if other != place and (is_close or everywhere):
                _meet(
                    ours.table,
                    self._found(group, other, index).table[:_MOST_COMPARED],
                    near if is_close else far,
                    exact,
                )
        return np.asarray((near >= _RECURRING) | (exact >= _BLINKING))

    def _to_mend(self, group: Group, place: int, index: int) -> _Found:
        def choose() -> _Found:
            found = self._found(group, place, index)
            kept = ~self._recurring(group, place, index) & (found.table[:, AREA] > 2 * found.dense)
            pixels = kept.repeat(found.table[:, AREA])
            return _Found(
                found.table[kept], found.sure[kept], found.places[pixels], found.replacements[pixels], found.dense
            )

        return group.once((DUST, place, index), choose)

    def _mend(self, group: Group, place: int, index: int, is_dusty: bool, under: Array) -> Array:
        """`under` are the pixels of the first plane's specks, which cover the others too."""
        frame, own = group.looks[place].frame, self._to_mend(group, place, index) if is_dusty else _NOTHING
        covered = index > 0 and len(under) > 0
        if not (covered or own.dense or len(own.places)):
            return frame.planes[index]
        plane, extra_bits = frame.planes[index].copy(), frame.depth - 8
        if covered or own.dense:
            pictures, _ = self._pictures(group, place, index)
        if own.dense:
            specks.remove_impulses(pictures, extra_bits, plane)
        if covered:
            places = _distinct(((under - MARGIN) >> frame.subsampling(index)) + MARGIN)
            specks.paint(places, specks.replacements(pictures, places), extra_bits, plane)
        specks.paint(own.places, own.replacements, extra_bits, plane)
        return plane
