import numpy as np
import pytest
from scipy import fft, ndimage

from codecfilt.dsp.canvas import MARGIN, aligned_zeros
from codecfilt.dsp.haar import WHOLE
from codecfilt.stages.mcwave import shares, tuning, wiener
from tests.support import inside, on_canvas, stress_data

BEST = tuning.EFFORTS["best"]
SHAPE, FIRST, END, ROWS = (10, 24, 40), 5, 11, 8  # maps for a picture of 8 x 24 cells, and one strip of all of it
PICTURE = np.s_[:, 8:16, 8:32]


def filled(values, dtype):
    array = aligned_zeros(np.shape(values), dtype)
    array[:] = values
    return array


@pytest.fixture
def maps():
    rng = np.random.default_rng(0)
    energy, scale = filled(rng.exponential(2, SHAPE), np.float32), filled(rng.uniform(0.5, 2, SHAPE[1:]), np.float32)
    return energy, scale, *(filled(rng.integers(200, WHOLE, SHAPE), np.int16) for _ in range(2))


def windowed(energy, sides):
    return np.array(
        [ndimage.correlate(band, np.outer([s, 1, s], [s, 1, s])) for band, s in zip(energy, sides, strict=False)]
    )


@pytest.mark.parametrize("fusing", [False, True])
def test_temporal_shares_are_a_kalman_update(maps, fusing):
    energy, scale, prior, own = maps
    rules, per_noise = tuning.temporal_table(BEST.temporal, 3), np.linspace(0.05, 0.3, 10, dtype=np.float32)
    share, posterior = aligned_zeros(SHAPE, np.int16), aligned_zeros(SHAPE, np.int16)
    vectors = np.full((2, 6, 2), (0, 64), np.int16)  # one cell to the right
    shares.temporal_shares(
        np.ascontiguousarray(energy[:, FIRST:]),
        FIRST,
        END,
        ROWS,
        per_noise,
        scale,
        rules,
        vectors,
        8,
        prior,
        own if fusing else np.empty((0, 0, 0), np.int16),
        np.zeros((5, 2), np.int64),
        aligned_zeros((11, 40), np.float32),
        share,
        posterior,
    )
    rule = tuning.Rule(*rules.T[..., None, None])
    seen = windowed(energy, rules[:, 0]) * per_noise[:, None, None] * scale
    ours, theirs = own / WHOLE if fusing else 1, np.roll(prior, -1, axis=2) / WHOLE
    expected = ours + theirs
    theirs = theirs + rule.drift + rule.slope * np.maximum(seen - rule.threshold * expected, 0)
    theirs += rule.joint_slope * np.maximum((seen * rule.weight).sum(axis=0) - rule.joint_threshold * expected, 0)
    left = np.s_[:, 8:16, 8:28]  # the last run of cells would leave the map, and is held at its edge
    assert np.allclose(np.roll(share, FIRST, 1)[left] / WHOLE, (ours / (ours + theirs))[left], atol=2e-4)
    assert np.allclose(posterior[left] / WHOLE, (ours * theirs / (ours + theirs))[left], atol=2e-4)


def test_spatial_shares_are_wiener_shrinkage(maps):
    energy, scale, variances, _ = maps
    rules, per_noise = tuning.spatial_table(BEST.spatial, 3), np.linspace(0.1, 0.5, 9, dtype=np.float32)
    share = filled(np.ones(SHAPE), np.int16)
    shares.spatial_shares(
        np.ascontiguousarray(energy[:, FIRST:]), FIRST, END, ROWS, per_noise, scale, rules, variances, share
    )
    rule = tuning.Shrink(*rules.T[..., None, None])
    noise = variances[:9] / WHOLE + rule.floor
    signal = rule.slope * np.maximum(
        windowed(energy, rules[:, 0]) * per_noise[:, None, None] * scale - rule.threshold * noise, 0
    )
    ours = np.roll(share, FIRST, 1)[PICTURE] / WHOLE
    assert np.allclose(ours[:9], (noise / (noise + signal))[PICTURE], atol=2e-4) and not ours[9].any()


def test_brightness_is_looked_up_under_each_cell():
    luma, table = stress_data("random", (16, 48), 255).astype(np.uint8), np.arange(256, dtype=np.float32)
    out = aligned_zeros(SHAPE[1:], np.float32)
    shares.map_brightness(luma, 1, 1, ROWS, table, out)
    assert np.array_equal(out[8:16], np.pad(luma[::2, ::2], ((0, 0), (8, 8)), "edge"))


def test_second_pass_is_overlapped_wiener_filtering(maps):
    _, scale, variances, _ = maps
    shape, band_noise = (32, 96), np.linspace(1e6, 4e6, 10, dtype=np.float32)
    samples, pilot = (on_canvas(stress_data("random", shape, seed=seed)) for seed in (0, 1))
    out = aligned_zeros(samples.shape, np.int16)
    wiener.filter_rows(
        samples, pilot, variances, scale, ROWS, band_noise, wiener.new_scratch(samples.shape[1]), out, 0, 32
    )
    sums, weights = np.zeros(samples.shape), np.zeros(samples.shape)
    for y in range(MARGIN - 4, MARGIN + 32, 4):
        for x in range(MARGIN - 4 - y % 8 // 2, MARGIN + 96, 4):
            block, cell = np.s_[y : y + 8, x : x + 8], (np.clip((y + 4) // 4, 8, 15), (x + 4) // 4)
            noise = (band_noise * (variances[:, *cell] + 1) / WHOLE / scale[cell])[wiener.BAND_OF.T]
            power = fft.dctn(pilot[block].astype(float), norm="ortho") ** 2
            gain = power / (power + noise)
            gain[0, 0] = 1
            weight = wiener.WINDOW / np.sum(gain**2 * noise)
            sums[block] += weight * fft.idctn(gain * fft.dctn(samples[block].astype(float), norm="ortho"), norm="ortho")
            weights[block] += weight
    assert (
        np.abs(out[:32, MARGIN : MARGIN + 96] - np.clip(inside(sums, shape) / inside(weights, shape), 0, 8191)).max()
        <= 1
    )
