import numpy as np
import pytest
from scipy import fft, ndimage

from codecfilt.core.noise_profile import BAND_SHARES, NoiseMap, PlaneNoise
from codecfilt.dsp.canvas import MARGIN, aligned_zeros
from codecfilt.dsp.haar import Q14_ONE
from codecfilt.stages.mcwave import for_encoder, local_noise, shares, tuning, wiener
from codecfilt.stages.mcwave.local_noise import LocalNoise
from tests.support import inside, on_canvas, stress_data

BEST = tuning.EFFORTS["best"]
SHAPE, ROWS = (10, 24, 40), 8  # maps for a picture of 8 x 24 cells
PICTURE = np.s_[:, 8:16, 8:32]


def filled(values, dtype):
    array = aligned_zeros(np.shape(values), dtype)
    array[:] = values
    return array


@pytest.fixture(params=[10, 1], ids=["a map", "a curve"])
def maps(request):
    rng = np.random.default_rng(0)
    energy, scales = filled(rng.exponential(2, SHAPE), np.float32), rng.uniform(0.5, 2, (request.param, 12, SHAPE[2]))
    local = LocalNoise(filled(scales, np.float32), np.arange(24) // 2)
    return energy, local, *(filled(rng.integers(200, Q14_ONE, SHAPE), np.int16) for _ in range(2))


def by_cell(local):
    return np.broadcast_to(local.scales[:, local.rows], SHAPE)


def rows_of(energy, share):
    return [shares.Cells(energy, share, y, y, ROWS) for y in range(8, 16)]


def windowed(energy, sides):
    return np.array(
        [ndimage.correlate(band, np.outer([s, 1, s], [s, 1, s])) for band, s in zip(energy, sides, strict=False)]
    )


@pytest.mark.parametrize("fusing", [False, True])
def test_temporal_shares_are_a_kalman_update(maps, fusing):
    energy, local, prior, own = maps
    rules, per_noise = tuning.temporal_table(BEST.temporal, 3), np.linspace(0.05, 0.3, 10, dtype=np.float32)
    rules[::2, -1] = 0.2  # the curve
    share, posterior = aligned_zeros(SHAPE, np.int16), aligned_zeros(SHAPE, np.int16)
    vectors = np.full((2, 6, 2), (0, 64), np.int16)  # one cell to the right
    correlation = filled(np.random.default_rng(1).uniform(0, 0.95, (12, 40)), np.float32)
    variances = shares.Variances(prior, own if fusing else np.empty((0, 0, 0), np.int16), posterior)
    criteria, link = shares.Criteria(rules, per_noise), shares.Link(vectors, 0, 8, correlation)
    for cells in rows_of(energy, share):
        shares.temporal_shares(cells, criteria, local, link, variances, shares.new_scratch(40, 3))
    rule = tuning.Rule(*rules.T[..., None, None])
    seen = windowed(energy, rules[:, 0]) * per_noise[:, None, None] * by_cell(local)
    ours, theirs = own / Q14_ONE if fusing else 1, np.roll(prior, -1, axis=2) / Q14_ONE
    expected, common = ours + theirs, correlation[local.rows] * ours * theirs
    found = rule.slope * np.maximum(seen - rule.threshold * expected, 0)
    found += rule.joint_slope * np.maximum((seen * rule.weight).sum(axis=0) - rule.joint_threshold * expected, 0)
    theirs = theirs + rule.drift + found + rule.curve * found**2
    weight = (ours - common) / (ours + theirs - 2 * common)
    variance = (1 - weight) ** 2 * ours + weight**2 * theirs + 2 * weight * (1 - weight) * common
    left = np.s_[:, 8:16, 8:28]  # the last run of cells would leave the map, and is held at its edge
    assert np.allclose(share[left] / Q14_ONE, weight[left], atol=2e-4)
    assert np.allclose(posterior[left] / Q14_ONE, variance[left], atol=2e-4)


@pytest.mark.parametrize("restored", [0, 0.05])
def test_spatial_shares_are_wiener_shrinkage(maps, restored):
    energy, local, variances, _ = maps
    rules, per_noise = tuning.spatial_table(BEST.spatial, 3), np.linspace(0.1, 0.5, 9, dtype=np.float32)
    rules[:, -1], share = restored, filled(np.ones(SHAPE), np.int16)
    for cells in rows_of(energy, share):
        shares.spatial_shares(cells, shares.Criteria(rules, per_noise), local, variances)
    rule = tuning.Shrink(*rules.T[..., None, None])
    noise, seen = variances[:9] / Q14_ONE + rule.floor, windowed(energy, rules[:, 0]) * per_noise[:, None, None]
    signal = rule.slope * np.maximum(seen * by_cell(local)[:9] - rule.threshold * noise, 0)
    kept = 1 - share[PICTURE] / Q14_ONE
    assert np.allclose(kept[:9], ((1 + restored) * signal / (noise + signal))[PICTURE], atol=2e-4)


def test_a_map_is_interpolated_over_the_cells():
    rng, bands = np.random.default_rng(0), np.linspace(1, 9, 10)
    noise_map = NoiseMap(rng.uniform(0.5, 2, (10, 2, 6)).astype(np.float32), rng.random((2, 6), np.float32))
    spreader, noise = local_noise.Spreader((32, 96), (0, 0), 1, 2), PlaneNoise(bands, np.ones(8), noise_map)
    spreader.spread(noise, np.zeros((8, 24), np.uint8))
    low_pass = np.average(noise_map.factors[3:], axis=0, weights=(bands * BAND_SHARES)[3:])
    layers = np.array([*noise_map.factors[:6], low_pass, noise_map.correlation])
    expected = ndimage.zoom(layers, (1, 2, 4), order=1, mode="nearest", grid_mode=True).repeat(2, axis=1)
    rows = spreader.noise.rows[8:16]
    assert np.allclose(1 / spreader.noise.scales[:, rows, 8:32], expected[:7], rtol=1e-5)
    assert np.allclose(spreader.correlation(noise)[rows, 8:32], expected[7], atol=1e-6)


def test_brightness_is_looked_up_under_each_cell():
    luma, table = stress_data("random", (16, 48), 255).astype(np.uint8), np.arange(256, dtype=np.float32)
    out = aligned_zeros(SHAPE[1:], np.float32)
    local_noise.map_brightness(luma, 1, 1, ROWS, table, out)
    assert np.array_equal(out[8:16], np.pad(luma[::2, ::2], ((0, 0), (8, 8)), "edge"))


def test_second_pass_is_overlapped_wiener_filtering(maps):
    _, local, variances, _ = maps
    shape, band_noise = (32, 96), np.linspace(1e6, 4e6, 10, dtype=np.float32)
    samples, pilot = (on_canvas(stress_data("random", shape, seed=seed)) for seed in (0, 1))
    out, scratch = aligned_zeros(samples.shape, np.int16), wiener.new_scratch(samples.shape[1])
    for y in range(MARGIN - 4, MARGIN + 32, 4):
        left = wiener.NoiseLeft(band_noise, local, variances)
        wiener.filter_blocks(samples, pilot, y, int(np.clip((y + 4) // 4, 8, 15)), left, 0.03, scratch)
        for done in range(y, y + 4):
            wiener.take_row(done, scratch, out[done])
    sums, weights = np.zeros(samples.shape), np.zeros(samples.shape)
    for y in range(MARGIN - 4, MARGIN + 32, 4):
        for x in range(MARGIN - 4 - y % 8 // 2, MARGIN + 96, 4):
            block, cell = np.s_[y : y + 8, x : x + 8], (np.clip((y + 4) // 4, 8, 15), (x + 4) // 4)
            noise = (band_noise * (variances[:, *cell] + 1) / Q14_ONE / by_cell(local)[:, *cell])[wiener.BAND_OF.T]
            power = fft.dctn(pilot[block].astype(float), norm="ortho") ** 2
            gain = power / (power + noise)
            gain[0, 0] = 1
            weight = np.outer(wiener.TAPER, wiener.TAPER) / np.sum(gain**2 * noise)
            gain *= 1.03
            gain[0, 0] = 1
            sums[block] += weight * fft.idctn(gain * fft.dctn(samples[block].astype(float), norm="ortho"), norm="ortho")
            weights[block] += weight
    assert np.abs(inside(out, shape) - np.clip(inside(sums, shape) / inside(weights, shape), 0, 8191)).max() <= 1


def assumed_variances(sigma, error, usual_error=2, strength=1.0):
    """By band and tile, for white noise and one predicted squared error."""
    noise_map = NoiseMap(np.ones((10, 2, 6), np.float32), np.zeros((2, 6), np.float32))
    noise = PlaneNoise(np.full(10, float(sigma**2)), np.ones(8), noise_map)
    predicted = for_encoder.PredictedError(np.full((2, 2, 6), float(error)), np.full((2, 6), strength))
    (found,) = for_encoder.plane_tunings([noise], predicted, usual_error, (1, 1))
    return found and for_encoder.band_variances(found.in_time)


def test_the_assumed_noise_covers_the_real_one_and_follows_the_quantisation_error_up_to_the_usual():
    assert np.allclose(assumed_variances(20, 4), 400, rtol=0.02)  # heavy noise dwarfs the encoder's error
    faint = [assumed_variances(0.6, error) for error in (0, 1, 2, 1000)]
    assert faint[0].min() >= 0.36 and np.allclose(faint[2], 2 * faint[1])
    details, low_pass = faint[3][:6], faint[3][6:]
    assert 1.5 < low_pass.min() <= details.min() and 2 < details.min() <= details.max() <= 4
    assert assumed_variances(0.3, 2, strength=0.0) is None and assumed_variances(3, 2, strength=0.0).min() >= 9
