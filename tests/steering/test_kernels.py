"""The lookahead's kernels and the offsets', each against a plain NumPy reading."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codecfilt.core.frame import Frame
from codecfilt.motion.tracker import MotionTracker
from codecfilt.steering import costs, offsets, residuals
from codecfilt.steering.residuals import b_row, p_row
from tests.support import noisy, pan


def frames_at(luma, depth=8):
    return [
        Frame((np.ascontiguousarray(plane.astype(np.uint16) << depth - 8 if depth > 8 else plane),), depth)
        for plane in luma
    ]


def energies_of(frames):
    meter = residuals.ResidualMeter(*frames[0].planes[0].shape)
    return [meter.measure(frame) for frame in MotionTracker("search", 1).track(frames)]


def plain_bands(block):
    full, halved, quartered = ((block.reshape(16 // n, n, -1, n).mean(axis=(1, 3)) ** 2).mean() for n in (1, 2, 4))
    return [full - halved, halved - quartered, quartered]


def sampled(picture):
    return [picture[y : y + 16, x : x + 16] for y, x in residuals.sample_places(*picture.shape)]


@pytest.mark.parametrize("depth", [8, 10, 16])
def test_the_energies_of_a_still_scene_are_those_of_its_plain_differences(depth):
    texture = np.random.default_rng(0).integers(40, 200, (96, 128))
    luma = noisy(np.array([texture] * 6, float), 2)
    found, values = energies_of(frames_at(luma, depth))[-1], luma.astype(float)
    expected = {
        residuals.OWN: [block - block.mean() for block in sampled(values[5])],
        p_row(1): sampled(values[5] - values[4]),
        p_row(5): sampled(values[5] - values[0]),
        b_row(1, 1): sampled(values[4] - (values[3] + values[5]) / 2),
        b_row(2, 1): sampled(values[4] - (values[2] + 2 * values[5]) / 3),
    }
    for row, blocks in expected.items():
        np.testing.assert_allclose(found[row].T, list(map(plain_bands, blocks)), rtol=0.03, atol=0.05)


def test_rows_without_a_reference_are_zero():
    found = energies_of(frames_at(noisy(pan(3), 2)))[2]
    assert not found[[p_row(3), b_row(2, 1), b_row(1, 2)]].any()


@pytest.mark.parametrize("step", [(0.25, 0.5), (1.5, -2.75)])
def test_a_pan_is_followed_over_eight_frames_to_a_fraction_of_a_pixel(step):
    luma = noisy(pan(9, (192, 256), step), 0)
    found, unaligned = energies_of(frames_at(luma))[-1], np.mean((luma[8] - luma[7].astype(float)) ** 2)
    assert np.median(found[p_row(7)].sum(axis=0)) < 0.03 * unaligned
    assert np.median(found[b_row(3, 2)].sum(axis=0)) < 0.03 * unaligned


@pytest.mark.parametrize("shape", [(64, 64), (65, 67), (64, 900), (2160, 3840)])
def test_the_samples_and_their_taps_lie_inside_the_picture(shape):
    places = residuals.sample_places(*shape)
    assert places.min() >= 3
    assert (places + (19, 29) <= shape).all()
    assert len(places) < 160


@pytest.mark.parametrize("depth", [8, 10])
def test_the_statistics_of_blocks(depth):
    luma = np.random.default_rng(1).integers(0, 256, (3, 70, 85), np.uint8)
    found, (before, now, after) = offsets.block_statistics(*frames_at(luma, depth)), luma[:, :64, :80].astype(float)
    change = now - (before + after) / 2
    quads = change.reshape(32, 2, 40, 2).mean(axis=(1, 3)) ** 2
    np.testing.assert_allclose(found.variance, now.reshape(4, 16, 5, 16).var(axis=(1, 3)), rtol=1e-4)
    np.testing.assert_allclose(found.change, (change**2).reshape(4, 16, 5, 16).mean(axis=(1, 3)), rtol=1e-4)
    np.testing.assert_allclose(found.peak, quads.reshape(4, 8, 5, 8).max(axis=(1, 3)), rtol=1e-4)


def test_tiles_cover_the_picture_and_only_plain_ones_without_spots_are_coarser():
    blocks = offsets.BlockStatistics(*np.ones((3, 10, 10), np.float32))
    blocks.variance[:3], blocks.change[:3], blocks.peak[9, 9] = 900, 50, 200
    tiles = offsets.tile_offsets(blocks, usual_error=4)
    assert ((tiles[:, 1] - tiles[:, 0]) * (tiles[:, 3] - tiles[:, 2])).sum() == 160 * 160
    assert tiles[:, 4].tolist() == [offsets.FINEST] * 30 + [offsets.COARSEST] * 69 + [offsets.FINEST]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.lists(st.integers(-9, 9), min_size=3, max_size=3), min_size=1, max_size=7))
def test_no_path_is_cheaper_than_the_one_that_is_found(table):
    def cost(path):
        return sum(table[end - 1][length - 1] for end, length in zip(itertools.accumulate(path), path, strict=True))

    paths = [p for n in range(1, 8) for p in itertools.product((1, 2, 3), repeat=n) if sum(p) == len(table)]
    assert cost(costs.cheapest_path(table)) == min(map(cost, paths))


def test_the_weights_were_trained_on_these_inputs():
    assert costs.shipped_weights()["inputs"].tolist() == costs.INPUTS
