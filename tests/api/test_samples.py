"""Samples stand for the whole, or are not used; and memory is that of one encode."""

import json
import os
import subprocess
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import codecfilt
from codecfilt import transcode
from tests.support import CLEAN, COMMAND, QUICK, TONE, ffmpeg, make, pictures, times


def test_pauses_do_not_inflate_a_prediction(run):
    make("in.mp4", "-vf setpts=(N/25+120*floor(N/150))/TB -fps_mode passthrough -preset ultrafast", seconds=24)
    (row,) = run("in.mp4", "--dry-run", "--filter", "none", "--preset", "ultrafast")
    assert row["predicted"]["bytes"] == pytest.approx(transcode("in.mp4", "real.mp4", **QUICK).bytes, rel=0.25)


@pytest.mark.parametrize(
    "flag, chain", [("--pre-vf", "fps=1/3"), ("--pre-vf", "trim=start=5:end=15"), ("--post-vf", "trim=start=12")]
)
def test_a_chain_that_counts_is_run_from_the_start(run, flag, chain):
    make("in.mp4", "-preset ultrafast", seconds=24)
    (row,) = run("in.mp4", "--dry-run", flag, chain, "--filter", "none", "--preset", "ultrafast")
    real = transcode("in.mp4", "real.mp4", **{flag[2:].replace("-", "_"): chain}, **QUICK)
    assert row["predicted"]["bytes"] == pytest.approx(real.bytes, rel=0.25)


def test_a_size_with_a_chain_that_retimes():
    options = {"size": "60k", "post_vf": "setpts=PTS/4", "filter": "none", "preset": "veryfast"}
    assert 57_000 <= transcode(make("in.mp4", "-preset ultrafast", seconds=10), "out.mp4", **options).bytes <= 60_000


def test_an_excerpt_of_a_stream_without_times():
    assert (
        transcode(make("in.h264", "-preset ultrafast", seconds=8), "out.mp4", bitrate="100k", duration=1).frames == 25
    )


@pytest.mark.parametrize(
    "bars", ["pad=iw:ih+64:0:32:0x060606", "pad=iw:ih+64:0:32:0x181818", "pad=iw:ih+64:0:32,noise=alls=12:allf=t"]
)
def test_crop_finds_grey_and_noisy_bars(bars):
    ffmpeg("-i", CLEAN, "-vf", f"scale=192:96,{bars}", "-frames:v", 12, "-crf", 16, "in.mp4")
    assert transcode("in.mp4", "out.mp4", crop="auto", strict=True, **QUICK).settings["crop"] == "192:96:0:32"


def test_crop_names_picture_that_the_samples_missed(run):
    bars = ",".join(f"drawbox=0:{y}:64:12:black:t=fill:enable=not(between(t\\,299\\,301))" for y in (0, 52))
    ffmpeg(f"-f lavfi -i testsrc2=64x64:r=2:d=600,{bars} -preset ultrafast -g 10 in.mp4")
    with pytest.raises(codecfilt.CodecfiltError, match="at 299.0 s there is picture in the bars"):
        transcode("in.mp4", "out.mp4", crop="auto", strict=True, **QUICK)
    (row,) = run("in.mp4", "--crop", "auto", "--filter", "none", "--preset", "ultrafast", "--chunk-seconds", 200)
    assert row["chunks"] == 3 and "picture in the bars" in row["warnings"][0]


def test_a_size_holds_in_a_pipe():
    command = [*COMMAND, "denoise", make("in.mp4", seconds=6), "-", "-f", "ts", "--size", "70k", "--filter", "none"]
    Path("out.ts").write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    assert 60_000 < os.path.getsize("out.ts") <= 70_000 and len(times("out.ts")) == 150


def test_a_generous_size_stays_within_the_encoders_limits_and_is_named():
    result = transcode(make("in.mp4", "-crf 35"), "out.mp4", size="25M", codec="av1", preset=12, filter="none")
    assert result.frames == 10 and any("as large as its source" in each for each in result.warnings)


def test_vmaf_of_small_video():
    options = {"vmaf": 85, "duration": 0.2, "filter": "none", "preset": "veryfast", "audio": False}
    own, scaled = transcode(CLEAN, "a.mp4", **options), transcode(CLEAN, "b.mp4", vmaf_scale="960x540", **options)
    assert "--vmaf-scale" in own.warnings[0] and not scaled.warnings
    assert scaled.predicted["crf"] < own.predicted["crf"] - 2 and scaled.width == own.width


def test_vmaf_of_hdr_is_doubted():
    make("in.mkv", "-vf setparams=color_trc=smpte2084 -pix_fmt yuv420p10le -c:v ffv1", seconds=0.2)
    assert any("HDR" in each for each in transcode("in.mkv", "out.mkv", vmaf=80, codec="x264", **QUICK).warnings)


def test_an_excerpt_is_set_against_its_own_part(cli, run):
    make("in.mp4", "-crf 20 -preset ultrafast -g 25", seconds=10)
    words = "-ss", 4, "-t", 1, "--crf", 20, "--filter", "none", "--preset", "ultrafast"
    done = cli("denoise", "in.mp4", "out.mp4", *words, "--json", "-")
    assert json.loads(done.out)["excerpt_bytes"] == pytest.approx(os.path.getsize("in.mp4") / 10, rel=0.2)
    assert "in the excerpt" in done.err and run("in.mp4", *words, "--min-saving", "60%")[0]["status"] == "skipped"


def peak_bytes(*words):
    process = subprocess.Popen([*COMMAND, "denoise", *map(str, words), "-y", "-q"])
    _, process.returncode, used = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return used.ru_maxrss * 1024


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="it asks Unix for a process's peak memory")
def test_trial_encoders_are_freed():
    ffmpeg("-f lavfi -i testsrc2=640x360:d=7 -preset ultrafast in.mp4")
    job = "in.mp4", "out.mp4", "--preset", "veryfast", "--threads", 2
    assert peak_bytes(*job, "--bitrate", "300k") < 1.3 * peak_bytes(*job, "--crf", 23)


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="it asks Unix for a process's peak memory")
@pytest.mark.parametrize("words", ["-ss 98 --size 1600k", "-c:v vp9 --size 78M"])
def test_audio_is_not_held(words):
    inputs = "-f lavfi -i color=gray:64x64:r=2:d=100 -f lavfi -i anullsrc=cl=7.1:r=48000:d=100"
    ffmpeg(f"{inputs} -g 2 -preset ultrafast -c:a pcm_s16le in.mkv")
    job = "in.mkv", "out.mkv", "--filter", "none"
    assert peak_bytes(*job, *words.split()) < peak_bytes(*job, *words.split()[:2]) + os.path.getsize("in.mkv") / 2


SECONDS = 3
CHAINS = {None: (1, 1), "hflip": (1, 1), "scale=48:32": (1, 1), "framestep=5": (5, 1), "setpts=PTS*2": (1, 2)}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return make(
        tmp_path_factory.mktemp("source") / "in.mkv", "-g 10 -c:a aac", TONE.replace("0.4", "3"), seconds=SECONDS
    )


@given(
    start=st.sampled_from([0, 0.4, 2, 5]),
    duration=st.sampled_from([None, 0.04, 0.6, 9]),
    fps=st.sampled_from([None, None, 10, 50]),
    crop=st.sampled_from([None, None, "auto", "64:64", "200:200"]),
    chain=st.sampled_from(list(CHAINS)),
    where=st.sampled_from(["pre_vf", "post_vf"]),
    rate=st.sampled_from([{}, {"size": "90k"}, {"size": 500}, {"bitrate": "80k"}, {"vmaf": 80}, {"crf": 30}]),
    suffix=st.sampled_from(["mkv", "mp4", "ts", "mov", "nut", "avi", "flv", "h264"]),
)
def test_any_options_give_the_right_frames_or_one_line(source, start, duration, fps, crop, chain, where, rate, suffix):
    options = {"start": start, "duration": duration, "fps": fps, "crop": crop, where: chain, "preset": "ultrafast"}
    try:
        result = transcode(source, f"out.{suffix}", overwrite=True, codec="x264", threads=1, **options, **rate)
    except codecfilt.CodecfiltError as error:
        small = "vmaf" in rate and chain == "scale=48:32"
        assert start > SECONDS or crop == "200:200" or "size" in rate or small, error
        assert "\n" not in str(error) and ";" in str(error)
        return
    step, stretch = CHAINS[chain]
    count = -(-round(25 * min(SECONDS - start, duration or SECONDS)) // step)
    last = Fraction((count - 1) * step * stretch, 25)
    assert len(pictures(f"out.{suffix}")) == result.frames
    if fps:
        assert last * fps - 1 <= result.frames <= (last + Fraction(step * stretch, 25)) * fps + 1
    else:
        assert result.frames == count
    if suffix not in ("h264", "avi"):
        shown = times(f"out.{suffix}")
        assert shown[-1] - shown[0] == pytest.approx((result.frames - 1) / fps if fps else float(last), abs=2e-3)
