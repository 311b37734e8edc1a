"""The decisions of mcwave: from each cell's band energies to the share of each band that is removed.

Variances are in units of the band's noise variance, and are stored as int16 with WHOLE for one.
Maps of variance cover a canvas, one entry per cell.
"""

from typing import NamedTuple

from codecfilt.core.arrays import Array
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.dsp.haar import CELL, HALO, WHOLE
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import Vec, floats8, load8, maximum, store, to_float, to_int16
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN, LocalNoise
from codecfilt.stages.mcwave.tuning import Rule

_RIM = CELL_MARGIN // 2  # cells at each side of a canvas that lack a full window, and that no picture sample needs

_TOP = HALO // CELL  # the row of a strip's energies at which the strip itself starts
_EVIDENCE, _FIRST_BAND = 0, 1  # rows of the scratch array


class Strip(NamedTuple):
    """The cells that are judged in one call."""

    #: By band. Its row 0 is row `first` of a map, and the strip ends at its row `bottom`.
    energy: Array
    first: int
    bottom: int
    #: Rows of cells in the whole picture.
    cell_rows: int
    #: The result, laid out as `energy` is.
    share: Array


class Criteria(NamedTuple):
    """For each band: its rule, and the factor that turns windowed energy into variances of the plane's mean noise."""

    rules: Array
    per_noise: Array


class Variances(NamedTuple):
    #: Of the other frame; of this one, or empty if it still has all its noise; and of the result.
    prior: Array
    own: Array
    posterior: Array


class Link(NamedTuple):
    """From this frame to the other one."""

    vectors: Array
    #: In sixteenths of a sample. It changes from frame to frame, so that motion of less than a cell adds up.
    dither: int
    #: The correlation of the two frames' noise, laid out as one layer of a LocalNoise.
    lingering: Array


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
def _trace_back(link: Link, y: int, cell_rows: int, width: int, origins: Array) -> None:
    """Where each run of eight cells in row y was in the other frame."""
    vectors, dither, per_block, span = link.vectors, link.dither, BLOCK // CELL, CELL * SUBPEL
    row = min((y - CELL_MARGIN) // per_block, vectors.shape[0] - 1)
    for x in range(_RIM, width - _RIM, 8):
        column = min(max(x + 4 - CELL_MARGIN, 0) // per_block, vectors.shape[1] - 1)
        origins[x >> 3, 0] = _inside(y + (vectors[row, column, 0] + dither) // span, cell_rows)
        origins[x >> 3, 1] = min(max(x + (vectors[row, column, 1] + dither) // span, _RIM), width - _RIM - 8)


@step
def _own_variance(own: Array, band: int, y: int, x: int) -> Vec:
    return _variance(own, band, y, x) if own.size else floats8(1)


@step
def _weigh_evidence(energy: Array, band: int, y: int, rule: Rule, per_noise: float, scale: Array, rows: Array) -> None:
    """Put the band's windowed energy, in noise variances, in its row; add it to the evidence of all bands."""
    side, weight = rule.window, rule.weight
    for x in range(_RIM, energy.shape[2] - _RIM, 8):
        seen = _window(energy, band, y, x, side) * (load8(scale, (x,)) * per_noise)
        store(rows, (_FIRST_BAND + band, x), seen)
        store(rows, (_EVIDENCE, x), load8(rows, (_EVIDENCE, x)) + seen * weight)


@step
def _mismatch(seen: Vec, expected: Vec, evidence: Vec, rule: Rule) -> Vec:
    """The variance that a prediction has from being wrong: what the band, or all bands, show beyond the noise."""
    alone = maximum(seen - expected * rule.threshold, 0) * rule.slope
    together = maximum(evidence - expected * rule.joint_threshold, 0) * rule.joint_slope
    return alone + together


@step
def _fused(ours: Vec, theirs: Vec, common: Vec) -> tuple[Vec, Vec]:
    """For two estimates with these variances and covariance: the weight of theirs, and the variance of the result."""
    fresh = ours - common
    weight = fresh / (fresh + (theirs - common))
    return weight, ours - weight * fresh


@kernel
def temporal_shares(
    strip: Strip, criteria: Criteria, noise: LocalNoise, link: Link, variances: Variances, origins: Array, rows: Array
) -> None:
    """A Kalman update for each band of each cell: the share of the residual that is noise.

    Noise that lingers is in both estimates, so that averaging them removes less of it, and the variances say so.
    """
    energy, bands, width = strip.energy, criteria.per_noise.size, strip.energy.shape[2]
    for y in range(_TOP - 1, strip.bottom + 1):
        map_y = _inside(strip.first + y, strip.cell_rows)
        noise_y, low_pass = noise.rows[map_y], len(noise.scales) - 1
        _trace_back(link, map_y, strip.cell_rows, width, origins)
        for x in range(_RIM, width - _RIM, 8):
            store(rows, (_EVIDENCE, x), floats8(0))
        for band in range(bands):
            scale = noise.scales[low_pass if band == bands - 1 else min(band, low_pass), noise_y]
            _weigh_evidence(energy, band, y, _rule(criteria.rules, band), criteria.per_noise[band], scale, rows)
        for band in range(bands):
            rule = _rule(criteria.rules, band)
            for x in range(_RIM, width - _RIM, 8):
                seen, evidence = load8(rows, (_FIRST_BAND + band, x)), load8(rows, (_EVIDENCE, x))
                ours = _own_variance(variances.own, band, map_y, x)
                theirs = _variance(variances.prior, band, origins[x >> 3, 0], origins[x >> 3, 1])
                common = load8(link.lingering, (noise_y, x)) * ours * theirs
                theirs += _mismatch(seen, ours + theirs, evidence, rule) + rule.drift
                removed, left = _fused(ours, theirs, common)
                store(strip.share, (band, y, x), _fixed(removed))
                if _TOP <= y < strip.bottom:
                    store(variances.posterior, (band, map_y, x), _fixed(left))


@kernel
def spatial_shares(strip: Strip, criteria: Criteria, noise: LocalNoise, variances: Array) -> None:
    """Wiener shrinkage of each detail band against the variance that the temporal filter left in it."""
    energy, rules, details, width = strip.energy, criteria.rules, criteria.per_noise.size, strip.energy.shape[2]
    for y in range(_TOP - 1, strip.bottom + 1):
        map_y = _inside(strip.first + y, strip.cell_rows)
        for band in range(details):
            side, threshold, slope, floor = rules[band, 0], rules[band, 1], rules[band, 2], rules[band, 3]
            restored, tracked, per_noise = rules[band, 4], min(band, variances.shape[0] - 1), criteria.per_noise[band]
            scale = noise.scales[min(band, len(noise.scales) - 1), noise.rows[map_y]]
            for x in range(_RIM, width - _RIM, 8):
                seen = _window(energy, band, y, x, side) if side else load8(energy, (band, y, x))
                seen *= load8(scale, (x,)) * per_noise
                left = _variance(variances, tracked, map_y, x) + floor
                signal = maximum(seen - left * threshold, 0) * slope
                store(strip.share, (band, y, x), _fixed((left - signal * restored) / (left + signal)))
        for x in range(_RIM, width - _RIM, 8):
            store(strip.share, (details, y, x), _fixed(floats8(0)))
