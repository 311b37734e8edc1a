"""Rows and columns that are each a little too bright or dark: in every frame alike, or anew in each.

The step from one line to the next is the same along the whole line only where a stripe made it. The lines are judged
in four parts, and what the parts agree on is summed up again as far as it outweighs what they disagree on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.repairs import STRIPES
from codecfilt.kernels.jit import kernel, step
from codecfilt.repair.groups import SIGMAS_PER_MEDIAN, Group, Look, level_of, median, mended

_PARTS = 4  # a line is cut into this many parts, in all of which a stripe is the same
_MOST_IN_PART = 96  # At most this many pixels of each part are averaged, which is enough to remove the noise.
_FEWEST_IN_PART = 6  # With fewer pixels than this in a part, detail would pass for stripes.
_FEWEST_LINES = 32  # A plane with fewer lines than this has no spectrum to judge.
_FEWEST_FRAMES = 3  # With fewer frames than this, fixed stripes cannot be told from those that change in each frame.
_SURVEY_STEP = 6  # one frame in this many is looked at until stripes show
# Steps are averaged again and again, each time with less say for those that lie this many levels off: they are edges.
_WIDTHS = np.array([32, 16, 10], np.float32)
_SIGMAS = (0.5, 12)  # stripes have a sigma in this range of levels; deeper ones are blinds or a fence
_LEAST_SIGMA_IF_NAMED = 0.25  # the least sigma in levels if the user names stripes, and so has seen them
_LEAST_AGREEMENT = 0.6  # the parts have this share of a step's variance in common, which detail has not
_LEAST_AGREEMENT_IF_NAMED = 0.35  # `_LEAST_AGREEMENT` if the user names stripes, and so has seen them
# The most correlation of neighbouring steps. A stripe's step up is followed by one down, and an edge's is not.
_MOST_CORRELATION = -0.2
# The picture's own gradients are taken to have this share of the variance of fixed stripes.
_LEAST_DOUBT_FIXED = 0.02
# The same share for stripes that change in each frame. It is lower, since motion compensation has removed most of the
# picture.
_LEAST_DOUBT_FRESH = 0.004
# The same share for what changing stripes leave in the mean over a group, which is small beside the picture's
# gradients.
_LEAST_DOUBT_OF_MEAN = 0.15
_SCATTER_BAND = 9  # the error of the lines' levels is averaged over this many frequencies
_LEVELS_CAUTION = 1.5  # motion up or down changes all parts alike, so the error is taken as this many times greater
_OUTLIER = 4  # A step of more than this many sigmas is a real edge, such as that of a bar or the horizon.


class _Stripes(NamedTuple):
    #: Of the steps: the variance that the parts share, and that of the error in their mean.
    variance: float
    doubt: float
    correlation: float

    def are_there(self, named: bool) -> bool:
        least, agreement = (
            (_LEAST_SIGMA_IF_NAMED, _LEAST_AGREEMENT_IF_NAMED) if named else (_SIGMAS[0], _LEAST_AGREEMENT)
        )
        agreed = self.variance > agreement * (self.variance + _PARTS * self.doubt)
        return agreed and 2 * least**2 < self.variance < 2 * _SIGMAS[1] ** 2 and self.correlation < _MOST_CORRELATION


def _robust_variance(values: Array) -> float:
    return (SIGMAS_PER_MEDIAN * median(np.abs(values))) ** 2


def _judged(steps: Array) -> _Stripes:
    """`steps` is (..., parts, lines). Medians see only what most lines have."""
    first, second = steps[..., : _PARTS // 2, :].mean(axis=-2), steps[..., _PARTS // 2 :, :].mean(axis=-2)
    mean, doubt = (first + second) / 2, _robust_variance(first - second) / 4
    together, apart = (_robust_variance(mean[..., 1:] + sign * mean[..., :-1]) for sign in (1, -1))
    return _Stripes(_robust_variance(mean) - doubt, doubt, (together - apart) / (together + apart + 1e-9))


def _offsets(steps: Array, stripes: _Stripes, least_doubt: float, levels: Array | None = None) -> Array:
    """Return each line's offset, by a Wiener filter that undoes the `steps` of shape (parts, lines - 1).

    Steps say little of broad stripes. `levels` are each part's mean against that of the other frames, and say more,
    as far as the picture stands still.
    """
    steps = np.sort(steps, axis=0)[1:-1].mean(axis=0)
    steps = np.where(np.abs(steps) > _OUTLIER * stripes.variance**0.5, 0, steps)
    summed = np.concatenate([[0], np.cumsum(steps)])
    spectrum = _mirrored_spectrum(summed)
    power = 4 * np.sin(np.linspace(0, np.pi / 2, len(spectrum))) ** 2
    trust = power / (2 * stripes.doubt / stripes.variance + least_doubt)
    evidence = trust * spectrum
    if levels is not None:
        parts = _mirrored_spectrum(levels - levels.mean(axis=1, keepdims=True))
        scatter = np.convolve(parts.var(axis=0), np.ones(_SCATTER_BAND) / _SCATTER_BAND, "same") / (2 * len(summed))
        more = stripes.variance / 2 / (scatter + 1e-3) / _LEVELS_CAUTION
        evidence, trust = evidence + more * parts.mean(axis=0), trust + more
    return np.fft.irfft(evidence / (trust + 1))[: len(summed)]


def _mirrored_spectrum(values: Array) -> Array:
    return np.fft.rfft(np.concatenate([values, values[..., ::-1]], axis=-1))


def _parts(look: Look, index: int, axis: int) -> Array:
    """Return (parts, pixels along a line, lines)."""
    plane = look.frame.planes[index].T if axis == 0 else look.frame.planes[index]
    count = min(len(plane) // _PARTS, _MOST_IN_PART)
    taken = np.ascontiguousarray(plane[np.linspace(0, len(plane) - 1, _PARTS * count).astype(int)])
    return taken.reshape(_PARTS, count, -1)


def _levels(look: Look, index: int, axis: int) -> Array:
    """Return (parts, lines)."""
    return look.once(
        (STRIPES, "levels", index, axis),
        lambda: _parts(look, index, axis).mean(axis=1, dtype=np.float32) / level_of(look.frame),
    )


def _steps(look: Look, index: int, axis: int) -> Array:
    """Return (parts, lines - 1), between the rows of a plane or between its columns."""

    def measure() -> Array:
        parts = _parts(look, index, axis)
        found = np.zeros((_PARTS, parts.shape[2] - 1), np.float32)
        _typical_steps(parts, 1 / level_of(look.frame), np.empty_like(found[:2]), found)
        return found

    return look.once((STRIPES, index, axis), measure)


def _for_lines(group: Group, index: int, axis: int, named: bool) -> dict[int, Array]:
    """Return for each of the group's own frames the offsets of its rows or columns; or nothing."""
    shape = group.looks[0].frame.planes[index].shape
    if shape[axis] < _FEWEST_LINES or shape[1 - axis] < _PARTS * _FEWEST_IN_PART:
        return {}
    surveyed = np.array([_steps(group.looks[place], index, axis) for place in group.sample(_SURVEY_STEP)])
    changes = np.diff(surveyed, axis=0) / 2**0.5
    if not (_judged(surveyed).are_there(named) or (len(changes) and _judged(changes).are_there(named))):
        return {}
    steps = np.array([_steps(look, index, axis) for look in group.looks])
    mean = steps.mean(axis=0)
    fixed, fresh = _judged(mean), _judged(steps[::2] - mean)
    has_fresh = len(steps) >= _FEWEST_FRAMES and fresh.are_there(named)
    if has_fresh and not fixed.are_there(named):  # the mean holds a little of each frame's stripes, beside the picture
        left = fresh.variance / len(steps)
        fixed = _Stripes(left, max(fixed.variance - left, 0) + fixed.doubt, 0)
    elif not fixed.are_there(named):
        return {}
    common = _offsets(mean, fixed, _LEAST_DOUBT_OF_MEAN if has_fresh else _LEAST_DOUBT_FIXED)
    if not has_fresh:
        return dict.fromkeys(group.own, common)
    levels = np.array([_levels(look, index, axis) for look in group.looks])
    levels -= levels.mean(axis=0)
    return {
        place: common + _offsets(steps[place] - mean, fresh, _LEAST_DOUBT_FRESH, levels[place]) for place in group.own
    }


def repair_stripes(group: Group, named: bool) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
    planes = range(len(group.looks[0].frame.planes))
    found = [[_for_lines(group, index, axis, named) for axis in (0, 1)] for index in planes]

    def mend_plane(place: int, frame: TrackedFrame, index: int) -> Array:
        plane = frame.planes[index]
        if not any(found[index]):
            return plane
        rows, columns = (
            (level_of(frame) * lines.get(place, np.zeros(count))).astype(np.float32)
            for lines, count in zip(found[index], plane.shape, strict=True)
        )
        _subtract(plane, rows, columns, place, (1 << frame.depth) - 1, result := np.empty_like(plane))
        return result

    if not any(map(any, found)):
        return None
    return lambda place, frame: mended(frame, STRIPES, [mend_plane(place, frame, index) for index in planes])


@step
def _add_steps(line: Array, unit: float, typical: Array, width: float, sums: Array, weights: Array) -> None:
    """Add the steps with Tukey's weights."""
    scale, narrowness = np.float32(unit), np.float32(1 / width**2)
    for x in range(typical.size):
        off = (np.float32(line[np.uintp(x + 1)]) - np.float32(line[x])) * scale - typical[x]
        near = max(np.float32(1) - off * off * narrowness, np.float32(0))
        sums[x] += near * near * off
        weights[x] += near * near


@kernel
def _typical_steps(parts: Array, unit: float, scratch: Array, typical: Array) -> None:
    """Take for each part, and each step along its lines, a mean that edges do not move. `typical` starts at zero."""
    for part in range(len(parts)):
        for width in _WIDTHS:
            scratch[:] = 0
            for line in range(parts.shape[1]):
                _add_steps(parts[part, line], unit, typical[part], width, scratch[0], scratch[1])
            for x in range(typical.shape[1]):
                typical[part, x] += scratch[0, x] / (scratch[1, x] + np.float32(1e-3))


@kernel
def _subtract(plane: Array, rows: Array, columns: Array, turn: int, peak: int, out: Array) -> None:
    """Rounding is dithered, since it would leave stripes of its own."""
    for y in range(plane.shape[0]):
        source, target, row = plane[y], out[y], rows[y]
        for x in range(source.size):
            dither = np.float32(np.int32(3 * x + 5 * y + 3 * turn) & 7) * np.float32(1 / 8) + np.float32(1 / 16)
            value = np.float32(source[x]) - row - columns[x] + dither
            target[x] = np.int32(min(max(value, np.float32(0)), np.float32(peak)))
