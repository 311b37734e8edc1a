"""Finds stretches that are blurred beyond use, by how much of the source's strong edges is left."""

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair
from codecfilt.verify.thumbnails import cell_means

_CELLS = 200  # along the longer side, so that a picture counts as blurred once it shows less than about half as many
_LEAST_SIDE = 2
_EVERY = 5  # one frame in this many is tested
_LEAST_RUN = 2  # tested frames in a row
# An edge is strong from this many 8-bit levels on, and this many times the median, which noise does not reach.
_STRONG, _OVER_MEDIAN = 4, 5.5
_LEAST_EDGE_SHARE = 0.004  # of the cells. Fewer strong ones may all be dust, or noise
_LEAST_KEPT = 0.25  # a starved encode keeps twice this share of the edges' contrast


def _detail(cells: Array) -> Array:
    """Return each inner cell less the mean of its four neighbours."""
    neighbours = cells[2:, 1:-1] + cells[:-2, 1:-1] + cells[1:-1, 2:] + cells[1:-1, :-2]
    return cells[1:-1, 1:-1] - neighbours / 4  # type: ignore[no-any-return]


class SharpnessCheck(Check):
    def __init__(self, findings: Findings) -> None:
        super().__init__(findings)
        self._count = 0
        #: The times of the tested frames that were blurred, since the last that was not.
        self._run: list[float] = []

    def see(self, pair: Pair) -> None:
        self._count += 1
        if self._count % _EVERY != 1 or pair.is_held or min(pair.result.frame.planes[0].shape) < 8 * _LEAST_SIDE:
            return
        source, result = (
            _detail(cell_means(each.frame, _CELLS, _LEAST_SIDE, planes=1)[0]) for each in (pair.source, pair.result)
        )
        strong = np.abs(source) > max(_STRONG, _OVER_MEDIAN * float(np.median(np.abs(source))))
        # The result's own energy is taken, and not its match, since a frame that is merely another one is not blurred.
        has_edges = strong.mean() > _LEAST_EDGE_SHARE
        strongest = np.sort(np.abs(result), axis=None)[-int(strong.sum()) :]
        is_blurred = has_edges and strongest.mean() < _LEAST_KEPT * np.abs(source[strong]).mean()
        self._run = [*self._run[1 - _LEAST_RUN :], pair.time] if is_blurred and result.any() else []
        if len(self._run) == _LEAST_RUN:
            self._findings.fault("blurred", "the picture is blurred", self._run[0], pair.time + pair.result.duration)
