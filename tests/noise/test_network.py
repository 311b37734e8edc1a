"""The learned estimator's kernels against plain NumPy."""

from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from scipy import ndimage

from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import MotionField
from codecfilt.core.noise_profile import BAND_SHARES
from codecfilt.motion.compensate import interpolation_weights
from codecfilt.noise import colour, features, learned, network
from tests.support import STRESS, noisy, pan, stress_data


def layer(weights, *parts):
    return np.concatenate(parts, axis=-1) @ weights[:-1].astype(float) + weights[-1]


def rectified(weights, *parts):
    return np.maximum(layer(weights, *parts), 0)


def attention(weights, values):
    return np.clip(1 + layer(weights, values) / 4, 0, 4) ** 4 + network.LEAST_ATTENTION


def mean_within(values, weights, radius):
    above, below = (
        ndimage.uniform_filter(v, (2 * radius + 1,) * 2 + (1,), mode="constant") for v in (values * weights, weights)
    )
    return above / below


def plain_network(w, frames, own):
    described = rectified(w.second, rectified(w.first, frames))
    near = described[max(own - 2, 0) : own + 3].mean(axis=0)
    tiles = rectified(
        w.over_time, described[own], near, np.average(described, 0, attention(w.frame_attention, described))
    )
    weights = attention(w.tile_attention, tiles)
    tiles = rectified(w.over_space, tiles, *(mean_within(tiles, weights, radius) for radius in (1, 3, 99)))
    tiles = rectified(w.over_picture, tiles, mean_within(tiles, attention(w.picture_attention, tiles), 99))
    return layer(w.last, tiles)


@pytest.mark.parametrize("size, count, own", [((16, 16), 1, 0), ((48, 112), 11, 8), ((150, 130), 5, 1)])
def test_inference(size, count, own):
    meter, weights = features.FeatureMeter(), network.shipped_weights()
    frames = np.array([meter.measure([Frame((plane,))])[0] for plane in noisy(pan(count, size), 5)])
    net = network.Network(frames.shape[1:3], weights)
    assert np.allclose(
        net.estimate([net.describe(each) for each in frames], own), plain_network(weights, frames, own), atol=2e-3
    )


def test_the_weights_are_small_plain_arrays():
    stored = resources.files("codecfilt.noise") / "weights.npz"
    with stored.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    assert len(set(arrays.pop("inputs"))) == len(arrays["first"]) - 1
    assert all(array.dtype == np.float32 for array in arrays.values())
    assert len(stored.read_bytes()) < 200_000


def band_energies(patch):
    """Of the middle 16 x 16 samples of 24 x 24, in the orthonormal undecimated Haar transform."""
    energies = []
    for step in (1, 2, 4):
        a, b, c, d = (np.roll(patch, (step // 2 - y, step // 2 - x), (0, 1)) for y in (0, step) for x in (0, step))
        energies += [np.mean(band[4:20, 4:20] ** 2) / 4 for band in (a - b + c - d, a + b - c - d, a - b - c + d)]
        patch = (a + b + c + d) / 2
    return np.array([*energies, np.mean(patch[4:20, 4:20] ** 2)])


def twin(plane, vector):
    for axis, sixteenths in enumerate(vector):
        taps = interpolation_weights()[sixteenths % 16]
        plane = sum(tap * np.roll(plane, 2 - index - sixteenths // 16, axis) for index, tap in enumerate(taps))
    return plane


@pytest.mark.parametrize("depth", [8, 10, 16])
@pytest.mark.parametrize("vector", [(0, 0), (-21, 40)])
def test_features_are_band_energies_along_the_motion(depth, vector):
    planes = noisy(pan(3, (80, 80)), 6, depth=depth)
    field = MotionField(*[np.full((5, 5, 2), vector, np.int16)] * 2)
    frames = [Frame((plane,), depth, motion=field) for plane in planes]
    found = np.exp(features.FeatureMeter().measure(frames)[0][2, 2])
    now, last, before = (
        twin(f.levels(0).astype(float), np.multiply(vector, n))[28:52, 28:52] for n, f in enumerate(frames)
    )
    content = (now + last) / 2 - now[4:20, 4:20].mean()
    expected = [*band_energies(now - last) / 2, *band_energies(now - before) / 2, *band_energies(content) * 2]
    assert found[:30] == pytest.approx(expected, rel=0.03, abs=0.1)
    assert features.luma_of(np.log(found), chroma=False) == pytest.approx(now[4:20, 4:20].mean(), abs=0.1)


def test_the_profile_sums_the_map_up_without_its_silent_tiles():
    rng = np.random.default_rng(0)
    outputs, brightness = (
        rng.uniform(1, 2, (4, 6, 16)).astype(np.float32),
        rng.uniform(0, 255, (4, 6)).astype(np.float32),
    )
    outputs[0, :, :10], outputs[..., network.CORRELATION] = -1.8, rng.uniform(-0.5, 1.5, (4, 6))
    noise = learned.plane_noise(outputs, brightness, weights := rng.random((4, 6), np.float32))
    variances = np.exp(outputs[..., :10]) - network.VARIANCE_FLOOR
    told = learned.CAUTION * np.exp(outputs[..., :10] + outputs[..., 10 + np.arange(10) // 3])
    assert np.allclose(noise.measured, variances @ BAND_SHARES, rtol=1e-4)
    assert np.allclose(noise.bands, np.average(variances[1:], (0, 1), weights[1:]), rtol=1e-4)
    assert np.allclose(noise.map.factors.transpose(1, 2, 0) * noise.bands, told, rtol=1e-4)
    assert np.allclose(
        noise.map.correlation,
        learned._CORRELATION_KEPT * np.clip(outputs[..., network.CORRELATION], 0, learned.MOST_CORRELATION),
    )


@pytest.mark.parametrize("kind", STRESS)
@pytest.mark.parametrize("depth", [8, 16])
def test_decorrelation_and_its_way_back(kind, depth):
    kind_of = np.uint8 if depth == 8 else np.uint16
    one, other = (
        Frame(tuple(stress_data(kind, (3, 5, 7), 2**depth - 1, seed).astype(kind_of)), depth, rgb=True)
        for seed in (0, 1)
    )
    before, after = colour.decorrelated(one), colour.decorrelated(other)
    g, b, r = (plane * 2.0 ** (16 - depth) for plane in one.planes)
    assert np.allclose(
        before.planes, [(g + b + r) / 3, 32768 + (r - b) / 2, 32768 + (2 * g - b - r) / 4], rtol=0, atol=1
    )
    assert np.array_equal(colour.recombined(one, before.planes, before.planes, depth), one.planes)
    assert np.allclose(
        colour.recombined(one, before.planes, after.planes, depth), other.planes, rtol=0, atol=3 * (depth > 8)
    )
    assert colour.decorrelated(replace(one, rgb=False)).planes is one.planes
