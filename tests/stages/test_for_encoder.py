"""--tune-for."""

import json
import subprocess
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from scipy import ndimage

import codecfilt
from codecfilt import denoise, denoise_frames, transcode
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import NoiseMap, PlaneNoise
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target, target_of
from codecfilt.media.pixels import new_picture
from codecfilt.motion.exposure import exposure_change
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise.features import FeatureMeter
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.mcwave import for_encoder, forecast, scene_tuning, tuning
from tests.support import CLEAN, COMMAND, NOISY, coloured, frames_of, make, noisy, pan, planes, psnr, same


@pytest.mark.parametrize(
    "target, options, expected",
    [
        ("a.mp4", {}, "libx264:23"),
        ("a.mkv", {"codec": "x265", "crf": 20.5}, "libx265:20.5"),
        ("a.webm", {}, "libvpx-vp9:31"),
        ("a.mkv", {"codec": "av1", "preset": 12}, "libsvtav1:35"),
        ("a.mkv", {"encoder_options": {"x264-params": "crf=30"}}, "libx264:30"),
        ("a.y4m", {"tune_for": "X265:24,5"}, "libx265:24.5"),
        ("a.y4m", {}, "none"),
        ("a.mkv", {"codec": "ffv1"}, "none"),
        ("a.mkv", {"codec": "mpeg4"}, "none"),
        ("a.mkv", {"crf": 0}, "none"),
        ("a.mkv", {"codec": "x265", "encoder_options": {"x265-params": "lossless=1"}}, "none"),
        ("a.mkv", {"tune_for": "none"}, "none"),
        ("a.mkv", {"filter": "dwt-dct"}, "none"),
        ("a.mkv", {"strength": 0}, "none"),
    ],
)
def test_what_is_tuned_for(target, options, expected):
    assert transcode(NOISY, target, duration=0.08, audio=False, **options).to_dict()["tuned_for"] == expected


@pytest.mark.parametrize("text", ["x264:99", "mpeg4:3", "fast", "x264:"])
def test_wrong_targets_are_refused(text):
    with pytest.raises(codecfilt.UsageError, match="--tune-for"):
        denoise(noisy(pan(1)), tune_for=text)


def test_a_bitrate_is_tuned_for_as_the_crf_that_gives_it():
    at_crf = transcode(CLEAN, "a.mkv", crf=33, preset="veryfast")
    options = {"bitrate": at_crf.video_bytes * 8 // 2, "preset": "veryfast"}
    assert target_of(transcode(CLEAN, "b.mkv", **options).tuned_for).crf == pytest.approx(33, abs=2)
    with open(make("in.y4m"), "rb") as source:
        piped = subprocess.run(
            [*COMMAND, "denoise", "-", "c.mkv", "-b:v", "20k"], input=source.read(), capture_output=True
        )
    assert b"for libx264:" in piped.stderr and b"10 frames" in piped.stderr


def test_a_tuned_encode_is_smaller_and_no_further_from_the_clean_clip():
    tuned, untuned = (
        transcode(NOISY, f"{name}.mkv", tune_for=name, dither="none", frame_types="encoder")
        for name in ("auto", "none")
    )
    scores = [psnr(planes(run.target)[0], planes(CLEAN)[0]) for run in (tuned, untuned)]
    assert tuned.video_bytes < 0.95 * untuned.video_bytes and scores[0] > scores[1] - 0.1


def test_faint_change_goes_where_it_would_cost_bits_and_stays_in_a_transparent_encode():
    shimmer = noisy(pan(1).repeat(16, axis=0), 1.2)
    left = [
        np.diff(denoise(shimmer, sigma=0.2, tune_for=aim).astype(int), axis=0).std()
        for aim in ("none", "x264:8", "x264:18")
    ]
    assert left[0] == left[1] > 1.5 * left[2]


@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
def test_tuning_leaves_no_noise_in(effort):
    clean = pan(16, (128, 192))
    untuned, tuned = (psnr(denoise(noisy(clean), effort=effort, tune_for=aim), clean) for aim in ("none", "x264:23"))
    assert tuned > untuned - 0.2


@pytest.mark.usefixtures("small_planes_shared")
def test_strengths_limit_and_threads_hold():
    clip, options = tuple(noisy(plane, 3) for plane in coloured(pan(8, (160, 96)))), {"tune_for": "x264:35"}
    assert same(denoise(clip, strength=0, **options), clip) and same(
        denoise(clip, chroma_strength=0, **options)[1:], clip[1:]
    )
    assert np.abs(denoise(clip[0], limit=1, **options).astype(int) - clip[0]).max() == 1
    assert same(denoise(clip, threads=1, **options), denoise(clip, threads=3, **options))


def test_a_moving_object_leaves_no_trail():
    background = pan(14, (64, 320), (0, 0))
    clean, places = background.copy(), [np.s_[30:35, 10 + 21 * t : 15 + 21 * t] for t in range(14)]
    for t, place in enumerate(places):
        clean[t][place] += 50
    result = denoise(noisy(clean, 1), tune_for="x264:28") - background
    assert np.mean([result[t][places[t]] for t in range(1, 13)]) > 45
    assert abs(np.mean([result[t][places[t + near]] for t in range(1, 13) for near in (-1, 1)])) < 2


@pytest.mark.parametrize("effort, held", [("fast", range(3)), ("normal", range(10, 46))])
def test_only_tuned_normal_holds_more_frames_back(effort, held):
    taken = []
    camera = (taken.append(plane) or new_picture([plane], "gray", 8) for plane in noisy(pan(60, (32, 32))))
    results = codecfilt.denoise_frames(camera, effort=effort, tune_for="x264:23")
    assert max([len(taken) - given for given, _ in enumerate(results, 1)][15:]) in held


def test_zerolatency_stays_one_way(monkeypatch):
    asked = []
    monkeypatch.setattr("codecfilt.stages.mcwave.effort_for", lambda *a: asked.append(e := tuning.effort_for(*a)) or e)
    result = transcode(NOISY, "a.mkv", duration=0.1, encoder_options={"tune": "zerolatency"})
    assert result.tuned_for == "libx264:23" and not asked[0].window


@pytest.mark.parametrize("effort", ["normal", "best"])
def test_two_way_memory_is_bounded_in_bytes(effort):
    def held(height):
        chosen = tuning.effort_for(effort, True, (np.empty((height * 3 // 2, height * 16 // 9), np.uint8),))
        return (chosen.window + 2 * chosen.overlap) * height**2

    assert held(4320) < 1.3 * held(2160) < 4 * held(1080)


@pytest.mark.parametrize("depth", [8, 10, 16])
@pytest.mark.parametrize("gain, offset", [(1, 0), (0.96, 0.64), (1.05, -3), (1, 2)])
def test_a_change_of_exposure_is_found_along_the_motion(depth, gain, offset):
    first, second = pan(2, (160, 192))
    second = gain * second + offset
    second[40:70, 60:100] += 40  # an object, not the light
    before, frame = MotionTracker("auto").track(Frame((noisy(p, 1, depth=depth),), depth) for p in (first, second))
    found = exposure_change(frame, before, 0)
    assert [found.gain * level + found.offset for level in (70, 170)] == pytest.approx(
        [gain * level + offset for level in (70, 170)], abs=0.4
    )


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_a_fade_keeps_its_brightness_and_contrast(effort):
    light = np.linspace(0.6, 0.15, 30)[:, None, None]
    clean = 16 + (pan(30, (128, 192), (0, 0)) - 16) * light
    result = denoise(noisy(clean, 1.5), tune_for="x264:32", effort=effort)
    assert np.abs(result.mean(axis=(1, 2)) - clean.mean(axis=(1, 2))).max() < 0.4
    assert result.std(axis=(1, 2)) == pytest.approx(clean.std(axis=(1, 2)), rel=0.05)


def test_a_clean_picture_gets_less_contrast_back_than_a_noisy_one():
    rules = tuning.spatial_table(tuning.EFFORTS["normal"].spatial, 2)
    clean, faint, strong = (for_encoder.sparing(rules, 1, 3, sigma)[:, for_encoder.RESTORED] for sigma in (0.1, 0.7, 5))
    assert 0 < clean.max() < 0.02 and faint.min() > 0.04 and np.array_equal(faint, strong) and strong.max() < 0.05


def test_a_noisy_picture_keeps_the_contrast_of_its_detail():
    clean = pan(20, (128, 192), (1, 2))
    result = denoise(noisy(clean, 8), tune_for="x264:23").astype(float)
    wanted, kept = (video - ndimage.gaussian_filter(video, (0, 1.5, 1.5)) for video in (clean, result))
    assert (wanted * kept).sum() / (wanted**2).sum() == pytest.approx(1, abs=0.025)


def test_a_faint_flash_stays_in_its_frame():
    dark, patch = 16 + (pan(21, (128, 192), (0, 0)) - 16) * 0.4, np.s_[30:80, 20:70]
    lit = dark.copy()
    lit[10][patch] += 8
    left = (denoise(noisy(lit, 1.5), tune_for="x264:30") - dark)[9:12, *patch].mean(axis=(1, 2))
    assert left == pytest.approx([0, 8, 0], abs=0.8)


def churning(count):
    """Soft, clean and deforming fast: no frame helps its neighbours."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((count, 128, 192)), (1.5, 9, 9))
    return noisy(128 + 35 * field / field.std(), 0)


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_where_filtering_does_not_pay_frames_stay_bit_exact(effort):
    """The scene after the cut has noise that can be seen."""
    grainy = pan(16, (128, 192))
    clip = np.concatenate([churning(16), noisy(grainy, 4)])
    result = denoise(clip, tune_for="x264:20", effort=effort)
    assert np.array_equal(result[:16], clip[:16]) and psnr(result[16:], grainy) > psnr(clip[16:], grainy) + 3
    assert np.array_equal(denoise(clip[:16].astype(np.uint16) << 2, bit_depth=10, tune_for="x264:20") >> 2, clip[:16])


def test_the_share_of_filtered_frames_is_reported(cli, run):
    clip = np.concatenate([churning(12), noisy(pan(12, (128, 192)), 4)])
    header = b"YUV4MPEG2 W192 H128 F25:1 Cmono\n"
    Path("in.y4m").write_bytes(header + b"".join(b"FRAME\n" + frame.tobytes() for frame in clip))
    done = cli("denoise", "in.y4m", "out.mkv", "--crf", 20, "--json", "-")
    assert json.loads(done.out)["filtered_share"] == 0.5 and "50% of the frames were filtered" in done.err
    assert [run("in.y4m", "-f", "mkv", "--crf", 20, *more)[0]["filtered_share"] for more in (["--dry-run"], [])] == [
        0.5
    ] * 2
    assert codecfilt.measure_savings("in.y4m", crf=20).points[0]["filtered_share"] == 0.5
    assert transcode("in.y4m", "all.mkv", tune_for="none").filtered_share == 1


def test_each_tile_leans_to_the_strength_at_which_it_costs_least():
    layers = np.ones((7, 1, 3))
    layers[forecast.HELP], layers[forecast.HARM] = [-0.1, 0.1, 0.9], 0.1
    harmed, middling, helped = forecast.predicted_error(layers, 1).strength[0]
    assert harmed < middling < 1.5**2 < helped <= forecast.MOST_STRENGTH  # the best for all three alike is 1.5 squared
    layers[forecast.COST] = 1000  # the same savings are now too small a share to trust
    assert not forecast.predicted_error(layers, 1).strength.any()


@pytest.mark.parametrize(
    ("error", "saving", "strength"), [(0.4, 0.03, 0), (0.4, 0.06, 1), (1, 0.015, 0), (6, 0.015, 1)]
)
def test_a_nearly_transparent_encode_must_be_promised_more(error, saving, strength):
    layers = np.ones((7, 1, 1))
    layers[forecast.LUMA_ERROR], layers[forecast.HELP], layers[forecast.HARM] = error, 2 * saving, saving
    assert forecast.predicted_error(layers, 0.8).strength.item() == pytest.approx(strength)


def test_planes_are_left_alone_apart_and_fast_motion_is_no_noise():
    factors = np.ones((10, 2, 4), np.float32)
    factors[..., :2] = 9  # half of the picture reads as sigma 1.8
    patchy, faint, only_assumed = (
        PlaneNoise(np.full(10, 0.36), np.ones(8), NoiseMap(each, np.zeros((2, 4), np.float32)), 0.36 * measured[0])
        for each, measured in ((factors, factors), (0 * factors + 1, 0 * factors + 1), (factors, 0 * factors + 1))
    )
    found = (
        for_encoder.plane_tunings(
            [patchy, faint, only_assumed],
            for_encoder.PredictedError(np.ones((2, 2, 4)), np.zeros((2, 4)), fast),
            2,
            (1, 1),
        )
        for fast in (0, 0.5)
    )
    assert [[bool(plane) for plane in planes] for planes in found] == [[True, False, False], [False] * 3]


def test_fast_tiles_are_trusted_to_gain_less(monkeypatch):
    with Pipeline(Settings(threads=1)) as pipeline:
        history = list(pipeline.analyse(iter(frames_of(noisy(pan(3), 1)))))[::-1]
    measured, noise, helps = FeatureMeter().measure_plane(history, 0), for_encoder.mapped(history[0], 0), []
    for speed in (1, 4, 30):
        monkeypatch.setattr(forecast.features, "speed_of", lambda values, speed=speed: np.full(values.shape[:2], speed))
        helps.append(forecast.forecast(measured, noise, Target("libx265", 28))[forecast.HELP].sum())
    assert helps[0] == helps[1] > 3 * helps[2] > 0


def test_the_tuning_follows_the_quantiser_at_any_frame_rate():
    errors = {
        codec: [Target(codec, 30, rate).quantisation_error for rate in (60, 30, 15)]
        for codec in ("libx264", "libsvtav1")
    }
    assert errors["libx264"] == pytest.approx([Target("libx264", crf).quantisation_error for crf in (32.4, 30, 27.6)])
    assert len(set(errors["libsvtav1"])) == 1
    make("in.y4m", seconds=0.8)
    results = []
    for number, options in enumerate([{"tune_for": "x264:30", "fps": 15}, {"tune_for": "x264:27.6", "fps": 30}]):
        result = codecfilt.transcode("in.y4m", f"{number}.y4m", sigma=1.5, **options)
        assert result.tuned_for == "lib" + options["tune_for"]
        results.append(planes(f"{number}.y4m")[0][0])
    assert np.array_equal(*results)


@pytest.mark.parametrize(("rate", "as_at"), [(None, "x264:30"), (30, "x264:30"), (15, "x264:27.6")])
def test_a_callers_frames_are_tuned_for_their_rate(rate, as_at):
    luma = noisy(pan(8), 3)
    pictures = [av.VideoFrame.from_ndarray(plane, "gray") for plane in luma]
    for picture in pictures if rate else ():
        picture.duration, picture.time_base = 1, Fraction(1, rate)
    found = np.stack([each.to_ndarray() for each in denoise_frames(pictures, tune_for="x264:30", dither="none")])
    assert np.array_equal(found, denoise(luma, tune_for=as_at))


def test_the_tuning_follows_a_recorder_that_slows_down():
    stated = Target("libx264", 23, rate=30, tick=1 / 600)

    def at_rate(target, times, stride=1):
        return scene_tuning._at_recent_rate(target, [(time, stride) for time in times])

    assert at_rate(stated, [0, 20, 40, 61, 400, 420]) == stated
    assert at_rate(stated, [0, 20, 170, 320, 470]).rate == 4
    assert at_rate(stated, [0, 40, 80, 120], stride=2) == stated
    assert at_rate(stated._replace(codec="libx265"), [0, 150, 300]).rate == 30


def test_a_cap_raises_the_crf_that_is_tuned_for_only_where_it_bites():
    make("in.y4m", seconds=1)
    loose, tight = (
        codecfilt.transcode(
            "in.y4m", f"{cap}.mkv", crf=16, preset="veryfast", encoder_options={"maxrate": cap}
        ).tuned_for
        for cap in ("20M", "15k")
    )
    assert loose == "libx264:16" and float(tight.partition(":")[2]) > 20


@pytest.mark.parametrize(("sigma", "share"), [(0.25, 0), (0.6, 1)])
def test_what_the_map_finds_in_clean_video_is_not_taken_for_noise(sigma, share):
    flat = NoiseMap(np.ones((10, 2, 4), np.float32), np.zeros((2, 4), np.float32))
    predicted = for_encoder.PredictedError(np.ones((2, 2, 4)), np.ones((2, 4)))
    (tuned,) = for_encoder.plane_tunings([PlaneNoise(np.full(10, sigma**2), np.ones(8), flat)], predicted, 2, (1, 1))
    assert tuned.in_space.sigma / sigma == pytest.approx(share, abs=0.25) and tuned.in_time.sigma > 0.75
