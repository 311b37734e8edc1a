"""Damage is always named, and only damage is."""

from pathlib import Path

import av
import pytest

import codecfilt
from codecfilt import transcode
from tests.media.recordings import audio_offsets, decoded, record
from tests.support import QUICK, ffmpeg, make, times


@pytest.mark.parametrize("filling", [b"", b"\0"], ids=["cut out", "zeroed"])
@pytest.mark.parametrize("name, words", [("a.mkv", "-c:a aac"), ("a.webm", "-cpu-used 8"), ("a.flv", "-c:v libx264")])
def test_a_hole_is_named(name, words, filling):
    whole = Path(record(name, 4, f"{words} -g 10" + " -cluster_time_limit 400" * (name != "a.flv")))
    assert not transcode(whole, "whole.mkv", strict=True, **QUICK).warnings
    data = whole.read_bytes()
    start, end = len(data) * 4 // 10, len(data) * 6 // 10
    whole.write_bytes(data[:start] + filling * (end - start) + data[end:])
    result = transcode(name, "out.mkv", **QUICK)
    assert 40 < result.frames < 100 and "the rest was kept" in result.warnings[-1]


@pytest.mark.parametrize("codecs", ["-c:v libx264 -c:a aac", "-c:v mpeg2video -c:a mp2"])
@pytest.mark.parametrize("percent", [28, 42, 77])
def test_a_dropout_is_named_and_passed(codecs, percent):
    data = Path(record("whole.ts", 4, f"{codecs} -g 25")).read_bytes()
    start, end = (len(data) // 188 * share // 100 * 188 for share in (percent, percent + 5))
    Path("a.ts").write_bytes(data[:start] + data[end:])
    result = transcode("a.ts", "out.mp4", **QUICK)
    assert result.frames > 70 and times("out.mp4")[-1] > 3.9 and "the rest was kept" in " ".join(result.warnings)
    assert len(decoded("out.mp4", "audio")) > 130


@pytest.mark.parametrize("words", ["-c:v libx265 -x265-params log-level=0:keyint=12", "-c:v prores_ks", "-c:v ffv1"])
def test_threads_lose_no_good_frame_before_a_cut(words):
    data = Path(make("a.mov", f"{words} -movflags +faststart", seconds=2)).read_bytes()
    Path("a.mov").write_bytes(data[: len(data) * 6 // 10])
    one, many = (transcode("a.mov", f"{threads}.mkv", threads=threads, **QUICK) for threads in (1, 6))
    assert times("1.mkv") == times("6.mkv") and one.warnings == many.warnings != []


def test_frames_that_are_never_shown_are_no_damage():
    for step in (1, 2):
        words = f"-c:v libvpx -auto-alt-ref 1 -lag-in-frames 16 -b:v 60k -pass {step}"
        ffmpeg(f"-f lavfi -i testsrc=s=128x96:d=3,noise=alls=10:allf=t -pix_fmt yuv420p {words} a.webm")
    with av.open("a.webm") as file:
        assert sum(bool(packet.size) for packet in file.demux()) > len(decoded("a.webm"))
    assert not transcode("a.webm", "out.mkv", strict=True, **QUICK).warnings


@pytest.mark.parametrize("options", [{"duration": 0.1}, {"start": 0.29, "duration": 0.01}])
def test_an_excerpt_without_a_frame_is_no_damage(options):
    source = record("a.mkv", 1, "-c:a pcm_s16le -fps_mode passthrough -copyts", marks="trim=0.28")
    with pytest.raises(codecfilt.CodecfiltError, match="no frame lies within"):
        transcode(source, "out.mkv", **options)


def test_a_track_without_a_decoder_is_dropped_with_a_warning():
    data = Path(record("a.mkv", 1, "-c:a flac -write_crc32 0")).read_bytes()
    Path("a.mkv").write_bytes(data.replace(b"A_FLAC", b"A_WHAT"))
    result = transcode("a.mkv", "out.mkv", **QUICK)
    assert result.frames == 25 and "audio track 1 (unknown) is dropped, since this FFmpeg" in result.warnings[0]


def test_a_gap_in_converted_audio_is_filled():
    record("a.mkv", 3, "-c:a pcm_s16le -af aselect='not(between(t,0.7,1.2))'")
    transcode("a.mkv", "out.mkv", audio_codec="flac", **QUICK)
    assert sum(sound.samples for sound in decoded("out.mkv", "audio")) == pytest.approx(144000, abs=100)
    assert abs(audio_offsets("out.mkv")).max() < 0.005
