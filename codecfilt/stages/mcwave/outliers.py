"""Puts back small things that the filter has erased although they stand far out of the noise, such as snowflakes.

The filter judges cells of 4 x 4 pixels together with those around them, which dilutes the energy of a spot. When it is
tuned for an encoder, it also averages well beyond the noise. So what it removed is looked at again, pixel by pixel.
"""

from typing import NamedTuple

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame_tuning import PlaneTuning
from codecfilt.core.noise_profile import BAND_SHARES
from codecfilt.dsp import canvas, samples
from codecfilt.dsp.canvas import LEVEL, MARGIN
from codecfilt.dsp.samples import Samples
from codecfilt.kernels.jit import kernel, step
from codecfilt.kernels.simd import Vec, load16, maximum, minimum, ring_row, store, to_float, to_int16
from codecfilt.stages.mcwave.for_encoder import band_variances, ramp

# What was removed is blurred by a 3 x 3 binomial filter, which suits a spot two pixels wide. It starts to come back at
# the first of these multiples of the noise's sigma after that blur, and comes back in full from the second on. Lower
# ones keep more snow, and cost about a point of the saving for each half sigma.
LEAST_SIGMAS, FULL_SIGMAS = 2.6, 4.1
# The share of each wavelet band's variance that the blur lets through.
_BLUR_GAINS = np.array([0.1, 0.1, 0.01, 0.62, 0.62, 0.42, 0.9, 0.9, 0.85, 0.97])
_ROUNDING_VARIANCE = 0.012  # that of rounding to 8 bits, after the blur
# The ramp of a tuning's weight over which this step sets in. Below it, the noise dwarfs the encoder's error, the filter
# is as good as untuned, and peaks of the noise that came back would show.
_WEIGHTS = (0.05, 0.3)


class Scratch(NamedTuple):
    #: Rings of rows: the filtered picture, what was removed from it, and that blurred across.
    filtered: Array
    removed: Array
    blurred: Array
    #: For each pixel of a row, 1 / sigma in canvas units.
    scales: Array


def new_scratch(height: int, width: int) -> Scratch:
    padded = canvas.canvas_shape(height, width)[1]
    filtered, removed, blurred = (canvas.aligned_zeros((4, padded), np.int16) for _ in range(3))
    return Scratch(filtered, removed, blurred, canvas.aligned_zeros((padded,), np.float32))


def noise_sigmas(tuning: PlaneTuning) -> Array:
    """Return for each tile the sigma, after the blur and in 8-bit levels, of the noise that the filter assumed."""
    variances = np.einsum("b,byx->yx", BAND_SHARES * _BLUR_GAINS, band_variances(tuning.in_time))
    return np.sqrt(variances + _ROUNDING_VARIANCE).astype(np.float32)  # type: ignore[no-any-return]


def restore(source: Samples, result: Samples, tuning: PlaneTuning, scratch: Scratch) -> None:
    if share := float(ramp(tuning.weight, _WEIGHTS)):
        _restore(source, result, noise_sigmas(tuning), share, scratch)


@step
def _take_row(y: int, source: Samples, result: Samples, scratch: Scratch) -> None:
    filtered, removed, blurred = (
        ring_row(scratch.filtered, y),
        ring_row(scratch.removed, y),
        ring_row(scratch.blurred, y),
    )
    samples.read_row(source, y, removed)
    samples.read_row(result, y, filtered)
    for x in range(MARGIN, MARGIN + source.width, 16):
        store(removed, (x,), load16(removed, (x,)) - load16(filtered, (x,)))
    removed[MARGIN - 1], removed[MARGIN + source.width] = removed[MARGIN], removed[MARGIN + source.width - 1]
    for x in range(MARGIN, MARGIN + source.width, 16):
        store(blurred, (x,), load16(removed, (x - 1,)) + (load16(removed, (x,)) << 1) + load16(removed, (x + 1,)))


@step
def _spread_scales(sigmas: Array, width: int, scales: Array) -> None:
    for tile in range(sigmas.size):
        left, right = tile * width // sigmas.size, (tile + 1) * width // sigmas.size
        scales[MARGIN + left : MARGIN + right] = 1 / (sigmas[tile] * LEVEL)


@step
def _gate(above: Vec, middle: Vec, below: Vec, scale: Vec) -> Vec:
    """Return the share of each pixel's change that is undone, from 0 to 1."""
    blurred = to_float(((above >> 1) + (below >> 1) >> 1) + (middle >> 1)) * scale * 0.25
    excess = maximum(blurred, 0 - blurred) - LEAST_SIGMAS
    return minimum(maximum(excess * (1 / (FULL_SIGMAS - LEAST_SIGMAS)), 0), 1)


@kernel
def _restore(source: Samples, result: Samples, sigmas: Array, share: float, scratch: Scratch) -> None:
    height, tile_row = source.height, -1
    _take_row(0, source, result, scratch)
    for y in range(height):
        if y + 1 < height:
            _take_row(y + 1, source, result, scratch)
        if y * len(sigmas) // height != tile_row:
            tile_row = y * len(sigmas) // height
            _spread_scales(sigmas[tile_row], source.width, scratch.scales)
        above, below = ring_row(scratch.blurred, max(y - 1, 0)), ring_row(scratch.blurred, min(y + 1, height - 1))
        middle, removed, row = ring_row(scratch.blurred, y), ring_row(scratch.removed, y), ring_row(scratch.filtered, y)
        for x in range(MARGIN, MARGIN + source.width, 16):
            gate = _gate(load16(above, (x,)), load16(middle, (x,)), load16(below, (x,)), load16(scratch.scales, (x,)))
            store(row, (x,), load16(row, (x,)) + to_int16(gate * share * to_float(load16(removed, (x,)))))
        samples.write_row(row, y, source, result)
