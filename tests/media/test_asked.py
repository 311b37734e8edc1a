"""What was asked for comes out."""

import os
from pathlib import Path

import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.core.settings import Settings
from tests.media.recordings import audio_offsets, decoded, record
from tests.support import QUICK, WINDOWS, describe, ffmpeg, make, packets, pictures, planes, psnr


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "ppm", "dpx"])
def test_pictures_keep_their_colour(suffix):
    ffmpeg("-f lavfi -i color=0x30a060:s=64x48:d=0.04 -vf scale=out_color_matrix=bt709 -colorspace bt709 a.mp4")
    transcode("a.mp4", f"%d.{suffix}", filter="none")
    assert pictures(f"1.{suffix}")[0].to_ndarray(format="rgb24")[9, 9] == pytest.approx([0x30, 0xA0, 0x60], abs=7)


@pytest.mark.parametrize("target", ["b.mkv", "b.webm"])
@pytest.mark.parametrize("source, words", [("a.gif", ""), ("a.mov", "-c:v png -pix_fmt rgba")])
def test_gif_and_rgba(source, words, target):
    ffmpeg(f"-f lavfi -i testsrc2=s=64x48:d=0.12 {words} {source}")
    assert transcode(source, target).frames == len(pictures(target)) == 3


@pytest.mark.parametrize("codec", ["pcm_alaw", "pcm_mulaw"])
def test_g711_is_copied_into_matroska(codec):
    name = "it's [odd].mkv" if WINDOWS else "it's | [odd].mkv"
    assert not transcode(record("a.mkv", 1, f"-c:a {codec}", hertz=8000), name, **QUICK).warnings
    assert packets(name) == packets("a.mkv") and codec in describe(name) and len(pictures(name)) == 25


@pytest.mark.parametrize(
    "codec, options",
    [
        ("x264", {"maxrate": "200k"}),
        ("x265", {"maxrate": "200K"}),
        ("x264", {"x264-params": "vbv-maxrate=200"}),
        ("vp9", {"maxrate": "200k", "cpu-used": "5"}),
    ],
)
def test_maxrate_caps_the_rate(codec, options):
    make("a.y4m", size="160x128", seconds=4)
    result = transcode("a.y4m", "b.mkv", filter="none", codec=codec, crf=5, encoder_options=options)
    assert result.video_bytes * 8 / 4 < 280_000


@pytest.mark.parametrize("codec, crf", [("av1", 0), ("av1", 30.5), ("vp9", 0.5), ("x264", 55)])
def test_a_crf_is_never_silently_another(codec, crf):
    with pytest.raises(codecfilt.UsageError, match="has no CRF"):
        transcode("a.mkv", "b.mkv", codec=codec, crf=crf)


@pytest.mark.parametrize("codec, target", [("mpeg2video", "b.ts"), ("mpeg4", "b.mp4"), ("mpeg2video", "b.mkv")])
def test_old_codecs_encode_tagged_video_well(codec, target):
    make("a.mp4", "-vf setparams=color_primaries=bt709:color_trc=bt709:colorspace=bt709", size="320x240")
    transcode("a.mp4", target, codec=codec, filter="none")
    assert psnr(planes(target)[0], planes("a.mp4")[0]) > 36


def test_full_range_into_a_y4m_pipe_is_named(cli):
    make("a.mkv", "-color_range pc")
    assert "ignore y4m's tag" in cli("denoise", "a.mkv", os.devnull, "-f", "y4m", "-q").err
    assert not cli("denoise", "a.mkv", "b.y4m", "-q").err


def test_names_and_times_as_people_type_them():
    typed = {"codec": "H264", "format": "MP4", "effort": "FAST", "preset": "Fast", "pix_fmt": "YUV420P10"}
    typed |= {"start": "00:00:01,5", "duration": "1,250S", "strength": "Light", "crf": "20,5", "sigma": "AUTO"}
    meant = Settings(effort="fast", strength=0.7, start=1.5, duration=1.25, codec="h264", preset="fast", crf=20.5)
    assert vars(Settings.of(typed)) == vars(meant) | {"format": "mp4", "pix_fmt": "yuv420p10le"}
    assert Settings.of({"bitrate": "2,5m"}).bitrate == 2_500_000
    with pytest.raises(codecfilt.UsageError):
        Settings.of({"bitrate": "2,500k"})  # two and a half, or two thousand five hundred?


@pytest.mark.parametrize("suffix", ["flv", "mpg", "3gp"])
def test_more_containers(run, suffix):
    transcode(record("a.mkv", 2, "-c:a flac"), f"b.{suffix}")
    assert len(decoded(f"b.{suffix}")) == 50 and abs(audio_offsets(f"b.{suffix}")).max() < 0.045
    assert run(f"b.{suffix}")[0]["target"] == str(Path("out/b.mkv"))


def test_audio_is_converted_as_asked(cli):
    source = record("a.mkv", 3, "-c:a pcm_s24le")
    assert cli("denoise", source, "b.mp4", "-c:a", "OPUS", "-b:a", "24k", "--filter", "none").status == 0
    assert "Audio: opus" in describe("b.mp4") and sum(len(packet[2]) for packet in packets("b.mp4")) * 8 / 3 < 36_000
    transcode(source, "c.mkv", audio_codec="flac", **QUICK)
    ours, theirs = (np.concatenate([s.to_ndarray()[0] for s in decoded(n, "audio")]) for n in ("c.mkv", source))
    assert np.array_equal(ours, theirs)
