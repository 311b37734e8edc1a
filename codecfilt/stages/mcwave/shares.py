"""The decisions of mcwave: from each cell's band energies to the share of each band that is removed.

Variances are in units of the band's noise variance, and are stored as int16 in Q14. A map of variances has one entry
for each cell of a canvas.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.canvas import aligned_zeros
from codecfilt.dsp.haar import CELL, Q14_ONE, Bands
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import (
    Vec,
    floats16,
    join,
    load8,
    load16,
    maximum,
    prefetch,
    ring_row,
    slide,
    store,
    to_float,
    to_int16,
)
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN, LocalNoise
from codecfilt.stages.mcwave.tuning import Rule, Shrink

_RIM = CELL_MARGIN // 2  # cells at each side of a canvas that lack a full window, and that no picture pixel needs

# Cells that are processed at a time. With fewer, the CPU waits for each division. A row's last run may spill harmlessly
# into the rim of the next row, so arrays need the padding that `aligned_zeros` puts behind them.
_RUN = 16
_EVIDENCE, _FIRST_BAND = 0, 1  # rows of the scratch array


class Cells(NamedTuple):
    """Holds the row of cells that is judged in one call."""

    #: Ring buffers of rows of cells, one for each band. `energy` is read, and `share` is written.
    energy: Array
    share: Array
    y: int
    #: `y`, clamped to the rows of cells that lie in the picture.
    map_y: int
    #: Rows of cells in the whole picture.
    cell_rows: int


class Criteria(NamedTuple):
    """Holds each band's rule, and the factor that turns windowed energy into variances of the plane's mean noise."""

    rules: Array
    per_noise: Array


class Variances(NamedTuple):
    #: Maps of variance. `prior` is the reference frame's. `own` is this frame's, or empty if it is still unfiltered.
    #: `posterior` receives the result's, or is empty if that is not wanted.
    prior: Array
    own: Array
    posterior: Array


class Link(NamedTuple):
    """Says how this frame is predicted from the reference frame."""

    vectors: Array
    #: Vectors within this many sixteenths of a pixel share one prediction; see `compensate.predict_tiles`.
    tolerance: int
    #: Added to vectors before they are rounded to whole cells, in sixteenths of a pixel. It changes from frame to
    #: frame, so that motion of less than a cell adds up.
    dither: int
    #: The correlation of the two frames' noise, laid out as one layer of a LocalNoise.
    correlation: Array
    #: The change of exposure: the gain minus 1 in Q15, and the offset in canvas units.
    weighted_prediction: tuple[int, int] = (0, 0)


class Scratch(NamedTuple):
    rows: Array
    origins: Array
    #: Receives the variances of rows in the halo, which belong to another strip.
    unwanted: Array


def new_scratch(cells: int, levels: int) -> Scratch:
    rows = aligned_zeros((_FIRST_BAND + 3 * levels + 1, cells), np.float32)
    return Scratch(rows, np.zeros(cells // 8, np.int64), aligned_zeros((cells,), np.int16))


@step
def _rule(rules: Array, band: int) -> Rule:
    row = rules[band]
    return Rule(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@step
def _around(energy: Array, y: int) -> tuple[Array, Array, Array]:
    return ring_row(energy, y - 1), ring_row(energy, y), ring_row(energy, y + 1)


@step
def _column_window(rows: tuple[Array, Array, Array], x: int, side: float) -> Vec:
    return load16(rows[1], (x,)) + (load16(rows[0], (x,)) + load16(rows[2], (x,))) * side


@step
def _window(rows: tuple[Array, Array, Array], x: int, side: float) -> Vec:
    """Return energy over 3 x 3 cells, weighted (side, 1, side) each way."""
    beside = _column_window(rows, x - 1, side) + _column_window(rows, x + 1, side)
    return _column_window(rows, x, side) + beside * side


@step
def _variance(row: Array, x: int) -> Vec:
    """Load 16 variances as floats, and prefetch the row below: rows are too short for the hardware prefetcher."""
    prefetch(row, (x + row.size,))
    return to_float(load16(row, (x,))) * (1 / Q14_ONE)


@step
def _prior_variance(first_row: Array, origins: Array, x: int) -> Vec:
    left, right = origins[np.uintp(x >> 3)], origins[np.uintp((x >> 3) + 1)]
    prefetch(first_row, (left + first_row.size,))
    return to_float(join(load8(first_row, (left,)), load8(first_row, (right,)))) * (1 / Q14_ONE)


@step
def _fixed(fraction: Vec) -> Vec:
    return to_int16(fraction * Q14_ONE)


@step
def _inside(y: int, cell_rows: int) -> int:
    """Return the nearest row of a map that lies in the picture."""
    return min(max(y, CELL_MARGIN), CELL_MARGIN + cell_rows - 1)


@step
def cells_at(y: int, height: int, bands: Bands) -> Cells:
    cell_rows = -(-height // CELL)
    return Cells(bands.energy, bands.share, y, _inside(y, cell_rows), cell_rows)


@step
def _trace_back(link: Link, cells: Cells, width: int, origins: Array) -> None:
    """Set `origins` to where each run of eight cells lay in the reference frame, as flat indices into a map."""
    y, dither, per_block, span = cells.map_y, link.dither, BLOCK // CELL, CELL * SUBPEL
    vectors = link.vectors[min((y - CELL_MARGIN) // per_block, len(link.vectors) - 1)]
    for x in range(_RIM, width - _RIM, 8):
        column = np.uintp(min((x + 4 - CELL_MARGIN) // per_block, len(vectors) - 1))
        row = _inside(y + (vectors[column, 0] + dither) // span, cells.cell_rows)
        start = min(max(x + (vectors[column, 1] + dither) // span, _RIM), width - _RIM - 8)
        origins[np.uintp(x >> 3)] = width * row + start


@step
def _weigh_evidence(cells: Cells, band: int, rule: Rule, per_noise: float, scale: Array, rows: Array) -> None:
    """Put the band's windowed energy, in noise variances, in its row; add it to the evidence of all bands."""
    energy, own, evidence = _around(cells.energy[band], cells.y), rows[_FIRST_BAND + band], rows[_EVIDENCE]
    left, middle = _column_window(energy, _RIM - _RUN, rule.window), _column_window(energy, _RIM, rule.window)
    for x in range(_RIM, own.size - _RIM, _RUN):  # as `_window`, but each column is summed once
        right = _column_window(energy, x + _RUN, rule.window)
        window = middle + (slide(left, middle, 1) + slide(middle, right, _RUN - 1)) * rule.window
        seen, left, middle = window * (load16(scale, (x,)) * per_noise), middle, right
        store(own, (x,), seen)
        store(evidence, (x,), load16(evidence, (x,)) + seen * rule.weight)


@step
def _mismatch(seen: Vec, expected: Vec, evidence: Vec, rule: Rule) -> Vec:
    """Return the variance of the prediction's error: the energy beyond the noise, in this band and in all together."""
    alone = maximum(seen - expected * rule.threshold, 0) * rule.slope
    together = maximum(evidence - expected * rule.joint_threshold, 0) * rule.joint_slope
    found = alone + together
    return found + found * found * rule.curve


@step
def _fused(ours: Vec, theirs: Vec, common: Vec) -> tuple[Vec, Vec]:
    """Return the Kalman gain (the reference's weight) and the result's variance. `common` is the covariance."""
    fresh = ours - common
    weight = fresh / (fresh + (theirs - common))
    return weight, ours - weight * fresh


@step
def _update_band(
    cells: Cells, band: int, rule: Rule, correlation: Array, variances: Variances, fusing: bool, scratch: Scratch
) -> None:
    seen, evidence = scratch.rows[_FIRST_BAND + band], scratch.rows[_EVIDENCE]
    share = ring_row(cells.share[band], cells.y)
    prior, own = variances.prior[band, 0], variances.own[band, cells.map_y]
    posterior = variances.posterior[band, cells.map_y] if variances.posterior.size else scratch.unwanted
    for x in range(_RIM, share.size - _RIM, _RUN):
        ours, theirs = _variance(own, x) if fusing else floats16(1), _prior_variance(prior, scratch.origins, x)
        common = load16(correlation, (x,)) * ours * theirs
        theirs += _mismatch(load16(seen, (x,)), ours + theirs, load16(evidence, (x,)), rule) + rule.drift
        removed, left = _fused(ours, theirs, common)
        store(share, (x,), _fixed(removed))
        store(posterior, (x,), _fixed(left))
        prefetch(posterior, (x + posterior.size,))


@kernel
def temporal_shares(
    cells: Cells, criteria: Criteria, noise: LocalNoise, link: Link, variances: Variances, scratch: Scratch
) -> None:
    """Do a Kalman update for each band of each cell, which gives the share of the residual that is noise.

    Noise that is correlated between frames is in both estimates. Averaging removes less of it, and the variances
    account for that.
    """
    bands, noise_y, low_pass = criteria.per_noise.size, noise.rows[cells.map_y], len(noise.scales) - 1
    _trace_back(link, cells, cells.energy.shape[2], scratch.origins)
    for x in range(_RIM, scratch.rows.shape[1] - _RIM, _RUN):
        store(scratch.rows, (_EVIDENCE, x), floats16(0))
    for band in range(bands):
        scale = noise.scales[low_pass if band == bands - 1 else min(band, low_pass), noise_y]
        _weigh_evidence(cells, band, _rule(criteria.rules, band), criteria.per_noise[band], scale, scratch.rows)
    for band in range(bands):
        if variances.own.size:  # `fusing` is passed as a constant, so that each loop compiles without the branch
            _update_band(cells, band, _rule(criteria.rules, band), link.correlation[noise_y], variances, True, scratch)
        else:
            _update_band(cells, band, _rule(criteria.rules, band), link.correlation[noise_y], variances, False, scratch)


@kernel
def spatial_shares(cells: Cells, criteria: Criteria, noise: LocalNoise, variances: Array) -> None:
    """Do Wiener shrinkage of each detail band against the variance that the temporal filter left in it."""
    for band in range(criteria.per_noise.size):
        row, per_noise = criteria.rules[band], criteria.per_noise[band]
        rule = Shrink(row[0], row[1], row[2], row[3], row[4])
        energy, share = _around(cells.energy[band], cells.y), ring_row(cells.share[band], cells.y)
        scale = noise.scales[min(band, len(noise.scales) - 1), noise.rows[cells.map_y]]
        tracked = variances[min(band, len(variances) - 1), cells.map_y]
        for x in range(_RIM, share.size - _RIM, _RUN):
            seen = _window(energy, x, rule.window) if rule.window else load16(energy[1], (x,))
            left = _variance(tracked, x) + rule.floor
            signal = maximum(seen * (load16(scale, (x,)) * per_noise) - left * rule.threshold, 0) * rule.slope
            store(share, (x,), _fixed((left - signal * rule.restored) / (left + signal)))
