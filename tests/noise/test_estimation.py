import numpy as np
import pytest

import codecfilt
from codecfilt.core.frame import Frame
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise import pca
from codecfilt.noise.learned import MapEstimator
from codecfilt.noise.synthetic import SyntheticNoise
from codecfilt.noise.tracker import track_noise
from tests.support import CLEAN, coloured, ffmpeg, frames_of, noisy, pan, planes, psnr

SIZE = (192, 256)


def tracked(luma):
    return np.array(
        [frame.noise.y.sigma for frame in track_noise(MotionTracker("auto").track(frames_of(luma)), MapEstimator())]
    )


@pytest.mark.parametrize("frames", [1, 8])
@pytest.mark.parametrize(("sigma", "median_first"), [(35, False), (70, False), (70, True)])
def test_noise_stronger_than_any_in_training_is_still_noise(sigma, median_first, frames):
    clean = pan(frames, SIZE)
    clip = codecfilt.denoise(noisy(clean, sigma), filter="adaptive-median" if median_first else "none")
    assert codecfilt.estimate_noise(clip).y.sigma == pytest.approx((clip - clean).std(), rel=0.2)


@pytest.mark.parametrize("estimator", ["profile", "pca", "median"])
@pytest.mark.parametrize("depth", [8, 10])
def test_white_noise_is_measured_per_plane_in_8_bit_levels(estimator, depth):
    clip = tuple(
        noisy(plane, sigma, depth=depth) for plane, sigma in zip(coloured(pan(8, SIZE)), (10, 5, 15), strict=True)
    )
    profile = codecfilt.estimate_noise(clip, estimator=estimator, bit_depth=depth)
    assert [plane.sigma for plane in profile.planes] == pytest.approx(
        [10, 5, 15], rel=0.1 if estimator == "median" else 0.05
    )


def test_coarse_noise_shows_in_the_coarse_bands():
    clip = np.array(
        [
            SyntheticNoise(coarse=6).added_to(frame, 0, i).planes[0]
            for i, frame in enumerate(frames_of(noisy(pan(8, SIZE), 0)))
        ]
    )
    profile = codecfilt.estimate_noise(clip)
    fine, medium, coarse = profile.y.sigma_by_scale()
    assert profile.y.sigma == pytest.approx(6, rel=0.08) and coarse > medium > 2 * fine
    assert codecfilt.estimate_noise(clip, estimator="median").y.sigma < 3


def test_noise_that_grows_with_brightness():
    ramp = np.broadcast_to(np.linspace(30, 220, 512), (8, 128, 512))
    noise = codecfilt.estimate_noise(noisy(ramp, np.sqrt(0.5 * ramp))).y
    assert (noise.sigma * np.sqrt(noise.curve))[1:7] == pytest.approx(np.sqrt(0.5 * np.arange(48, 240, 32)), rel=0.15)


def test_one_frame_falls_back_to_a_spatial_estimate():
    assert codecfilt.estimate_noise(noisy(pan(1, SIZE), 10)).y.sigma == pytest.approx(10, rel=0.1)


def letterbox(clip):
    clip[:, :56] = clip[:, -56:] = 16


def burnt_in_text(clip):
    clip[:, 20:60, 20:200] = np.random.default_rng(0).integers(0, 2, (20, 90)).repeat(2, 0).repeat(2, 1) * 219 + 16


def clipped(clip):
    clip[:, 20:110, 20:150] = 255


def duplicates(clip):
    clip[1::2] = clip[::2]


def skipped(clip):
    clip[8:] = clip[:7:-1].copy()


def flash(clip):
    clip[7] = np.minimum(clip[7].astype(int) + 50, 255)


def fade(clip):
    clip[:] = noisy(pan(16, SIZE) * np.linspace(1, 0.6, 16)[:, None, None], 8)


@pytest.mark.parametrize("spoil", [letterbox, burnt_in_text, clipped, duplicates, skipped, flash, fade])
def test_the_estimate_is_right_and_steady_from_the_first_frame(spoil):
    clip = noisy(pan(16, SIZE), 8)
    spoil(clip)
    partly_noiseless = spoil in (letterbox, burnt_in_text)  # tiles across the border count with what they have
    assert tracked(clip) == pytest.approx(np.full(16, 8), rel=0.12 if partly_noiseless else 0.08)


@pytest.mark.parametrize("middle, lag, loss", [("ascent", 0, 0.5), ("camera", 2, 2)], ids=["at a cut", "in a scene"])
def test_a_jump_in_the_noise_is_followed(middle, lag, loss):
    clean = [pan(14, SIZE, name=name, step=(0, 0)) for name in ("camera", middle, "camera")]
    parts = [noisy(part, sigma, seed) for seed, (part, sigma) in enumerate(zip(clean, (2, 15, 2), strict=True))]
    settled = tracked(np.concatenate(parts)).reshape(3, 14)[:, lag:]
    assert settled / [[2], [15], [2]] == pytest.approx(1, abs=0.11)
    together, alone = (
        codecfilt.denoise(np.concatenate(parts)),
        np.concatenate([codecfilt.denoise(part) for part in parts]),
    )
    assert psnr(together, np.concatenate(clean)) > psnr(alone, np.concatenate(clean)) - loss


@pytest.mark.parametrize(
    "source", ["testsrc2=s=320x240", "testsrc=s=320x240,scroll=h=0.004", "life=s=80x60,scale=320:240:flags=neighbor"]
)
def test_animation_is_left_alone(source):
    ffmpeg(f"-f lavfi -i {source} -frames:v 15 -pix_fmt yuv420p in.y4m")
    codecfilt.transcode("in.y4m", "out.y4m")
    assert psnr(planes("out.y4m")[0], planes("in.y4m")[0]) >= 50


def test_clean_footage_is_not_harmed():
    clean = planes(CLEAN)[0]
    assert psnr(codecfilt.denoise(clean), clean) > 48


def test_pca_threshold_passes_the_share_of_pure_noise_that_it_was_derived_for():
    patches = np.random.default_rng(0).standard_normal((20000, 25))
    grids = patches.reshape(-1, 5, 5)
    texture = sum((np.diff(grids, axis=axis) ** 2).sum(axis=(1, 2)) for axis in (1, 2))
    assert 0.96 < np.mean(texture <= pca.WEAK_TEXTURE) < 0.995
    assert pca.smallest_eigenvalue(3 * patches[:2000]) == pytest.approx(9, rel=0.06)


def test_pca_corrects_for_noise_clipped_at_black():
    dark = noisy(np.full((6, *SIZE), 8.0), 15)
    assert dark.std() < 12 and codecfilt.estimate_noise(dark, estimator="pca").y.sigma == pytest.approx(15, rel=0.08)


def test_synthetic_noise_is_seeded_and_mixes():
    frame, noise = Frame((np.full((200, 200), 100, np.uint8),)), SyntheticNoise.parse("white:3+shot:0.16,impulse:0.1")
    first, again, other = (noise.added_to(frame, seed, 7).planes[0] for seed in (1, 1, 2))
    impulses = (first == 0) | (first == 255)
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert impulses.mean() == pytest.approx(0.1, abs=0.01) and first[~impulses].std() == pytest.approx(5, rel=0.03)
