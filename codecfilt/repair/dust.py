"""Dust, hairs, tape dropouts and impulses: what is in one frame, and in neither of its neighbours.

So is a fast ball, a limb that the motion search lost, and a digit of a clock. Simple rules therefore only propose
specks, and dust_judge.py decides.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.repairs import DUST
from codecfilt.core.workers import Workers
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.repair import dust_judge, specks
from codecfilt.repair.dust_proposals import LEAST_AREA, Proposer, has_neighbours, is_stark, neighbours
from codecfilt.repair.groups import Group, mended
from codecfilt.repair.specks import AREA, FIRST, SHADE

_FEWEST_FRAMES = 3  # a speck needs two neighbours
_SURVEY_STEP = 4  # one frame in this many is searched until a scene shows dust
_MOST_JUDGED = 160  # the weakest specks of a frame beyond this many stay, which bounds the time
# A candidate counts as picture, without asking the judge, if both neighbouring frames show it within this share of its
# contrast.
_FOUND_AGAIN = 0.6
_SURE = 3.0  # A speck with these log odds is evidence that the scene is dusty.
# In a dusty scene, a speck with these log odds is repaired. They are well above even, since leaving a speck does less
# harm than erasing a hand.
_LIKELY = 1.75
_CERTAIN = 5.0  # A speck with these log odds is repaired in any scene, if the user names dust.
_TRAINED_SHARE = 0.3  # about this share of the judge's examples was dust
# Where a frame has a greater share of dust than the training examples, its log odds are adjusted by at most this.
_MOST_LENIENCE = 0.5
# A scene is dusty if this many frames around a group show a sure speck, or one fewer if the user names dust.
_FEWEST_DUSTY = 4
# For this many groups after a dusty one, a single such frame suffices, since a film does not get clean at a cut.
_PATIENCE = 4
_SAME_AREA = 0.1  # Two specks can be the same object only if their areas agree within this share.
_SAME_SHADE = 10 * LEVEL  # Two specks can be the same object only if their mean levels agree within this.
_LEAST_SHAPE = 7  # Specks under this many pixels each way are not compared, since they are alike by chance.
_MOST_COMPARED = 3  # Specks are not compared in a frame with more than this many, since some would be alike by chance.
_DENSE = 0.0005  # single pixels at this fraction of the picture are impulses


class _Speck(NamedTuple):
    places: Array
    #: What its pixels become, as `specks.replacements` gives it.
    replacements: Array
    #: Whether it is evidence of a dusty scene, and whether it is dust even in another.
    is_sure: bool
    is_certain: bool
    shade: int

    def is_copy_of(self, other: "_Speck") -> bool:
        """Return whether it is the same thing at another place, as a mouse pointer is. No two specks are that alike."""
        (ours, own_size), (theirs, size) = (
            (each.min(axis=0), np.ptp(each, axis=0)) for each in (self.places, other.places)
        )
        alike = (
            abs(len(self.places) / len(other.places) - 1) < _SAME_AREA and abs(self.shade - other.shade) < _SAME_SHADE
        )
        moved = np.abs(ours - theirs).max() > _LEAST_SHAPE
        return bool(alike and moved and size.min() >= _LEAST_SHAPE and np.abs(own_size - size).max() <= 1)


class _Found(NamedTuple):
    """Holds the dust in one plane of one frame."""

    specks: Sequence[_Speck] = ()
    is_dense: bool = False

    @property
    def is_sure(self) -> bool:
        return any(speck.is_sure for speck in self.specks)


def _distinct(places: Array) -> Array:
    keys = np.unique(places[:, 0].astype(np.int64) << 32 | places[:, 1])
    return np.column_stack(np.divmod(keys, 1 << 32)).astype(np.int32)


class DustRepair:
    """Finds and repairs dust. It keeps state, so each stream needs its own."""

    def __init__(self, named: bool, workers: Workers) -> None:
        self._named, self._workers, self._patience, self._proposer = named, workers, 0, Proposer(workers)

    def __call__(self, group: Group) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
        if len(group.looks) < _FEWEST_FRAMES:
            return None
        planes = range(len(group.looks[0].frame.planes))
        in_luma = self._is_dusty(group, 0)
        self._patience = _PATIENCE if in_luma else self._patience - 1
        dusty = [in_luma, *(self._is_dusty(group, index, 3 * _SURVEY_STEP) for index in planes[1:])]
        if not (any(dusty) or self._named):
            return None

        def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
            found = [self._found(group, place, index) if dusty[index] else _Found() for index in planes]
            if self._named and not in_luma:
                found[0] = _Found([each for each in self._found(group, place, 0).specks if each.is_certain])
            return mended(frame, DUST, [self._mend(group, place, index, found[index], found[0]) for index in planes])

        return mend

    def _is_dusty(self, group: Group, index: int, step: int = _SURVEY_STEP) -> bool:
        """A few frames are searched, and all of them only if one of those shows a sure speck."""
        was_dusty = not index and self._patience > 0
        found = [self._found(group, place, index) for place in group.sample(min(step, max(len(group.looks) // 3, 1)))]
        if 2 * sum(each.is_dense for each in found) > len(found):
            return True
        if not (was_dusty or (self._named and not index) or any(each.is_sure for each in found)):
            return False
        dusty = (place for place in range(len(group.looks)) if self._found(group, place, index).is_sure)
        needed = 1 if was_dusty else min(_FEWEST_DUSTY - self._named, len(group.looks) - 1)
        return len(list(itertools.islice(dusty, needed))) == needed

    def _found(self, group: Group, place: int, index: int) -> _Found:
        """Return what the judge takes for dust, but for things of which it has taken a copy in a neighbour too."""

        def judged(at: int) -> _Found:
            sides = tuple(other - at for other, _ in neighbours(group, at))
            return group.looks[at].once((DUST, index, sides), lambda: self._judged(group, at, index))

        def without_copies() -> _Found:
            found = judged(place)
            if not 0 < len(found.specks) <= _MOST_COMPARED:
                return found
            theirs = [speck for at, _ in neighbours(group, place) for speck in judged(at).specks[:_MOST_COMPARED]]
            return found._replace(specks=[each for each in found.specks if not any(map(each.is_copy_of, theirs))])

        return group.once((DUST, place, index), without_copies)

    def _judged(self, group: Group, place: int, index: int) -> _Found:
        if not has_neighbours(group, place):
            return _Found()
        around, table, places, facts, singles_each = self._proposer.propose(group, place, index, _MOST_JUDGED)
        is_new = facts[:, dust_judge.FACTS.index("worse match in unmoved neighbours")] > _FOUND_AGAIN
        is_new |= table[:, AREA] < LEAST_AREA  # any impulse looks like any other
        table, facts = table[is_new], facts[is_new]
        if not len(table):
            return _Found()
        odds, area, pictures = dust_judge.log_odds(around, table, facts, self._workers), table[:, AREA], around.pictures
        singles = singles_each * np.count_nonzero((odds > _LIKELY) & (area == 1))
        is_dense = bool(singles > max(_DENSE * pictures.height * pictures.width, 8))
        is_sure = (odds > _SURE) & is_stark(table, pictures.sigma) & (area >= LEAST_AREA)
        is_one_sided = facts[0, dust_judge.FACTS.index("one-sided")]  # an object's path cannot be seen there
        chosen = np.flatnonzero((odds > (_SURE if is_one_sided else _LIKELY - _lenience(odds))) & (area > 2 * is_dense))
        found, is_certain = [], is_sure & (odds > _CERTAIN) & (not is_one_sided)
        pixels = np.concatenate([places[:0], *(places[table[row, FIRST] :][: area[row]] for row in chosen)])
        values, ends = specks.replacements(pictures, pixels), np.cumsum(area[chosen])
        for row, end in zip(chosen, ends, strict=True):
            own = slice(end - area[row], end)
            found.append(_Speck(pixels[own], values[own], is_sure[row], is_certain[row], table[row, SHADE]))
        return _Found(found, is_dense)

    def _mend(self, group: Group, place: int, index: int, own: _Found, luma: _Found) -> Array:
        """The first plane's specks cover the others too."""
        frame, covered = group.looks[place].frame, index > 0 and luma.specks
        if not (covered or own.is_dense or own.specks):
            return frame.planes[index]
        plane, extra_bits = frame.planes[index].copy(), frame.depth - 8
        if covered or own.is_dense:
            pictures = self._proposer.neighbourhood(group, place, index).pictures
        if own.is_dense:
            specks.remove_impulses(pictures, extra_bits, plane)
        if covered:
            under = np.concatenate([speck.places for speck in luma.specks])
            places = _distinct(((under - MARGIN) >> frame.subsampling(index)) + MARGIN)
            specks.paint(places, specks.replacements(pictures, places), extra_bits, plane)
        if own.specks:
            specks.paint(
                *(np.concatenate([speck[field] for speck in own.specks]) for field in (0, 1)), extra_bits, plane
            )
        return plane


def _lenience(odds: Array) -> float:
    """Return by how much each of a frame's specks is likelier to be dust, where more of them are than in training."""
    share = (np.count_nonzero(odds > 0) + _TRAINED_SHARE) / (len(odds) + 1)
    return float(np.clip(np.log(share / (1 - share) * (1 / _TRAINED_SHARE - 1)), 0, _MOST_LENIENCE))
