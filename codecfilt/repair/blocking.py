"""The blocks and ringing of coarse quantisation: where they show, and how much filtering takes them out.

A codec's blocks make small steps at every eighth column, wherever a crop has put that. So do tiles and pixel art. But
those keep all their strong edges on the grid, or have noise in the highest frequency, which a quantiser would drop.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import TrackedFrame
from codecfilt.core.motion_field import BLOCK
from codecfilt.core.repairs import BLOCKING
from codecfilt.repair.groups import Group, level_of, median, mended
from codecfilt.repair.shifted_dct import SIDE, thresholded

_SURVEY_STEP = 4  # one frame in this many is measured
_LINES = 40  # rows or columns that are measured in each frame; enough to average the picture's detail out
_LEAST_SIDE = 4 * SIDE  # a smaller picture has too few blocks to show a grid
_MOST_STEP = 10  # Steps are clipped to this many levels, so that a few real edges do not dominate.
_VISIBLE_RATIO = 1.2  # Blocks are visible only if steps on the grid are this many times those off it.
_VISIBLE_EXCESS = 0.5  # Blocks are visible only if steps on the grid also exceed those off it by this many levels.
# A ratio of steps that is just beyond chance. It suffices where the user or the quantiser points to blocks.
_FAINT_RATIO = 1.04
_STRONG_EDGE = 32  # a step of this many levels is mostly the picture's own
_DRAWN = 0.8  # If this share of the strong edges lies on the grid, the picture was drawn on it, as pixel art is.
# A picture also counts as drawn on the grid if its steps off the grid are under this share of those on it.
_FLAT = 0.03
_QUANTISED = 0.6  # rounding leaves fewer levels than this in a frequency that a quantiser has dropped
_LEFT = 0.12  # the threshold is raised until this share of the excess is left; beyond that, PSNR falls
_THRESHOLDS = (2.0, 40.0)  # the range in which the threshold is searched, in levels
_BISECTIONS = 5  # bisections in that search, which find the threshold to within a tenth
_BANDS = 6  # The threshold is searched on this many horizontal bands of each frame, each two blocks high.
# The best threshold grows with this power of the quantiser's step.
_POWER = 0.65
# The threshold is this times the quantiser's step to the `_POWER`, for MPEG's codecs. It gave the best PSNR.
_MPEG_FACTOR = 1.45
_H264_FACTOR = 1.15  # The same factor for H.264, which needs less because of its own loop filter.
# Under this MPEG quantiser step, visible blocks come from an earlier encode, and not from this stream's.
_COARSE_MPEG_STEP = 6
_COARSE_QP = 33  # Under this H.264 QP, visible blocks come from an earlier encode, and not from this stream's.
_STARVED_QP = 39  # From this QP on, H.264's picture is blotchy, though the loop filter hides most of the grid.
_MOST_QP = 42  # QPs are clipped here: blocks with a higher one are mostly skipped, and are as good as their reference.
_HIGHEST_COSINE = (np.cos(np.pi * (np.arange(SIDE) + 0.5) * (SIDE - 1) / SIDE) / 2).astype(np.float32)


class _Steps(NamedTuple):
    """Holds the mean step in levels at the start of a block, and the greatest one well inside it."""

    phase: int
    on_grid: float
    off_grid: float


def _lines(frame: TrackedFrame, across: bool = True) -> Array:
    plane = frame.planes[0] if across else frame.planes[0].T
    return plane[:: len(plane) // _LINES | 1] / np.float32(level_of(frame))


def _by_phase(values: Array, first: int) -> Array:
    """Return the mean at each place in a block. The first column of `values` belongs to pixel `first`."""
    means = values.mean(axis=0)
    return np.roll(means[: len(means) // SIDE * SIDE].reshape(-1, SIDE).mean(axis=0), first)


def _profile(lines: Array) -> Array:
    """Return how far the step into each pixel of a block differs from the slope on both sides of it."""
    steps = np.diff(lines)
    return _by_phase(np.minimum(np.abs(steps[:, 1:-1] - (steps[:, :-2] + steps[:, 2:]) / 2), _MOST_STEP), 2)


def _steps(profile: Array, phase: int | None = None) -> _Steps:
    phase = int(profile.argmax()) if phase is None else phase
    return _Steps(phase, float(profile[phase]), float(np.roll(profile, -phase)[3:6].max()))


def _is_picture(lines: Array, steps: _Steps) -> bool:
    """Return whether the grid is that of tiles or pixel art, and not of a quantiser."""
    edges = _by_phase(np.abs(np.diff(lines)) > _STRONG_EDGE, 1)
    blocks = lines[:, steps.phase :][:, : (lines.shape[1] - steps.phase) // SIDE * SIDE].reshape(-1, SIDE)
    is_drawn = edges[steps.phase] > _DRAWN * edges.sum() + 1e-3 or steps.off_grid < _FLAT * steps.on_grid
    return bool(is_drawn or median(np.abs((blocks * _HIGHEST_COSINE).sum(axis=1))) > _QUANTISED)


def _qps(frame: TrackedFrame) -> Array:
    """Return H.264's quantisers as at 8 bits. FFmpeg adds six for each further bit."""
    assert frame.quantisers is not None
    return frame.quantisers - 6 * (frame.depth - 8)


def _from_quantisers(frame: TrackedFrame) -> Array | None:
    """Return a threshold for each macroblock, or one for all if a crop has moved those."""
    if frame.mpeg_steps is not None:
        found = _MPEG_FACTOR * frame.mpeg_steps**_POWER
    elif frame.quantisers is not None:
        found = _H264_FACTOR * (2 ** ((np.minimum(_qps(frame), _MOST_QP) - 4) / 6)) ** _POWER
    else:
        return None
    return found if found.shape[1] == -(-frame.planes[0].shape[1] // BLOCK) else found.mean(keepdims=True)


def _from_picture(frames: list[TrackedFrame], phase: int) -> float:
    """Return the threshold that takes nearly all of the grid out of some bands of these frames."""
    height, depth, level = len(frames[0].planes[0]), frames[0].depth, np.float32(level_of(frames[0]))
    tops = np.linspace(0, height - 2 * SIDE, min(_BANDS, height // (2 * SIDE))).astype(int)
    bands = np.concatenate([frame.planes[0][top : top + 2 * SIDE] for frame in frames for top in tops])

    def excess(plane: Array) -> float:
        _, on_grid, off_grid = _steps(_profile(plane / level), phase)
        return on_grid - off_grid

    (low, high), wanted = _THRESHOLDS, _LEFT * excess(bands)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        too_weak = excess(thresholded(bands, depth, np.full((1, 1), middle))) > wanted
        low, high = (middle, high) if too_weak else (low, middle)
    return math.sqrt(low * high)


def repair_blocking(group: Group, named: bool) -> Callable[[int, TrackedFrame], TrackedFrame] | None:
    looks = [group.looks[place] for place in group.sample(_SURVEY_STEP)]
    frames = [look.frame for look in looks]
    if min(frames[0].planes[0].shape) < _LEAST_SIDE:
        return None
    profiles = [look.once(BLOCKING, lambda frame=look.frame: _profile(_lines(frame))) for look in looks]  # type: ignore[misc]
    steps = _steps(profile := np.mean(profiles, axis=0))
    mpeg = [frame.mpeg_steps.mean() for frame in frames if frame.mpeg_steps is not None]
    qps = [_qps(frame).mean() for frame in frames if frame.quantisers is not None]
    step, qp = (np.mean(each or 0) for each in (mpeg, qps))
    is_coarse = step >= _COARSE_MPEG_STEP or qp >= _COARSE_QP
    is_faint = steps.on_grid > _FAINT_RATIO * steps.off_grid
    is_visible = steps.on_grid > max(_VISIBLE_RATIO * steps.off_grid, steps.off_grid + _VISIBLE_EXCESS)
    is_starved = qp >= _STARVED_QP and profile.max() > _FAINT_RATIO**2 * profile.min()  # its grid may be that of 4
    threshold = None
    if is_coarse:
        if not (named or is_visible or is_starved):
            return None
    elif is_faint if named else is_visible and not (mpeg or qps):
        some = frames[:: len(frames) // 3 + 1]
        down = np.mean([_profile(_lines(frame, across=False)) for frame in some], axis=0)
        if down.max() < _FAINT_RATIO**2 * down.min() or _is_picture(np.concatenate([*map(_lines, some)]), steps):
            return None
        threshold = np.full((1, 1), _from_picture(some, steps.phase))
    else:
        return None

    def mend(place: int, frame: TrackedFrame) -> TrackedFrame:
        if (thresholds := _from_quantisers(frame) if threshold is None else threshold) is None:
            return frame
        return mended(frame, BLOCKING, [thresholded(plane, frame.depth, thresholds) for plane in frame.planes])

    return mend
