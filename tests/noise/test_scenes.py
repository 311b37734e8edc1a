"""Kinds of scene on which a blind denoiser goes wrong. Gains are in dB, of the result against its input."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise.learned import MapEstimator
from codecfilt.noise.tracker import track_noise
from tests.support import coloured, ffmpeg, frames_of, noisy, pan, photograph, planes, psnr, same

SIZE, COUNT = (160, 224), 20
SHAPE = (COUNT, *SIZE)


def blobs(size, shape=SHAPE, seed=1):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), size, mode="wrap")
    return values / values.std()


def still():
    return pan(1, SIZE).repeat(COUNT, axis=0)


def gain(clean, source, result, where=...):
    return 10 * np.log10(np.mean((source - clean)[where] ** 2) / np.mean((result - clean)[where] ** 2))


def written_rgb(clip):
    Path("raw.yuv").write_bytes(np.stack(clip, axis=1).tobytes())
    ffmpeg(f"-f rawvideo -pix_fmt gbrp -s {clip[0].shape[2]}x{clip[0].shape[1]} -i raw.yuv -c:v rawvideo in.nut")
    return "in.nut"


def through_file(luma, words, **options):
    grey = bytes([128]) * (luma[0].size // 2)
    Path("raw.yuv").write_bytes(b"".join(plane.tobytes() + grey for plane in luma))
    ffmpeg(f"-f rawvideo -s {luma.shape[2]}x{luma.shape[1]} -i raw.yuv {words} in.mkv")
    codecfilt.transcode("in.mkv", "out.y4m", overwrite=True, **options)
    return planes("in.mkv")[0], planes("out.y4m")[0]


def speckles():
    grain = blobs((0, 0.7, 0.7))
    return still(), still() + 2 * grain * np.abs(grain), ...


def jitter_on_edges():
    shifts = 0.15 * blobs(0, (COUNT, SIZE[0], 1))
    return still(), still() + 2 * blobs(0) + shifts * np.gradient(still(), axis=2), ...


def correlation():
    return still(), still() + 4 * blobs((1.2, 0.8, 0.8)), ...


def quiet_sky():
    clean = still()
    clean[:, :40] = 210
    return clean, clean + blobs(0) * np.where(np.arange(SIZE[0]) < 40, 0.7, 6)[:, None], np.s_[:, 64:]


def highlight_knee():
    def knee(luma):
        return np.minimum(luma, 190) + 40 * np.tanh(np.maximum(luma - 190, 0) / 40)

    return knee(1.5 * still()), knee(1.5 * still() + 6 * blobs(0)), 1.5 * still() < 175


def blurred_sides():
    clean = pan(COUNT, SIZE)
    source = clean + 6 * blobs(0)
    for side in (np.s_[..., :48], np.s_[..., -48:]):
        source[side] = ndimage.gaussian_filter(source[side], (0, 8, 8))
    return clean, source, np.s_[..., 48:-48]


def fade_in():
    level = np.clip(np.arange(COUNT) / 14, 0, 1)[:, None, None]
    return 16 + level * (still() - 16), 16 + level * (still() + 6 * blobs(0) - 16), np.s_[8:14]


def water():
    ripples = blobs((0.8, 0.9, 4)) + blobs((1.5, 2, 9), seed=2)
    clean = 130 + 7 * ripples * np.exp(0.3 * blobs((9, 12, 12), seed=3))
    return clean, clean + blobs(0, seed=4), ...


def grass():
    blades, places = 110 + 16 * blobs((1.5, 0.7), SIZE), np.indices(SIZE)
    sways = (places + blobs((0, 5, 5), places.shape, seed) / 2 for seed in range(COUNT))
    clean = np.array([ndimage.map_coordinates(blades, sway, mode="grid-wrap") for sway in sways])
    return clean, clean + blobs(0), ...


def turning():
    turned = (ndimage.rotate(photograph("aero")[100:400, 100:400], 2 * t, reshape=False) for t in range(COUNT))
    clean = np.array([picture[70:230, 38:262] for picture in turned])
    return clean, clean + 1.5 * blobs(0), ...


def aliased_pan():
    clean = np.array([photograph("aero")[t : t + 2 * SIZE[0] : 2, t : t + 2 * SIZE[1] : 2] for t in range(COUNT)])
    return clean, clean + 2 * blobs(0), ...


def rain():
    drops = ndimage.uniform_filter1d(1.0 * (np.random.default_rng(2).random(SHAPE) < 0.008), 11, axis=1)
    return still() + 220 * drops, still() + 220 * drops + 2 * blobs(0), ...


@pytest.mark.parametrize("effort", ["normal", "best"])
@pytest.mark.parametrize(
    "scene, least",
    [(speckles, 4), (jitter_on_edges, 4), (correlation, 3.5), (quiet_sky, 9), (highlight_knee, 8), (blurred_sides, 6)]
    + [(fade_in, 3), (water, -1), (grass, -0.5), (turning, 0), (aliased_pan, -0.8), (rain, 1.35)],
)
def test_scene(scene, least, effort):
    clean, source, where = scene()
    source = noisy(source, 0)
    assert gain(clean, source, codecfilt.denoise(source, effort=effort), where) > least


@pytest.mark.parametrize("blur", [4, 10])
def test_colour_blotches(blur):
    y, u, v = coloured(pan(1, (320, 448), corner=(40, 30)).repeat(COUNT, axis=0))
    source = noisy(y, 3), noisy(u + 4 * blobs((0, blur, blur)), 0), noisy(v + 4 * blobs((0, blur, blur), seed=2), 0)
    assert gain(u, source[1], codecfilt.denoise(source)[1]) > 5


def test_frames_that_are_nearly_repeats():
    clean = pan(10, SIZE)
    source, result = through_file(noisy(clean, 6).repeat(3, axis=0), "-c:v mpeg2video -q:v 3 -bf 2")
    assert gain(clean.repeat(3, axis=0), source, result) > 5


def test_compressed_noise():
    source, result = through_file(noisy(still() + 5 * blobs((0, 0.8, 0.8)), 0), "-c:v libx264 -crf 21 -g 8")
    assert gain(still(), source, result) > 4


@pytest.mark.parametrize("words", ["-c:v mpeg4 -q:v 2 -bf 2", "-c:v libx264 -crf 16"])
def test_the_codecs_vectors_do_no_harm_on_a_jerky_pan(words):
    corners = np.random.default_rng(0).integers(100, 130, (COUNT, 2))
    clean = np.array([photograph("aero")[y : y + SIZE[0], x : x + SIZE[1]] for y, x in corners])
    auto, search = (gain(clean, *through_file(noisy(clean, 6), words, motion=mode)) for mode in ("auto", "search"))
    assert auto > max(search - 0.1, 3)


def test_the_map_does_not_depend_on_where_a_run_starts():
    frames = list(MotionTracker("auto").track(frames_of(noisy(pan(30, SIZE), 5))))
    whole, late = (list(track_noise(part, MapEstimator())) for part in (frames, frames[7:]))
    for ours, theirs in zip(whole[19:], late[12:], strict=True):
        assert np.array_equal(ours.noise.y.map.factors, theirs.noise.y.map.factors)


@pytest.fixture
def rgb():
    luma = pan(10, SIZE)
    clean = [luma, 0.8 * luma + 20, luma + 25 * blobs((99, 20, 20), luma.shape)]
    return clean, written_rgb([noisy(plane, 20, seed) for seed, plane in enumerate(clean)])


@pytest.mark.parametrize("options", [{}, {"sigma": 20}])
def test_rgb_is_filtered_decorrelated(rgb, options):
    clean, name = rgb
    result = codecfilt.transcode(name, "out.nut", **options)
    apart = [codecfilt.denoise(plane, **options) for plane in planes(name)]
    assert np.mean(list(map(psnr, planes("out.nut"), clean))) > np.mean(list(map(psnr, apart, clean))) + 1
    assert [plane.sigma for plane in result.noise.planes] == pytest.approx([20] * 3, rel=0.06)


def test_rgb_at_strength_zero_is_exact(rgb):
    codecfilt.transcode(rgb[1], "out.nut", strength=0)
    assert same(planes("out.nut"), planes(rgb[1]))


def test_grey_noise_in_rgb_gives_a_grain_table_without_chroma(cli):
    name = written_rgb([noisy(pan(8, SIZE), 8)] * 3)
    cli("noise", name, "--save-profile", "saved.json")
    assert json.loads(Path("saved.json").read_text())["decorrelated"]["u"]["sigma"] < 0.5
    for options in ({}, {"profile": "saved.json"}):
        codecfilt.transcode(name, "out.nut", grain_table="grain.tbl", overwrite=True, **options)
        rows = {words[0]: words[3::2] for words in map(str.split, Path("grain.tbl").read_text().splitlines())}
        luma, *chroma = (max(map(int, rows[name]), default=0) for name in ("sY", "sCb", "sCr"))
        assert max(chroma) < luma / 8


def test_frames_that_were_repeated_and_then_compressed_show_their_noise():
    """Each repeat comes back a little different, which must not pass for the end of the noise."""
    clean = pan(20, (128, 160), step=(0, 1)).repeat(4, axis=0)
    once = noisy(clean[::4], 6).repeat(4, axis=0)
    source = once + (np.random.default_rng(1).random(once.shape) < 0.02).astype(np.uint8)
    wanted = psnr(codecfilt.denoise(once[::4]), clean[::4])
    assert codecfilt.estimate_noise(source).y.sigma == pytest.approx(6, rel=0.05)
    assert psnr(codecfilt.denoise(once), clean) > wanted - 0.1 and psnr(codecfilt.denoise(source), clean) > wanted - 1.5
