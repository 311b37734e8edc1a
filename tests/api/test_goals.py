"""Saying what is wanted: a quality, a size, a crop, a rate."""

import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.core.encoders import ENCODERS
from codecfilt.encode.stats import Stats
from codecfilt.search import planner, trials
from codecfilt.search.crf import Search
from tests.support import COMMAND, FFMPEG, NOISY, QUICK, TONE, WINDOWS, ffmpeg, make, noisy, packets, pan, planes, times

SOUND = "-f lavfi -i sine=d=6"


def vmaf(name, reference):
    graph = "[0]settb=1,setpts=N[a];[1]settb=1,setpts=N[b];[a][b]libvmaf"
    done = subprocess.run(
        [FFMPEG[0], "-i", name, "-i", reference, "-lavfi", graph, "-f", "null", "-"], capture_output=True
    )
    return float(re.search(rb"score: ([\d.]+)", done.stderr)[1])


def test_vmaf_is_reached_against_the_denoised_frames(cli):
    done = cli("denoise", NOISY, "a.mp4", "--vmaf", 88, "-t", 1, "--preset", "veryfast", "--json", "-")
    report = json.loads(done.out)
    transcode(NOISY, "denoised.y4m", duration=1)
    assert vmaf("a.mp4", "denoised.y4m") == pytest.approx(88, abs=1) and 88 <= report["predicted"]["vmaf"] < 89
    assert report["predicted"]["bytes"] == pytest.approx(report["bytes"], rel=0.1)
    assert f"CRF {report['settings']['crf']:g} for VMAF 88" in done.err and "gives VMAF" in done.err


@pytest.mark.parametrize("codec", ["libx264", "libsvtav1"])
@pytest.mark.parametrize("steepness", [0.5, 1, 1.8])
@pytest.mark.parametrize("wanted", [70, 90, 95])
def test_the_search_finds_the_highest_crf(codec, steepness, wanted):
    known = ENCODERS[codec]

    def score(crf):
        return 99.5 - 6 * np.exp(steepness * (crf - known.default_crf) / known.rate_model.size_halving / 2)

    rough, close = (lambda crf, off=off: Stats(duration=1, scores=[score(crf) + off]) for off in (1.5, 0))
    search = Search(wanted, known)
    search.approach(rough)
    found = search.settle(close)
    assert score(found.crf) > wanted - 0.5 and (found.crf == known.crf_range[1] or score(found.crf + 1) < wanted + 0.5)


@pytest.mark.parametrize("steepness", [0.8, 1.2])
@pytest.mark.parametrize("first_score", [91.7, 94.2])
def test_a_second_trial_is_kept_though_the_slope_is_a_little_off(first_score, steepness):
    def attempt(crf):
        tried.append(crf)
        return Stats(
            duration=1,
            scores=[101 - (101 - first_score) * np.exp(steepness * (crf - 23) / known.rate_model.size_halving / 2)],
        )

    tried, known = [], ENCODERS["libx264"]
    found = Search(93, known).settle(attempt)
    assert len(tried) == 2 and found.crf == tried[1] and 93 <= found.trial.vmaf <= 93.9


def test_a_first_score_near_100_does_not_send_the_search_far_past_the_target():
    def attempt(crf):
        tried.append(crf)
        return Stats(duration=1, scores=[101 - 2.5 * np.exp(0.2 * (crf - 23))])  # twice the usual slope

    tried, search = [], Search(93, ENCODERS["libx264"])
    search.approach(attempt)
    assert len(tried) == 2 and search.crf == pytest.approx(23 + np.log(8 / 2.5) / 0.2, abs=0.1)


@pytest.mark.parametrize("jump", [4.7, 6, 9])
def test_a_score_that_jumps_is_still_reached(jump):
    def score(crf):
        return 80 + (33 - crf) + jump / 2 * (1 if crf < 33 else -1)

    found = Search(80, ENCODERS["libx264"]).settle(lambda crf: Stats(duration=1, scores=[score(crf)]))
    assert found.vmaf >= 80 and score(found.crf) >= 80 and found.crf > 29


def test_an_unreachable_score_is_an_error():
    ffmpeg("-f lavfi -i smptebars=s=96x64:d=0.2 still.y4m")  # VMAF gives a still picture less than 100
    with pytest.raises(codecfilt.CodecfiltError, match="out of reach.*ask for 97 or less"):
        transcode("still.y4m", "a.mp4", vmaf=99.9)
    assert not Path("a.mp4").exists()


@pytest.mark.parametrize("words", ["--vmaf 90", "--size 1M", "--two-pass -b:v 1M", "--crop auto", "--keep-time"])
def test_a_pipe_cannot_be_read_twice(cli, words):
    done = cli("denoise", "-", "a.mp4", *words.split())
    assert done.status == 2 and re.search(f"{words.split()[0]}.* needs a file", done.err)


@pytest.fixture
def temporary(monkeypatch):
    """With a name that x265's options would trip over."""
    folder = Path("te mp" if WINDOWS else "te:mp").absolute()
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "target, options",
    [("a.mp4", {}), ("a.ts", {}), ("a.mkv", {"codec": "x265"}), ("a.mkv", {"codec": "av1", "preset": 12})]
    + [("a.webm", {"audio_bitrate": "32k", "encoder_options": {"cpu-used": 6}})],
)
def test_size_counts_audio_and_container(temporary, target, options):
    result = transcode(make("in.mkv", "-c:a aac", SOUND, seconds=6), target, size="0.2M", filter="none", **options)
    assert 190_000 <= os.path.getsize(target) <= 200_000 and result.frames == 150


def test_a_size_that_leaves_no_room(temporary):
    with pytest.raises(codecfilt.CodecfiltError, match="no room"):
        transcode(make("in.mkv", "-c:a aac", SOUND), "a.mp4", size="20k")


def test_two_passes_hit_a_bitrate_that_one_misses(temporary):
    source = make("in.y4m", "-vf noise=alls=40:allf=t:enable=gte(t\\,8)", seconds=12)
    one, two = (transcode(source, f"{n}.mkv", bitrate="150k", two_pass=n, filter="none") for n in (False, True))
    misses = [abs(run.video_bytes * 8 / 1_800_000 - 1) for run in (one, two)]
    assert misses[1] < min(0.12, misses[0] / 2)


def test_pass_files_go_when_the_job_is_stopped(temporary):
    def stop(done, expected):
        if done == 5 and any(temporary.glob("*/stats")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        transcode(make("in.y4m"), "a.mkv", bitrate="100k", two_pass=True, progress=stop)


@pytest.mark.parametrize("options", ["--codec=x264", "--codec=av1 --preset=12"])
def test_size_in_chunks(run, options):
    source = make("in.mkv", "-g 25 -crf 10 -vf noise=alls=40:allf=t:enable=gte(t\\,4) -c:a aac", SOUND, seconds=6)
    row = run(source, "--size=200k", "--chunk-seconds=2", "--filter=none", *options.split())[0]
    assert row["chunks"] == 3 and 190_000 <= row["bytes"] <= 200_000 and len(times("out/in.mkv")) == 150


@pytest.mark.parametrize(
    "words",
    ["--vmaf 90 --crf 20", "--vmaf 90 --size 1M", "--size 1M -b:v 1M", "--two-pass", "--two-pass --vmaf 90"]
    + ["--vmaf 90 -c:v ffv1", "--size 1M -c:v ffv1", "--size 1M -f y4m", "--no-audio -b:a 64k", "-c:a copy -b:a 64k"]
    + ["-c:a flac -b:a 64k", "-c:a aac -f webm", "--vmaf 90 --encoder-option qp=20", "--keep-noise 2", "--crop 0:9"],
)
@pytest.mark.parametrize("command", [["denoise", "missing.mp4", "a.mkv"], ["batch", "missing.mp4", "--out-dir=out"]])
def test_contradictions_are_refused_before_any_work(cli, command, words):
    done = cli(*command, *words.split())
    assert done.status == 2 and done.err.count("\n") == 1 and not list(Path().iterdir())


def test_a_finished_search_is_not_repeated(run, monkeypatch):
    words = make("a.mkv", seconds=3), "--chunk-seconds=1", "--vmaf=85", "--preset=ultrafast"
    assert run(*words, budget=2).status == 130
    monkeypatch.setattr(trials, "try_spans", None)
    row = run(*words)[0]
    assert row["chunks_encoded"] == 2 and row["tuned_for"] == f"libx264:{row['predicted']['crf']:g}"
    assert run(*words)[0]["predicted"] == row["predicted"]


@pytest.mark.parametrize("seconds, encoded", [(1, 1), (12, 0)], ids=["by its result", "by samples"])
def test_a_file_that_would_not_shrink_is_skipped_and_remembered(run, monkeypatch, seconds, encoded):
    words = (
        make("lean.mp4", "-crf 40", seconds=seconds),
        make("fat.mp4", "-crf 5"),
        "--preset=ultrafast",
        "--filter=none",
    )
    lean, fat = run(*words, "--min-saving=10%")
    assert (lean["status"], lean["chunks_encoded"], fat["status"]) == ("skipped", encoded, "done")
    with monkeypatch.context() as patch:
        patch.setattr(planner.Planner, "decide", None)
        assert [row["status"] for row in run(*words, "--min-saving=0.2")] == ["skipped", "kept"]
    assert not Path("out/lean.mp4").exists() and [row["status"] for row in run(*words)] == ["done", "kept"]


def test_a_dry_run_predicts_and_writes_nothing(run, cli):
    words = make("a.mkv", "-c:a aac", SOUND, seconds=16), "--preset=ultrafast", "--effort=fast"
    planned = run(*words, "--dry-run")[0]
    assert planned["status"] == "planned" and planned["predicted"]["seconds"] > 0 and os.listdir() == ["a.mkv"]
    assert planned["bytes"] == pytest.approx(run(*words)[0]["bytes"], rel=0.15)
    assert re.search(
        r"a.mkv +\w+ +kept.*Dry run: 0 to do", cli("batch", *words, "--out-dir=out", "--dry-run").err, re.DOTALL
    )


def test_keep_noise_puts_a_share_back():
    clip = noisy(pan(6))
    none, some, whole = (codecfilt.denoise(clip, keep_noise=share).astype(int) for share in (0, "25%", 1))
    assert np.array_equal(whole, clip) and np.abs(some - (0.75 * none + 0.25 * clip)).max() <= 0.5


@pytest.mark.parametrize(
    "graph, crop",
    [
        ("pad=128:96:16:16", "96:64:16:16"),
        ("pad=96:96:0:16,noise=alls=4:allf=t", "96:64:0:16"),
        ("pad=96:96:0:16,drawbox=30:88:20:4:white:fill:enable='eq(n,7)'", "96:76:0:16"),
        ("geq=16+X/4:128:128", None),
        ("geq=16:128:128", None),
    ],
    ids=["all round", "noisy bars", "a subtitle in one frame", "merely dark", "black"],
)
def test_crop_auto_cuts_bars_and_no_picture(graph, crop):
    source = make("in.y4m", f"-vf eq=brightness=0.3,{graph}")
    assert transcode(source, "out.y4m", crop="auto", filter="none").settings["crop"] == crop


def test_crop_by_hand():
    source = make("in.y4m")
    assert "starts at 10:4" in transcode(source, "out.y4m", crop="32x20+11+4", filter="none").warnings[0]
    assert np.array_equal(planes("out.y4m")[1], planes(source)[1][:, 2:12, 5:21])
    with pytest.raises(codecfilt.UsageError, match="does not lie within"):
        transcode(source, "b.y4m", crop="200:20")


@pytest.mark.parametrize("rate, shown", [(50, np.arange(20) // 2), (10, [1, 3, 6, 8]), (25, np.arange(10))])
def test_fps_repeats_and_drops(rate, shown):
    transcode(make("in.mkv", inputs=TONE), "out.mkv", fps=rate, codec="ffv1", filter="none")
    assert np.array_equal(planes("out.mkv")[0], planes("in.mkv")[0][shown])
    assert np.diff(times("out.mkv")) == pytest.approx(1 / rate, abs=1e-3)


def test_keep_time(run):
    os.utime(make("a.mkv"), (1e9, 1e9))
    transcode("a.mkv", "b.mkv", keep_time=True, **QUICK)
    run("a.mkv")
    assert run("a.mkv", "--keep-time")[0]["status"] == "kept"
    assert os.path.getmtime("b.mkv") == os.path.getmtime("out/a.mkv") == 1e9


@pytest.mark.parametrize(
    "options",
    [{"pre_vf": "bwdif"}, {"crop": "64:48:8:8", "post_vf": "scale=48:36,format=yuv444p"}, {"fps": "30000/1001"}],
)
def test_chunks_with_filters_match_one_pass(run, options):
    ffmpeg(f"-i {NOISY} -vf crop=128:96,setfield=tff -flags +ildct -crf 14 -g 10 -c:a copy a.mkv")
    transcode("a.mkv", "single.mkv", codec="ffv1", **options)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert run("a.mkv", "--chunk-seconds=0.5", "--codec=ffv1", *flags)[0]["chunks"] == 4
    assert times("out/a.mkv") == times("single.mkv") and packets("out/a.mkv") == packets("single.mkv")
    assert np.abs(planes("out/a.mkv")[0].astype(int) - planes("single.mkv")[0]).mean(axis=(1, 2)).max() < 0.7


def test_help_has_groups_and_examples():
    text = subprocess.run([*COMMAND, "denoise", "--help"], capture_output=True, text=True).stdout
    assert "Quality or size:" in text and text.partition("Examples:")[2].count("codecfilt denoise") == 3
