"""--tune-for."""

import subprocess

import numpy as np
import pytest

import codecfilt
from codecfilt import denoise, transcode
from codecfilt.core.encoder_target import target_of
from codecfilt.media.pixels import new_picture
from codecfilt.stages.mcwave import tuning
from tests.support import CLEAN, COMMAND, NOISY, coloured, make, noisy, pan, planes, psnr, same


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
    tuned, untuned = (transcode(NOISY, f"{name}.mkv", tune_for=name) for name in ("auto", "none"))
    scores = [psnr(planes(run.target)[0], planes(CLEAN)[0]) for run in (tuned, untuned)]
    assert tuned.video_bytes < untuned.video_bytes and scores[0] > scores[1] - 0.05


def test_the_higher_the_crf_the_less_faint_change_is_left():
    shimmer = noisy(pan(1).repeat(16, axis=0), 1.2)
    left = [
        np.diff(denoise(shimmer, sigma=0.2, tune_for=aim).astype(int), axis=0).std()
        for aim in ("none", "x264:8", "x264:28")
    ]
    assert left[0] > left[1] > 3 * left[2]


@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
def test_tuning_leaves_no_noise_in(effort):
    clean = pan(16, (128, 192))
    untuned, tuned = (psnr(denoise(noisy(clean), effort=effort, tune_for=aim), clean) for aim in ("none", "x264:23"))
    assert tuned > untuned - 0.2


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


@pytest.mark.parametrize("effort, held", [("fast", range(3)), ("normal", range(10, 40))])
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
        return (chosen.window + 2 * chosen.run_up) * height**2

    assert held(4320) < 1.3 * held(2160) < 4 * held(1080)
