"""Finds the motion of each frame of a stream against the one before it, and the cuts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, TrackedFrame, tracked
from codecfilt.core.motion_field import BLOCK, SUBPEL, MotionField, grid_shape
from codecfilt.motion import codec
from codecfilt.motion.guide import Guide
from codecfilt.motion.refine import refine
from codecfilt.motion.search import NO_VECTOR, match_blocks

# The search range at the coarsest pyramid level, in its pixels. At 1080p that level is an eighth of the size, so the
# range is 80 pixels.
_WIDE_REACH = 10

# A cut must pass three tests. First, its matching error is this many times the recent average.
_CUT_ERROR_JUMP = 1.6
# Second test of a cut: its cells change by more than this many levels, which heavy noise does not reach.
_CUT_LEAST_CHANGE = 5.0
# Third test of a cut: its edges correlate less than this with the previous frame's. Through a fade or a flash they stay
# correlated.
_CUT_CORRELATION = 0.45
_USUAL_ERROR_DECAY = 0.8
_MOST_FLICKER = 1.2  # a row's light may change by this factor; more would let another scene pass for the same


class MotionTracker:
    """Sets `motion`, `brightness` and `repeated` on each frame. `mode` is as for --motion.

    Blocks are matched on pictures that are halved `level` times, at most twice, and so share their vectors in groups.
    With `flickers`, a change of the light alone is no cut.
    """

    def __init__(self, mode: str, level: int = 0, flickers: bool = False) -> None:
        self._mode, self._finest, self._flickers = mode, level, flickers
        self._guides: list[Guide] = []
        self._last_matches: Array | None = None
        self._usual_error = 0.0
        self._latest: Array | None = None  # the luma in the first guide, after `retrack`

    def track(self, frames: Iterable[Frame]) -> Iterator[TrackedFrame]:
        previous: TrackedFrame | None = None
        for frame in frames:
            height, width = frame.planes[0].shape
            if previous is None:
                self._guides = [Guide(height, width, min(self._finest, 1)), Guide(height, width, min(self._finest, 1))]
            elif _same_samples(frame, previous):
                still = MotionField.still(height, width)
                yield tracked(frame, motion=still, brightness=previous.brightness, repeated=True)
                continue
            self._guides.reverse()
            self._guides[0].fill(frame.planes[0], frame.depth)
            current = tracked(frame, brightness=self._guides[0].brightness())
            if previous is not None:
                current = replace(current, motion=self._follow(current, previous), codec_vectors=None)
            previous = current
            yield current

    def retrack(self, frame: TrackedFrame, previous: TrackedFrame | None) -> TrackedFrame:
        """Find a changed frame's brightness anew, and with `previous` its motion. Cuts stay."""
        if not self._guides:
            height, width = frame.planes[0].shape
            self._guides = [Guide(height, width, min(self._finest, 1)) for _ in range(2)]
        motion = frame.motion
        follows = previous is not None and motion is not None and not frame.repeated and self._mode != "zero"
        if previous is not None and follows and previous.planes[0] is not self._latest:
            self._guides[0].fill(previous.planes[0], previous.depth)
        self._guides.reverse()
        self._guides[0].fill(frame.planes[0], frame.depth)
        self._latest = frame.planes[0]
        if motion is not None and follows:
            field, error = self._match(frame, *self._guides)
            motion = replace(field, error=error, codec_share=motion.codec_share)
        return replace(frame, brightness=self._guides[0].brightness(), motion=motion)

    def _follow(self, frame: TrackedFrame, previous: TrackedFrame) -> MotionField | None:
        current, reference = self._guides
        if self._mode == "zero":
            field = MotionField.still(*current.sizes[0])
            error = float(np.abs(np.subtract(frame.brightness, previous.brightness, dtype=np.int16)).mean())
        else:
            field, error = self._match(frame, current, reference)
        surprising = error > _CUT_ERROR_JUMP * self._usual_error
        if surprising and _is_other_scene(frame, previous, field, self._flickers):
            self._last_matches = None
            self._usual_error = error / 2  # so that a new scene which is this hard to match is not cut again and again
            return None
        self._usual_error = max(error, _USUAL_ERROR_DECAY * self._usual_error)
        return replace(field, error=error)

    def _match(self, frame: Frame, current: Guide, reference: Guide) -> tuple[MotionField, float]:
        full_grid, level = grid_shape(*current.sizes[0]), self._finest
        imported, from_codec = None, np.empty(0)
        if frame.codec_vectors is not None and self._mode != "search":
            imported = codec.import_vectors(frame.codec_vectors, full_grid)
            from_codec = codec.seeds_from(imported, level)
        # `auto` never relies on the codec alone: its vectors may span any number of frames, or be false zeros.
        wide = imported is None or self._mode == "auto"
        parents = _search_coarser_levels(current, reference, level) if wide else None
        seeds = [*from_codec] if self._last_matches is None else [self._last_matches, *from_codec]
        pictures = current.levels[level], reference.levels[level]
        matches, error = match_blocks(*pictures, grid_shape(*current.sizes[level]), parents, seeds)
        self._last_matches = matches
        vectors = _enlarged(refine(*pictures, matches), level, full_grid)
        if imported is None:
            return MotionField(vectors, _enlarged(matches * np.int16(SUBPEL), level, full_grid)), error
        raw = np.where(imported == NO_VECTOR, np.int16(0), imported)
        return MotionField(vectors, raw, codec.share_taken(from_codec, matches)), error


def _search_coarser_levels(current: Guide, reference: Guide, finest: int) -> Array | None:
    """Return vectors for the level above `finest`, found from the coarsest size down."""
    parents = None
    for level in range(len(current.levels) - 1, finest, -1):
        grid, reach = grid_shape(*current.sizes[level]), _WIDE_REACH if parents is None else 0
        parents, _ = match_blocks(current.levels[level], reference.levels[level], grid, parents, [], reach)
    return parents


def _enlarged(vectors: Array, level: int, grid: tuple[int, int]) -> Array:
    """Return a coarse level's field on the full-size grid."""
    if not level:
        return vectors
    return np.ascontiguousarray((vectors << level).repeat(1 << level, 0).repeat(1 << level, 1)[: grid[0], : grid[1]])


def _same_samples(frame: Frame, other: Frame) -> bool:
    middle = frame.planes[0].shape[0] // 2  # nearly every frame differs here, which spares the full comparison
    return frame.planes[0][middle].tobytes() == other.planes[0][middle].tobytes() and all(
        np.array_equal(ours, theirs) for ours, theirs in zip(frame.planes, other.planes, strict=True)
    )


def _is_other_scene(frame: TrackedFrame, previous: TrackedFrame, field: MotionField, flickers: bool) -> bool:
    """Compares the frames at a quarter of their size, along the field."""
    height, width = frame.brightness.shape
    rows, columns = np.arange(height)[:, None], np.arange(width)
    cells = BLOCK >> 2
    shift = ((field.vectors + 2 * SUBPEL) // (4 * SUBPEL)).repeat(cells, 0).repeat(cells, 1)[:height, :width]
    matched = previous.brightness[
        np.clip(rows + shift[..., 0], 0, height - 1), np.clip(columns + shift[..., 1], 0, width - 1)
    ]
    ours, theirs = frame.brightness.astype(np.float32), matched.astype(np.float32)
    if flickers:
        gains = (ours.mean(axis=1, keepdims=True) + 1) / (theirs.mean(axis=1, keepdims=True) + 1)
        theirs *= np.clip(gains, 1 / _MOST_FLICKER, _MOST_FLICKER)
    if np.abs(ours - theirs).mean() < _CUT_LEAST_CHANGE:
        return False
    our_edges, their_edges = (np.concatenate([np.diff(p, axis=a).ravel() for a in (0, 1)]) for p in (ours, theirs))
    energies = float(np.square(our_edges).sum()) * float(np.square(their_edges).sum())
    return bool((our_edges * their_edges).sum() <= _CUT_CORRELATION * energies**0.5)
