"""The decisions of mcwave: from each cell's band energies to the share of each band that is removed.

Variances are in units of the band's noise variance, and are stored as int16 with WHOLE for one.
Maps of variance and of brightness scale cover a canvas, one entry per cell.
"""

import numpy as np

from codecfilt.dsp.canvas import MARGIN
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import Vec, floats8, load8, maximum, store, to_float, to_int16
from codecfilt.frame import Array
from codecfilt.motion.field import BLOCK, SUBPEL
from codecfilt.stages.mcwave.tuning import Rule

CELL_MARGIN = MARGIN // CELL
_RIM = CELL_MARGIN // 2  # cells at each side of a canvas that lack a full window, and that no picture sample needs

_TOP = HALO // CELL  # the row of a strip's energies at which the strip itself starts
_EVIDENCE, _FIRST_BAND = 0, 1  # rows of the scratch array


@step
def _rule(rules: Array, band: int) -> Rule:
    row = rules[band]
    return Rule(row[0], row[1], row[2], row[3], row[4], row[5], row[6])


@step
def _row_window(energy: Array, band: int, y: int, x: int, side: float) -> Vec:
    return load8(energy, (band, y, x)) + (load8(energy, (band, y, x - 1)) + load8(energy, (band, y, x + 1))) * side


@step
def _window(energy: Array, band: int, y: int, x: int, side: float) -> Vec:
    """Energy over 3 x 3 cells, weighted (side, 1, side) each way."""
    outer = _row_window(energy, band, y - 1, x, side) + _row_window(energy, band, y + 1, x, side)
    return _row_window(energy, band, y, x, side) + outer * side


@step
def _variance(variances: Array, band: int, y: int, x: int) -> Vec:
    return to_float(load8(variances, (band, y, x))) * (1 / WHOLE)


@step
def _fixed(fraction: Vec) -> Vec:
    return to_int16(fraction * WHOLE)


@step
def _inside(y: int, cell_rows: int) -> int:
    """The nearest row of a map that lies in the picture."""
    return min(max(y, CELL_MARGIN), CELL_MARGIN + cell_rows - 1)


@step
def _trace_back(vectors: Array, y: int, cell_rows: int, width: int, dither: int, origins: Array) -> None:
    """Where each run of eight cells in row y was in the other frame.

    `dither` changes from frame to frame, so that motion of less than a cell adds up.
    """
    per_block, span = BLOCK // CELL, CELL * SUBPEL
    row = min((y - CELL_MARGIN) // per_block, vectors.shape[0] - 1)
    for x in range(_RIM, width - _RIM, 8):
        column = min(max(x + 4 - CELL_MARGIN, 0) // per_block, vectors.shape[1] - 1)
        origins[x >> 3, 0] = _inside(y + (vectors[row, column, 0] + dither) // span, cell_rows)
        origins[x >> 3, 1] = min(max(x + (vectors[row, column, 1] + dither) // span, _RIM), width - _RIM - 8)


@step
def _own_variance(own: Array, band: int, y: int, x: int) -> Vec:
    return _variance(own, band, y, x) if own.size else floats8(1)


@step
def _weigh_evidence(energy: Array, band: int, y: int, rule: Rule, per_noise: float, rows: Array) -> None:
    """Put the band's windowed energy, in noise variances, in its row; add it to the evidence of all bands."""
    side, weight = rule.window, rule.weight
    for x in range(_RIM, energy.shape[2] - _RIM, 8):
        seen = _window(energy, band, y, x, side) * per_noise
        store(rows, (_FIRST_BAND + band, x), seen)
        store(rows, (_EVIDENCE, x), load8(rows, (_EVIDENCE, x)) + seen * weight)


@step
def _mismatch(seen: Vec, expected: Vec, evidence: Vec, rule: Rule) -> Vec:
    """The variance that a prediction has from being wrong: what the band, or all bands, show beyond the noise."""
    alone = maximum(seen - expected * rule.threshold, 0) * rule.slope
    together = maximum(evidence - expected * rule.joint_threshold, 0) * rule.joint_slope
    return alone + together


@kernel
def temporal_shares(
    energy: Array,
    first: int,
    bottom: int,
    cell_rows: int,
    per_noise: Array,
    per_brightness: Array,
    rules: Array,
    vectors: Array,
    dither: int,
    prior: Array,
    own: Array,
    origins: Array,
    rows: Array,
    share: Array,
    posterior: Array,
) -> None:
    """A Kalman update for each band of each cell of a strip: the share of the residual that is noise.

    `energy` is that of the residual; its row 0 is map row `first`, and the strip ends at its row `bottom`.
    `prior` holds the variances of the other frame, which `vectors` lead to, and `own` those of this one (ones if it
    is empty). The variances of the result go to `posterior`.
    """
    bands, width = per_noise.size, energy.shape[2]
    for y in range(_TOP - 1, bottom + 1):
        map_y = _inside(first + y, cell_rows)
        _trace_back(vectors, map_y, cell_rows, width, dither, origins)
        for x in range(_RIM, width - _RIM, 8):
            store(rows, (_EVIDENCE, x), floats8(0))
        for band in range(bands):
            _weigh_evidence(energy, band, y, _rule(rules, band), per_noise[band], rows)
        for band in range(bands):
            rule = _rule(rules, band)
            for x in range(_RIM, width - _RIM, 8):
                scale = load8(per_brightness, (map_y, x))
                seen, evidence = load8(rows, (_FIRST_BAND + band, x)) * scale, load8(rows, (_EVIDENCE, x)) * scale
                ours = _own_variance(own, band, map_y, x)
                theirs = _variance(prior, band, origins[x >> 3, 0], origins[x >> 3, 1])
                theirs += _mismatch(seen, ours + theirs, evidence, rule) + rule.drift
                removed = ours / (ours + theirs)
                store(share, (band, y, x), _fixed(removed))
                if _TOP <= y < bottom:
                    store(posterior, (band, map_y, x), _fixed(removed * theirs))


@kernel
def spatial_shares(
    energy: Array,
    first: int,
    bottom: int,
    cell_rows: int,
    per_noise: Array,
    per_brightness: Array,
    rules: Array,
    variances: Array,
    share: Array,
) -> None:
    """Wiener shrinkage of each detail band against the variance that the temporal filter left in it.

    `per_noise` and `rules` have an entry for each detail band. Rows are as for `temporal_shares`.
    """
    details, width = per_noise.size, energy.shape[2]
    for y in range(_TOP - 1, bottom + 1):
        map_y = _inside(first + y, cell_rows)
        for band in range(details):
            side, threshold, slope, floor = rules[band, 0], rules[band, 1], rules[band, 2], rules[band, 3]
            tracked, scale = min(band, variances.shape[0] - 1), per_noise[band]
            for x in range(_RIM, width - _RIM, 8):
                seen = _window(energy, band, y, x, side) if side else load8(energy, (band, y, x))
                seen *= load8(per_brightness, (map_y, x)) * scale
                noise = _variance(variances, tracked, map_y, x) + floor
                signal = maximum(seen - noise * threshold, 0) * slope
                store(share, (band, y, x), _fixed(noise / (noise + signal)))
        for x in range(_RIM, width - _RIM, 8):
            store(share, (details, y, x), _fixed(floats8(0)))


@kernel
def map_brightness(brightness: Array, down: int, across: int, cell_rows: int, table: Array, out: Array) -> None:
    """Look the luma under each cell of a plane up in `table`."""
    columns = min(-(-brightness.shape[1] >> across), out.shape[1] - 2 * CELL_MARGIN)
    for y in range(cell_rows):
        source, target = brightness[min(y << down, brightness.shape[0] - 1)], out[CELL_MARGIN + y]
        for x in range(columns):
            target[np.uintp(CELL_MARGIN + x)] = table[source[np.uintp(x << across)]]
        for x in range(CELL_MARGIN):
            target[x] = target[CELL_MARGIN]
        for x in range(CELL_MARGIN + columns, target.size):
            target[x] = target[CELL_MARGIN + columns - 1]
