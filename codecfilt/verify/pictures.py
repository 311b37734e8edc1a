"""Finds the stretches in which a result's picture is blank, frozen or broken, by its thumbnails."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair
from codecfilt.verify.thumbnails import fitted

# All levels are of 8 bits.
_WRONG_LUMA = 14  # a starved encode stays within half of this, and a dropout does not
_WRONG_CHROMA = 18  # likewise, with room for another colour matrix
_EDGE_SHARE = 0.2  # a cell may also be off by this share of the step to its neighbours, since scalers shift edges
_BROKEN_SHARE = 0.04  # of the cells. The largest blotch that a repair takes out covers less
# A smaller share counts if it is wrong in two frames running, which a blotch is not. A fault of a fiftieth of the
# picture fills about this share of the cells.
_LASTING_SHARE = 0.01
_LEAST_CELLS = 3
_GAINS = (0.6, 1.6)  # flicker repair, and a change of range, alter the contrast by less
_MOST_OFFSET = 32  # and the level by less
_FLAT = 1.5  # cells that spread less than this show no picture
_STILL = 1  # on average, an encoder refines a picture that does not change by less than this
_MOVED = 6  # a cell that is off by this, and was right when the picture stopped, has moved on in the source
_MOVED_CELLS = 2  # one alone could be a blinking pixel that was mended
_MOVED_SECONDS = 0.2  # dust is gone sooner
_FROZEN_SECONDS = 0.5  # a lower frame rate holds a picture for less


def _edge_steps(cells: Array) -> Array:
    padded = np.pad(cells, ((0, 0), (1, 1), (1, 1)), "edge")
    down, across = padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1], padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    return np.maximum(np.abs(down), np.abs(across))  # type: ignore[no-any-return]


class PictureCheck(Check):
    """`leniency` is a factor on all limits, for a result that another program has tone-mapped."""

    def __init__(self, findings: Findings, leniency: float = 1) -> None:
        super().__init__(findings)
        self._leniency, self._was_off = leniency, False
        self._limits = leniency * np.array([_WRONG_LUMA, _WRONG_CHROMA, _WRONG_CHROMA])[:, None, None]
        self._stopped: Pair | None = None

    def see(self, pair: Pair) -> None:
        if any(each.frame.props.is_damaged for each in pair.candidates):
            return
        source, result = pair.source.cells, pair.result.cells
        end = pair.time + (pair.source if pair.is_held else pair.result).duration
        errors = np.abs(fitted(source[0], result[0], _GAINS, _MOST_OFFSET * self._leniency) - result[0])
        change = np.abs(result - self._stopped.result.cells) if self._stopped else np.array(np.inf)
        if is_new := change.max() > _MOVED or change.mean() > _STILL:
            self._stopped, self._first_errors, self._last_right = pair, errors, np.full(errors.shape, pair.time)
        assert self._stopped
        share, was_off = self._wrong_share(pair), self._was_off
        self._was_off = share > _LASTING_SHARE and share * errors.size >= _LEAST_CELLS
        if share > _BROKEN_SHARE or (was_off and self._was_off):
            if result[0].std() < _FLAT:
                self._findings.fault("blank", "the picture is blank", pair.time, end)
            elif is_new or (self._first_errors > _WRONG_LUMA).mean() > _LASTING_SHARE:
                self._findings.fault(
                    "broken", "the picture is broken, or is another than the source's,", pair.time, end
                )
            else:
                self._findings.fault("frozen", "the picture is frozen", self._stopped.time, end)
        elif self._has_moved_on(pair, errors) and end - self._stopped.time >= _FROZEN_SECONDS:
            self._findings.fault("frozen", "the picture is frozen", self._stopped.time, end)

    def _has_moved_on(self, pair: Pair, errors: Array) -> bool:
        assert self._stopped
        changed = np.abs(pair.source.cells[0] - self._stopped.source.cells[0]) > _MOVED
        self._last_right[~changed | (errors < self._first_errors + _MOVED)] = pair.time
        held = pair.time - self._last_right >= max(_MOVED_SECONDS, 2 * pair.result.duration * (not pair.is_held))
        return bool(held.sum() >= _MOVED_CELLS)

    def _wrong_share(self, pair: Pair) -> float:
        source, result = pair.source.cells, pair.result.cells
        if (np.abs(source - result) > self._limits).any(axis=0).mean() <= _LASTING_SHARE:
            return 0
        changes = np.array([each.cells - source for each in pair.candidates])
        limits, adjusted = self._limits + _EDGE_SHARE * _edge_steps(source), source.copy()
        if result[0].std() >= _FLAT or source[0].std() < _FLAT:
            adjusted[0] = fitted(source[0], result[0], _GAINS, _MOST_OFFSET * self._leniency)
        shares = (
            ((errors > changes.max(axis=0) + limits) | (errors < changes.min(axis=0) - limits)).any(axis=0).mean()
            for errors in (result - source, result - adjusted)
        )
        return float(min(shares))
