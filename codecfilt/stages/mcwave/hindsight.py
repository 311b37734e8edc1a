"""The kernels of smoothing.py. Information is stored as int16, with INFORMATION for one."""

from codecfilt.core.arrays import Array
from codecfilt.dsp.canvas import MARGIN, PEAK
from codecfilt.dsp.haar import CELL, HALO
from codecfilt.dsp.jit import kernel, step
from codecfilt.dsp.simd import (
    floats8,
    load4,
    load8,
    load16,
    maximum,
    minimum,
    mul_high,
    repeat4,
    store,
    to_float,
    to_int16,
)
from codecfilt.stages.mcwave.local_noise import CELL_MARGIN
from codecfilt.stages.mcwave.shares import RIM, Link, Strip, Variances, fixed, inside, trace_back, variance_at

#: Hindsight has a sign, and canvases do not, so it is warped around this level.
MIDDLE = (PEAK + 1) // 2
INFORMATION = 1 << 10
# One gain stands for all bands, so it may promise a band more than it has. The future never counts more than this.
MOST_WEIGHT = 0.85


@step
def _pass_on_information(
    variances: Array, y: int, informed: bool, information: Array, handed: Array, gains: Array
) -> None:
    """For row y of cells. `gains` gets 1 - P, the mean over the bands, or zero where there is no hindsight yet."""
    for x in range(0, variances.shape[2], 8):
        summed = floats8(0)
        for band in range(len(variances)):
            summed += variance_at(variances, band, y, x)
        gain = 1 - summed * (1 / len(variances))
        carried = gain if informed else floats8(0)
        later = to_float(load8(information, (0, y, x))) * (1 / INFORMATION)
        store(handed, (0, y, x), to_int16(minimum(gain + carried * carried * later, 30) * INFORMATION))
        store(gains, (x,), fixed(carried))


@kernel
def hand_over(
    estimate: Array, variances: Array, informed: bool, negated: Array, information: Array, carrier: Array, handed: Array,
    gains: Array, top: int, bottom: int,
) -> None:  # fmt: skip
    """What a frame hands to the one before it. `carrier` holds the frame as it came, and becomes MIDDLE plus that.

    If it is `informed`, its own hindsight is minus `negated`. Its information goes to `handed`.
    """
    for y in range(MARGIN + top, MARGIN + bottom):
        if y % CELL == 0:
            _pass_on_information(variances, y // CELL, informed, information, handed, gains)
        for x in range(MARGIN, carrier.shape[1] - MARGIN, 16):
            # Rounding goes up and down on alternate rows, since the recursion multiplies any bias.
            carried = mul_high(load16(negated, (y, x)) << 2, repeat4(load4(gains, (x // CELL,)))) + (y & 1)
            removed = load16(carrier, (y, x)) - load16(estimate, (y, x))
            store(carrier, (y, x), minimum(maximum((removed - carried if informed else removed) + MIDDLE, 0), PEAK))


@kernel
def trace_information(handed: Array, link: Link, cell_rows: int, origins: Array, information: Array) -> None:
    """From the cells of the following frame to those of this one."""
    width = handed.shape[2]
    for y in range(CELL_MARGIN, CELL_MARGIN + cell_rows):
        trace_back(link, y, cell_rows, width, origins)
        for x in range(RIM, width - RIM, 8):
            store(information, (0, y, x), load8(handed, (0, origins[x >> 3, 0], origins[x >> 3, 1])))


@kernel
def smoothing_shares(strip: Strip, trust: Array, variances: Variances) -> None:
    """The share of the hindsight that each band of each cell takes. `variances.prior` is the information.

    `trust` is a factor on that for each band.
    """
    for y in range(HALO // CELL - 1, strip.bottom + 1):
        map_y = inside(strip.first + y, strip.cell_rows)
        for band in range(len(trust)):
            for x in range(RIM, strip.share.shape[2] - RIM, 8):
                own, information = variance_at(variances.own, band, map_y, x), load8(variances.prior, (0, map_y, x))
                known = (to_float(information) + 1) * (1 / INFORMATION)
                weight = minimum(own * known * trust[band], MOST_WEIGHT)
                store(strip.share, (band, y, x), fixed(weight / known))
                if HALO // CELL <= y < strip.bottom:
                    store(variances.posterior, (band, map_y, x), fixed(own * (1 - weight)))
