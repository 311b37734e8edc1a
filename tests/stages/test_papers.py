"""Each published method's core against a direct reading of its equations."""

import numpy as np
import pytest
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from codecfilt import denoise
from codecfilt.core.workers import Workers
from codecfilt.stages.base import Context
from codecfilt.stages.published import (
    adaptive_median,
    dwt_dct,
    fuzzy_shrink,
    low_rank,
    mc_recursive,
    multires_bilateral,
    patch_svd,
)
from tests.support import noisy, pan, psnr


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def around(plane, radius, mode):
    return sliding_window_view(np.pad(plane, radius, mode), (2 * radius + 1,) * 2)


def test_mc_recursive_as_printed_but_normalised():
    clip = noisy(pan(4, (32, 48), (0, 0)), 3)
    clip[2, :16, :16] = noisy(clip[2, :16, :16], 25)
    expected = [clip[0].astype(float)]
    for before, now in zip(clip, clip[1:].astype(float), strict=False):
        change = np.abs(now - before).reshape(2, 16, 3, 16).mean(axis=(1, 3))
        weight = np.where(change < 0.45 * change.mean(), 0.45, 0.85).repeat(16, 0).repeat(16, 1)
        error = np.abs(now - expected[-1]) / 255
        ours, theirs = weight * (1 + error), (1 - weight) * (1 - error)
        expected.append((ours * now + theirs * expected[-1]) / (ours + theirs))
    assert (
        np.abs(denoise(clip, filter="mc-recursive=floor=false:spare=false", motion="zero", sigma=3) - expected).max()
        <= 0.55
    )


def test_the_noise_floor_lets_still_blocks_be_found():
    changes = mc_recursive.block_differences(*noisy(np.full((2, 70, 90), 100.0), 15).astype(np.float32))
    changes[0] += 10
    assert mc_recursive.moving_blocks(changes, 0.45, 0).all()
    assert mc_recursive.moving_blocks(changes, 0.45, 1.3 * 15).sum(axis=1).tolist() == [6, 0, 0, 0, 0]


def test_fuzzy_shrink():
    band = 9 * normal(24, 40)
    local = fuzzy_shrink.local_sigmas(band)
    assert local[1, 2] == pytest.approx(np.median(np.abs(band[8:24, 16:32])) / 0.6745)
    sigma = 0.7 * local[np.clip((np.arange(24) - 4) // 8, 0, 1)][:, np.clip((np.arange(40) - 4) // 8, 0, 3)]
    neighbours = (around(np.abs(band), 2, "edge").sum(axis=(2, 3)) - np.abs(band)) / 24
    large, active = (
        np.interp(np.abs(band) / sigma, fuzzy_shrink.OWN_RAMP, (0, 1)),
        np.interp(neighbours / sigma, fuzzy_shrink.NEIGHBOUR_RAMP, (0, 1)),
    )
    factor = large * active + active - large * active * active
    assert np.allclose(fuzzy_shrink.shrink_level([band], [0.7], local, 0)[0], band * factor, atol=1e-3)


@pytest.mark.parametrize("shrink", ["soft", "neigh", "level"])
def test_dwt_dct(shrink):
    clip = noisy(pan(4, (64, 80)))
    universal = np.sqrt(2 * 10**2 * np.log(64 * 80))
    slices = []
    for plane in fft.dct(clip.astype(float), axis=0, norm="ortho"):
        low, *levels = pywt.wavedec2(plane, "db4", level=2)
        shrunk = []
        for depth, bands in enumerate(levels):
            shrunk.append([])
            for side, band in enumerate(bands):
                count, energy = 25, around(band**2, 2, "symmetric").sum(axis=(2, 3))
                if shrink == "level" and depth:
                    parents = levels[0][side].repeat(2, 0).repeat(2, 1)[dwt_dct.PARENT_SHIFT :, dwt_dct.PARENT_SHIFT :]
                    count, energy = 26, energy + parents[: band.shape[0], : band.shape[1]] ** 2
                factor = np.maximum(1 - count * (0.25 * universal) ** 2 / energy, 0)
                shrunk[-1].append(pywt.threshold(band, universal, "soft") if shrink == "soft" else band * factor)
        slices.append(pywt.waverec2([low, *map(tuple, shrunk)], "db4"))
    expected = fft.idct(np.array(slices), axis=0, norm="ortho")
    assert np.abs(denoise(clip, filter=f"dwt-dct=shrink={shrink}:levels=2", sigma=10) - expected).max() <= 0.51


def test_a_parent_lies_over_its_children():
    step = (np.arange(256) >= 131) * 100.0
    _, parent, child = (band**2 for band in pywt.wavedec(step, "db4", level=2))
    centre = lambda energy: np.average(np.arange(len(energy)), weights=energy)  # noqa: E731
    assert abs((centre(child) + dwt_dct.PARENT_SHIFT - 0.5) / 2 - centre(parent)) < 0.75


def test_selective_recursive():
    clip = noisy(pan(4, step=(0, 0)), 15)
    expected = [clip[0].astype(float)]
    for now in clip[1:]:
        expected.append(np.where(np.abs(now - expected[-1]) < 24.001, 0.85 * now + 0.15 * expected[-1], now))
    assert np.abs(denoise(clip, filter="selective-recursive=threshold=24.001", sigma=15) - expected).max() <= 0.51


def test_bilateral_and_bayes_shrink():
    plane = 100 + 10 * normal(12, 17)
    near, offsets = around(plane, 5, "symmetric"), np.arange(-5, 6)
    weights = np.exp(
        -(offsets[:, None] ** 2 + offsets**2) / (2 * 1.8**2) - (near - plane[..., None, None]) ** 2 / (2 * 8**2)
    )
    assert np.allclose(
        multires_bilateral.bilateral(plane, 1.8, 8)[0],
        (weights * near).sum(axis=(2, 3)) / weights.sum(axis=(2, 3)),
        atol=0.02,
    )
    band = plane - 100
    assert np.allclose(
        multires_bilateral.bayes_shrink(band, 6),
        pywt.threshold(band, 36 / np.sqrt(np.mean(band**2) - 36), "soft"),
        atol=1e-4,
    )


def test_adaptive_median():
    rng = np.random.default_rng(0)
    plane = np.where(
        rng.random((70, 21)) < 0.5, rng.integers(0, 2, (70, 21)) * 255, rng.integers(90, 110, (70, 21))
    ).astype(np.float32)
    expected = plane.copy()
    for place in np.ndindex(plane.shape):
        for radius in (1, 2, 3):
            window = around(plane, radius, "reflect")[place]
            if window.min() < np.median(window) < window.max():
                break
        if not window.min() < plane[place] < window.max():
            expected[place] = np.median(window)
    result, impulses = adaptive_median.remove_impulses(plane, 7, 0, Context(Workers(2), 8))
    assert np.array_equal(result, expected) and np.array_equal(impulses, expected != plane)


def test_matrix_completion():
    truth = 30 * normal(50, 2) @ normal(2, 64, seed=1)
    known, reliable = truth + 5 * normal(50, 64, seed=2), (normal(50, 64, seed=3) > -0.6).astype(np.float32)
    weight, expected = (50**0.5 + 8) * reliable.mean() ** 0.5 * 5, np.zeros((50, 64))
    for _ in range(200):
        u, s, vt = np.linalg.svd(expected - 1.5 * reliable * (expected - known), full_matrices=False)
        expected = u * np.maximum(s - 1.5 * weight, 0) @ vt
    result, rank = low_rank.complete(known, reliable, 5.0, 1.5, 30)
    assert np.sqrt(np.mean((result - expected) ** 2)) < 0.3 and rank == 2


def test_the_reliable_set():
    group, sound = 100 + 30 * normal(50, 64), (normal(50, 64, seed=1) > -1).astype(np.float32)
    reliable, centre, sigma = low_rank.reliable_set(group, sound, group, 50.0)
    chosen = np.ma.array(group, mask=(np.abs(group - group.mean(axis=0)) > 50) | (sound == 0))
    assert np.array_equal(reliable == 0, chosen.mask) and np.allclose(centre, chosen.mean(axis=0))
    assert sigma == pytest.approx(np.sqrt(chosen.var(axis=0).mean()), rel=1e-4)


@pytest.mark.parametrize("signal", [0, 1.5, 20])
def test_patch_svd_filters(signal):
    patches = signal * normal(128, 3) @ normal(3, 64, seed=1) + 5 * normal(128, 64, seed=2)
    _, s, vt = np.linalg.svd(patches.astype(float) / 128**0.5, full_matrices=False)
    assert np.allclose(patch_svd.threshold_filter(patches, 5.0, 1.8), vt.T * (s > 1.8 * 5) @ vt, atol=2e-3)
    assert np.allclose(patch_svd.wiener_filter(patches, 5.0), vt.T * (s**2 / (s**2 + 25)) @ vt, atol=2e-3)


def test_extended_patch_search():
    stack, frames = normal(4, 20, 22), np.array([2, 0, 3])
    windows = sliding_window_view(stack[frames], (8, 8), axis=(1, 2))
    distances = ((windows - windows[:, 1:2, 9:10]) ** 2).sum(axis=(0, 3, 4))[:5, 6:13]
    nearest = np.column_stack(np.unravel_index(np.argsort(distances, axis=None)[:6], distances.shape)) + (0, 6)
    assert np.array_equal(patch_svd.similar_places(stack, frames, 1, 9, 3, 6), nearest)


def test_salt_and_pepper_with_no_sigma_given():
    clean = pan(10, (64, 96))
    chance = np.random.default_rng(1).random(clean.shape)
    clip = np.where(chance < 0.2, (chance < 0.1) * 255, noisy(clean, 20)).astype(np.uint8)
    median, completed, chained = (
        psnr(denoise(clip, filter=f), clean) for f in ("adaptive-median", "low-rank", "adaptive-median,mcwave")
    )
    assert min(completed, chained) > median + 3
