"""The drivers, strip by strip, against a filter of the whole plane. Guard bytes lie around all that they may write."""

import numpy as np
import pytest

from codecfilt.core.motion_field import SUBPEL, grid_shape
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.workers import Workers
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import LEVEL
from codecfilt.dsp.haar import CELL, Q14_ONE
from codecfilt.dsp.samples import samples_of
from codecfilt.stages.base import Context
from codecfilt.stages.mcwave import driver, shares, strips, tuning
from codecfilt.stages.mcwave.local_noise import Spreader
from tests.dsp.plain_haar import analyse, synthesise
from tests.support import inside, on_canvas

GUARD, GUARD_BYTES = 0xA5, 1024
pytestmark = pytest.mark.parametrize(
    "shape, levels, count", [((1, 1), 3, 1), ((37, 45), 1, 1), ((70, 33), 2, 2), ((131, 97), 3, 5), ((64, 64), 3, 4)]
)


@pytest.fixture(autouse=True)
def guarded(monkeypatch, small_planes_shared):
    """Every aligned array gets guard bytes on both sides, which must be whole after the test."""
    blocks = []

    def zeros(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        memory = np.full(size + 2 * GUARD_BYTES + 64, GUARD, np.uint8)
        start = GUARD_BYTES + -memory.ctypes.data % 64
        memory[start : start + size] = 0
        blocks.extend([memory[:start], memory[start + size :]])
        return memory[start : start + size].view(dtype).reshape(shape)

    monkeypatch.setattr(canvas, "aligned_zeros", zeros)
    monkeypatch.setattr(strips, "_LEAST_ROWS", 16)
    yield
    assert len(blocks) > 10 and all((block == GUARD).all() for block in blocks)


def set_up(shape, levels, count, rule, bands):
    """With rules that ignore the picture, each band's variance alone decides its share."""
    rng, spreader = np.random.default_rng(0), Spreader(shape, (0, 0), levels, levels)
    spreader.spread(NoiseProfile.white([1]).y, np.zeros([-(-side // CELL) for side in shape], np.uint8))
    criteria = shares.Criteria(np.array([rule] * bands, np.float32), np.ones(bands, np.float32))
    parts = strips.Strips(shape, tuning.Work(levels, levels, 0), Context(Workers(count + 1), 8))
    assert len(parts.all) == count
    variances = canvas.aligned_zeros((3 * levels + 1, *np.array(canvas.canvas_shape(*shape)) // CELL), np.int16)
    return rng, spreader, driver.Weighing(levels, criteria, spreader.noise), parts, variances


def test_merging_moves_each_band_toward_the_prediction(shape, levels, count):
    rng, spreader, weighing, parts, prior = set_up(
        shape, levels, count, tuning.Rule(1, 1, 0, 0, 1, 0, 0), 3 * levels + 1
    )
    plane, theirs = rng.integers(70, 180, shape).astype(np.uint8), on_canvas(LEVEL * rng.integers(70, 180, shape))
    prior[:] = by_band = rng.integers(Q14_ONE // 10, Q14_ONE, (len(prior), 1, 1))
    result, posterior = canvas.new_canvas(*shape), canvas.aligned_zeros(prior.shape, np.int16)
    vectors = np.full((*grid_shape(*shape), 2), (2 * SUBPEL, -3 * SUBPEL), np.int16)
    link = shares.Link(vectors, 0, 8, spreader.correlation(NoiseProfile.white([1]).y))
    pictures, maps = driver.Canvases(result[:0], theirs, result), shares.Variances(prior, prior[:0], posterior)
    parts.run(driver.merge, samples_of(plane, 8), pictures, weighing, link, maps)
    residual = on_canvas(LEVEL * plane.astype(int) - inside(np.roll(theirs, (-2, 3), (0, 1)), shape)).astype(float)
    removed = synthesise(analyse(residual, levels) / (1 + by_band / Q14_ONE))
    assert np.abs(inside(result + removed, shape) - LEVEL * plane.astype(int)).max() <= 4
    assert np.array_equal(inside(result, shape)[0], result[canvas.MARGIN - 1, canvas.MARGIN :][: shape[1]])


def test_shrinking_without_signal_leaves_the_low_pass_band(shape, levels, count):
    rng, _, weighing, parts, variances = set_up(shape, levels, count, tuning.Shrink(1, 1, 0, 1), 3 * levels)
    plane, target = rng.integers(0, 256, shape).astype(np.uint8), canvas.aligned_zeros(shape, np.uint8)
    ours = on_canvas(LEVEL * plane.astype(int))
    pictures = driver.Canvases(ours, ours[:0], ours[:0])
    parts.run(driver.shrink, samples_of(plane, 8), samples_of(target, 8), pictures, weighing, variances)
    bands = analyse(ours / LEVEL, levels)
    bands[:-1] = 0
    assert np.abs(target - inside(synthesise(bands), shape)).max() <= 0.7
