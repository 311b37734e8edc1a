"""An MP4 plays on phones and in browsers, and plays what was switched on."""

import re
import subprocess
from pathlib import Path

import av
import pytest

from codecfilt import transcode
from tests.media.boxes import contents
from tests.support import COMMAND, QUICK, TONE, make, pictures


def audio_codec(name):
    with av.open(name) as file:
        return file.streams.audio[0].codec_context.codec.canonical_name


@pytest.mark.parametrize("pix_fmt", ["yuv422p10le", "yuv420p10le", "yuv444p", "gray", "gbrp"])
def test_h264_in_mp4_is_8_bit_420_and_says_so(pix_fmt):
    result = transcode(make("in.mkv", f"-c:v ffv1 -pix_fmt {pix_fmt}"), "out.mp4", **QUICK)
    assert pictures("out.mp4")[0].format.name in ("yuv420p", "yuvj420p")
    assert "--pix-fmt source" in result.warnings[0]


@pytest.mark.parametrize("codec", ["libmp3lame", "mp2", "libopus", "flac", "pcm_s16le", "libvorbis"])
def test_audio_that_apples_players_refuse_becomes_aac(codec):
    result = transcode(make("in.mkv", f"-c:a {codec}", TONE), "out.mp4", **QUICK)
    assert audio_codec("out.mp4") == "aac"
    assert "--audio-codec copy" in result.warnings[0]


@pytest.mark.parametrize(
    "target, options",
    [
        ("out.mp4", {"pix_fmt": "source", "audio_codec": "copy"}),
        ("out.mov", {}),
        ("out.mkv", {}),
        ("out.mp4", {"purpose": "archive", "crf": 20}),
    ],
)
def test_the_sources_formats_can_be_kept(target, options):
    source = make("in.mkv", "-c:v ffv1 -pix_fmt yuv422p10le -c:a libmp3lame", TONE)
    result = transcode(source, target, **options, **QUICK)
    assert (result.pix_fmt, audio_codec(target), result.warnings) == ("yuv422p10le", "mp3", [])


def enabled(name, handler):
    tracks = [track for track in contents(name, b"trak") if re.search(b"hdlr.{8}" + handler, track, re.DOTALL)]
    return [bool(track[track.index(b"tkhd") + 7] & 1) for track in tracks]


@pytest.mark.parametrize("flags, on", [(["default"] * 3, 0), (["0"] * 3, 0), (["0", "default", "default"], 1)])
def test_one_audio_track_is_on(flags, on):
    dispositions = " ".join(f"-disposition:a:{number} {flag}" for number, flag in enumerate(flags))
    transcode(make("in.mkv", f"-map 0 -map 1 -map 1 -map 1 -c:a aac {dispositions}", TONE), "out.mp4", **QUICK)
    assert enabled("out.mp4", b"soun") == [number == on for number in range(3)]


@pytest.mark.parametrize("target", ["out.mp4", "out.mov", "-"])
@pytest.mark.parametrize(
    "flags, on", [(["0", "0"], [False, False]), (["0", "forced"], [False, True]), (["default"] * 2, [True, False])]
)
def test_subtitles_that_were_off_stay_off(flags, on, target):
    Path("s.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nline\n")
    make("in.mkv", f"-map 0 -map 1 -map 1 -disposition:s:0 {flags[0]} -disposition:s:1 {flags[1]}", "-i s.srt")
    if target == "-":
        command = [*COMMAND, "denoise", "in.mkv", "-", "-f", "mp4", "--filter=none"]
        Path(target := "piped.mp4").write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    else:
        transcode("in.mkv", target, **QUICK)
    assert enabled(target, b"(sbtl|text)") == on
    assert len(pictures(target)) == 10


@pytest.mark.parametrize("source", ["in.mp4", "in.mkv"])
def test_copied_hevc_has_the_tag_that_apples_players_take(source):
    make(source, "-map 0 -map 0 -c:v:0 libx264 -c:v:1 libx265" + " -tag:v:1 hvc1" * (source == "in.mp4"))
    transcode(source, "out.mp4", **QUICK)
    assert contents("out.mp4", b"stsd")[1][12:16] == b"hvc1"


def test_strict_keeps_the_pixel_format_and_says_that_few_play_it():
    result = transcode(make("in.mkv", "-pix_fmt yuv422p"), "out.mp4", strict=True, **QUICK)
    assert (result.pix_fmt, [notice["code"] for notice in result.notices]) == ("yuv422p", ["compatibility"])
