"""Faults that a viewer sees and a mean PSNR hides."""

import numpy as np
import pytest
from scipy import ndimage

from codecfilt import denoise, measure_savings, transcode
from codecfilt.pipeline import dither
from tests.support import coloured, noisy, pan, planes, psnr, same

TUNED = {"tune_for": "x264:18"}


def saved(luma, scan="p"):
    with open("in.y4m", "wb") as file:
        file.write(f"YUV4MPEG2 W{luma.shape[2]} H{luma.shape[1]} F25:1 I{scan} C420mpeg2\n".encode())
        file.writelines(b"FRAME\n" + frame.tobytes() + b"\x80" * (frame.size // 2) for frame in luma)
    return "in.y4m"


def wall(low=60, high=80, sigma=4):
    return noisy(np.broadcast_to(np.linspace(low, high, 256), (20, 128, 256)), sigma)


def grain_of(luma, scan="p", **options):
    results = []
    for mode in "auto", "none":
        transcode(saved(luma, scan), "out.y4m", overwrite=True, dither=mode, **TUNED | options)
        results.append(planes("out.y4m")[0].astype(int))
    return results[0] - results[1]


def test_a_dark_gradient_gets_a_grain_that_stands_still_and_bands_less():
    grain = grain_of(wall())
    assert 0.5 < grain.std() < 1 and abs(grain.mean()) < 0.05 and same(grain[10], grain[19])
    plain, ours = (
        measure_savings("in.y4m", crf=18, dither=mode, preset="veryfast").points[0]["filtered"]["cambi"]
        for mode in ("none", "auto")
    )
    assert ours < plain / 2


@pytest.mark.parametrize(
    "luma, options",
    [
        (wall(190, 210), {}),
        (wall(70, 70), {}),
        (wall(sigma=0), {}),
        (noisy(70 + 12 * np.random.default_rng(0).standard_normal((1, 128, 256)).repeat(12, 0), 4), {}),
        (wall(), {"tune_for": "none"}),
        (wall(), {"tune_for": "x264:32"}),
        (wall(), {"pix_fmt": "yuv420p10le"}),
        (wall(), {"limit": 20}),
    ],
    ids=["bright", "even", "clean", "textured", "untuned", "coarse", "ten bits", "limited"],
)
def test_nothing_else_is_dithered(luma, options):
    assert not grain_of(luma, **options).any()


def lit_wall(down=0, across=0, gain=0, shadow=0):
    """A lamp's light on a bare wall, seen by a camera that moves by so many pixels in each frame."""
    frame, y, x = np.ogrid[:30, :192, :320]
    light = 25 * np.exp(-((np.hypot(x + across * (frame - 15) - 160, y + down * (frame - 15) - 96) / 170) ** 2))
    return (30 + light) * (1 + gain * frame) - shadow * np.exp(-((np.hypot(x - 60 - 4 * frame, y - 96) / 30) ** 2))


def with_texture(clean, top, left, right, speed):
    """The clip with a rough thing between those edges at first, which moves to the left."""
    clean, rough = clean.copy(), pan(1, (192, 512))[0]
    for number, frame in enumerate(clean):
        columns = np.arange(max(left - speed * number, 0), min(right - speed * number, 320))
        frame[top:, columns] = rough[top:, columns + speed * number]
    return clean


SKY = np.broadcast_to(np.linspace(30, 55, 192)[:, None], (30, 192, 320))


@pytest.mark.parametrize(
    "clean, motion",
    [
        (lit_wall(across=3), (0, 3)),
        (lit_wall(down=-2, across=-2), (-2, -2)),
        (with_texture(SKY, 144, 0, 512, 3), (0, 3)),
        (lit_wall(), (0, 0)),
        (lit_wall(gain=0.01), (0, 0)),
        (lit_wall(shadow=8), (0, 0)),
        (with_texture(lit_wall(), 64, 230, 300, 3), (0, 0)),
    ],
    ids=["bare wall", "slanted", "skyline", "still", "fade", "shadow", "passer-by"],
)
@pytest.mark.parametrize("scan", ["p", "t"], ids=["progressive", "interlaced"])
def test_the_grain_moves_with_the_camera_and_with_nothing_else(clean, motion, scan):
    earlier, later = np.fft.rfft2(grain_of(noisy(clean, 2.5), scan)[[12, 22]])
    likeness = np.fft.fftshift(np.fft.irfft2(earlier * later.conj()))
    moved = np.subtract(np.unravel_index(likeness.argmax(), likeness.shape), (96, 160))
    assert likeness.max() > 0 and moved / 10 == pytest.approx(motion, abs=0.2 * max(np.abs(motion)))


def test_the_grain_is_added_in_its_tiles_from_its_offset():
    luma, is_on, pattern = (
        np.full((20, 40), 255, np.uint8),
        np.array([[0, 1, 0], [0, 0, 1]], np.uint8),
        dither._pattern(1),
    )
    dither._add(pattern, 500, 505, is_on, luma)
    grain = np.roll(pattern[:, :512], (-500, -505), (0, 1))[:20, :40] * is_on.repeat(16, 0).repeat(16, 1)[:20, :40]
    assert np.array_equal(luma, np.minimum(255 + grain, 255))


@pytest.mark.parametrize("options", [{}, TUNED, {"effort": "fast"}, {"effort": "best"}], ids=str)
@pytest.mark.parametrize("step", [0.25, -0.4])
def test_a_slow_fade_does_not_lag(options, step):
    clean = np.broadcast_to(90 + step * np.arange(45)[:, None, None], (45, 144, 176))
    assert np.abs((denoise(noisy(clean, 6), **options) - clean).mean(axis=(1, 2))).max() < 0.4


def test_a_thing_that_differs_in_colour_alone_keeps_it():
    frame, y, x = np.ogrid[:30, :64, :128]
    disc, luma = np.clip(6 - np.hypot(x - 10 - 3.5 * frame, y - 30), 0, 1), pan(1, (128, 256)).repeat(30, 0)
    clip = noisy(luma, 5), noisy(128 - 9 * disc, 5, seed=1), noisy(128 + 0 * disc, 5, seed=2)
    seen = (128.0 - denoise(clip, **TUNED)[1])[6:24] / 9
    assert (seen * disc[6:24]).sum() / (disc[6:24] ** 2).sum() > 0.72


def test_a_tapes_colour_streaks_go():
    luma, *chroma = coloured(pan(16, (192, 256)))
    chroma = [128 + (plane - 128) / 4 for plane in chroma]
    smear = ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal((2, *chroma[0].shape)), 5)
    clip = noisy(luma, 2), *(noisy(plane, 0) for plane in chroma + 4 * smear / smear.std())
    assert psnr(denoise(clip)[1], chroma[0]) > psnr(clip[1], chroma[0]) + 6
