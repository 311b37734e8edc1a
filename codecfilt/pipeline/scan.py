"""Tells by the picture whether video is progressive, interlaced or telecined, and which field comes first.

Each top field is woven with the bottom field of its own frame, of the frame before and of the frame after. Where
something moves, a weave combs unless both fields were taken at one time, and the more the further apart they were.
"""

import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.core.scan import INTERLACED, PROGRESSIVE, SHIFTED, TELECINED, Scan

_RUN = 8  # this many pixels of a row are averaged, which lowers noise and leaves combs
_MOST_RUNS = 48  # no more are taken from a row, so that the cost does not grow with the width
_TEETH = 4  # A comb is this many alternating steps between rows. A dropout or a thin line has only two.
# The weight of a comb's unevenness, which is subtracted from its height: combs have even teeth, and fine detail has
# not.
_UNEVENNESS = 0.5
# Steps between rows of up to this many 8-bit levels are noise. In noisy video the limit rises to twice this.
_NOISE = 1.5
_MOTION = 2.5  # A place has moved if it changes between frames by this many times the limit for noise.
# A frame gives no vote unless its weaves differ by this mean height of teeth, in 8-bit levels. Less may be fine detail.
_LEAST_COMBING = 0.015
_CLEAN = 0.05  # A weave with under this share of another weave's combing is taken to have none.
_CLEANER = 0.4  # A weave with under this share of another weave's combing holds two fields that were taken at one time.
_NEARER = 0.8  # A weave with under this share of another weave's combing holds fields that are nearer in time.
# A frame repeats a neighbour if it differs from it in under this share as many places as from its other neighbour.
_REPEATED = 0.1
_FEWEST_VOTES = 3  # The fewest frames that must vote for a verdict. Fewer could agree by chance.
_ONE_SIDED = 3  # one field order must have this many times the other's votes, since chance favours neither
# Video is interlaced or telecined if this share of its moving frames votes so. 3:2 pulldown shifts one frame in five.
_SOME = 0.17
_MOST = 0.75  # Video is progressive, or contradicts its field flag, if this share of its moving frames votes so.
# In a running stream, one frame in this many is judged. It is prime, so that no pulldown pattern keeps step with it.
_WATCHED_EVERY = 17
_ENOUGH_VOTES = 12  # A running stream is watched until this many frames have voted.


def _runs(frame: Frame) -> Array:
    luma = frame.planes[0]
    runs = luma[: len(luma) // 2 * 2, : luma.shape[1] // _RUN * _RUN]
    runs = runs.reshape(len(runs), runs.shape[1] // _RUN, _RUN)
    scale = np.full(_RUN, 2.0 ** (8 - frame.depth) / _RUN, np.float32)
    return np.einsum("yxr,r->yx", runs[:, :: runs.shape[1] // _MOST_RUNS + 1], scale)  # type: ignore[no-any-return]


def _combing(top: Array, bottom: Array, moved: Array, noise: float) -> float:
    # each is a bottom field's row minus the top field's row next to it
    steps = np.empty((len(top) - 1, top.shape[1]), np.float32)
    steps[::2], steps[1::2] = bottom[1::2] - top[::2], bottom[1:-1:2] - top[2::2]
    runs = [steps[row : len(steps) - _TEETH + 1 + row] for row in range(_TEETH)]
    least, most = np.minimum.reduce(runs), np.maximum.reduce(runs)
    teeth = np.maximum(least, -most) - _UNEVENNESS * (most - least)
    return float((np.maximum(teeth - noise, 0) * moved[2:-2]).mean())


def _vote(before: Array, now: Array, after: Array) -> Scan | None:
    """Return the scan type that one frame votes for, or None if it shows too little motion to tell."""
    if len(now) <= 2 * _TEETH or not now.size:
        return None
    change = np.abs(now - before)
    noise = _NOISE + min(float(np.median(change[::7])), _NOISE)
    came, goes = change > _MOTION * noise, np.abs(now - after) > _MOTION * noise
    earlier, own, later = (_combing(now, bottom, came | goes, noise) for bottom in (before, now, after))
    (better, worse), order = sorted((earlier, later)), "tff" if earlier < later else "bff"
    if max(own, worse) - min(own, better) < _LEAST_COMBING:
        return None
    if own < _CLEANER * better:
        return Scan(PROGRESSIVE)
    if better < _CLEAN * own or (better < _CLEANER * own and worse < own / _CLEANER):
        return Scan(SHIFTED, order)
    if min(came.sum(), goes.sum()) < _REPEATED * max(came.sum(), goes.sum()):
        return None
    # With one weave alone combed, a field or the frame is repeated, or the motion is too slow to tell.
    return Scan(INTERLACED, order) if better < _NEARER * worse and own > _CLEAN * worse else None


def counted_votes(frames: Iterable[Frame], votes: Counter[Scan]) -> Iterator[Frame]:
    """Yield these consecutive frames, and count in `votes` what each looks like."""
    recent: deque[Array] = deque(maxlen=3)
    for frame in frames:
        recent.append(_runs(frame))
        if len(recent) == recent.maxlen and (vote := _vote(*recent)):
            votes[vote] += 1
        yield frame


def votes_of(frames: Iterable[Frame]) -> Counter[Scan]:
    deque(counted_votes(frames, votes := Counter[Scan]()), maxlen=0)
    return votes


def scan_of(votes: Counter[Scan], share: float = _SOME) -> Scan:
    """Return the verdict. Video is interlaced if this `share` of its moving frames is."""
    total = votes.total()

    def lead(kind: str) -> tuple[int, str]:
        top, bottom = votes[Scan(kind, "tff")], votes[Scan(kind, "bff")]
        return abs(top - bottom) * (max(top, bottom) > _ONE_SIDED * min(top, bottom)), "tff" if top > bottom else "bff"

    (shifted, film_order), (interlaced, order) = lead(SHIFTED), lead(INTERLACED)
    if shifted >= max(_MOST * total, _FEWEST_VOTES):
        return Scan(SHIFTED, film_order)
    if min(shifted, votes[Scan(PROGRESSIVE)]) >= max(_SOME * total, _FEWEST_VOTES - 1, interlaced / 2):
        return Scan(TELECINED, film_order)
    if interlaced >= max(share * total, _FEWEST_VOTES):
        return Scan(INTERLACED, order)
    return Scan(PROGRESSIVE) if votes[Scan(PROGRESSIVE)] >= max(_MOST * total, _FEWEST_VOTES) else Scan()


def with_flag_watched(frames: Iterator[Frame], flag: str, name: str, notices: Notices) -> Iterator[Frame]:
    """Yield `frames`, and warn if their picture contradicts the field order that they are flagged with."""
    recent: deque[Frame] = deque(maxlen=3)
    votes: Counter[Scan] = Counter()
    yield from counted_votes(itertools.islice(frames, _WATCHED_EVERY), votes)
    for number, frame in enumerate(frames if votes.total() < _ENOUGH_VOTES else (), 1):
        recent.append(frame)
        if number % _WATCHED_EVERY == 0:
            votes += votes_of(recent)
        yield frame
        if votes.total() >= _ENOUGH_VOTES:
            break
    recent.clear()
    if (found := scan_of(votes, _MOST)).kind and found.field_order != flag:
        notices.changed(
            "wrong_field_flag",
            f"{name}: it is flagged as {flag or PROGRESSIVE}, but its picture is {found}; "
            "--deinterlace auto goes by the picture",
        )
    yield from frames
