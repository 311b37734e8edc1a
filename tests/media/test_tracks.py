"""Only the noise changes: everything beside the picture."""

import re
from pathlib import Path

import av
import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.media.output.containers import CONTAINERS
from tests.support import QUICK, TONE, describe, ffmpeg, make, packets, planes, times

both = pytest.mark.parametrize("target", ["out.mkv", "out.mp4"])
CHAPTERS = ";FFMETADATA1\ntitle=Fête\n" + "".join(
    f"[CHAPTER]\nTIMEBASE=1/10\nSTART={n}\nEND={n + 2}\ntitle=Part {n}\n" for n in (0, 2)
)


@pytest.fixture
def rich():
    Path("text.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nGrüß <i>dich</i>\n", "utf-8")
    Path("meta.txt").write_text(CHAPTERS, "utf-8")
    Path("font.ttf").write_bytes(b"not really a font")
    streams = (
        "-map 0 -map 1 -map 1 -map 2 -map_metadata 3 -c:a:0 aac -c:a:1 "
        "ac3 -attach font.ttf -metadata:s:t mimetype=font/ttf"
    )
    tags = "-metadata:s:a:1 language=deu -metadata:s:a:1 title=Kommentar -disposition:a:1 comment -disposition:s forced"
    return make("in.mkv", f"{streams} {tags} -metadata:s:v timecode=01:02:03:04", f"{TONE} -i text.srt -i meta.txt")


@both
def test_tracks_tags_and_chapters_are_kept(rich, target):
    warnings = transcode(rich, target, **QUICK).warnings
    shown = describe(target)
    for words in ("Fête", "Part 2", "(deu): Audio: ac3", "Kommentar", "(comment)", "(forced)", "01:02:03:04"):
        assert words in shown
    assert [packet[2] for packet in packets(target)] == [packet[2] for packet in packets(rich)]
    assert [packet[1] for packet in packets(target)] == pytest.approx([packet[1] for packet in packets(rich)], abs=2e-3)
    assert re.search(
        r"00,1\d\d --> 00:00:00,3\d\d\s+Grüß <i>dich</i>", ffmpeg(f"-copyts -i {target} -f srt -").stdout.decode()
    )
    if target == "out.mkv":
        with av.open(target) as container:
            assert container.streams.attachments[0].data == b"not really a font" and not warnings
    else:
        assert "converted to mov_text" in warnings[0] and re.search("font.ttf.*dropped; mkv would", warnings[1])


def test_strict_and_leaving_out(rich):
    with pytest.raises(codecfilt.CodecfiltError, match="font.ttf"):
        transcode(rich, "out.mp4", strict=True)
    transcode(rich, "out.mkv", audio=False, subtitles=False, strict=True, **QUICK)
    assert "Audio" not in describe("out.mkv") and "Subtitle" not in describe("out.mkv")


@pytest.mark.parametrize(
    "source, target, codec", [("pcm_u8", "out.mp4", "aac"), ("aac", "out.webm", "opus"), ("flac", "out.ts", "aac")]
)
def test_audio_is_converted_where_it_cannot_be_copied(source, target, codec):
    warnings = transcode(make("in.mkv", f"-c:a {source} -ar 22050", TONE), target).warnings
    sound = np.frombuffer(ffmpeg(f"-i {target} -ar 48000 -ac 1 -f f32le -").stdout, np.float32)
    assert f"Audio: {codec}" in describe(target) and "converted" in warnings[0]
    assert len(sound) == pytest.approx(19200, abs=4000) and np.abs(np.fft.rfft(sound, 48000)).argmax() == pytest.approx(
        440, abs=3
    )


@both
def test_cover_art_and_quicktime_subtitles(target):
    ffmpeg("-f lavfi -i color=red:s=32x32 -frames:v 1 cover.png")
    Path("text.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nHello\n")
    make(
        "in.mp4",
        "-map 0 -map 1 -map 2 -c:v:1 copy -disposition:v:1 attached_pic -c:s mov_text -timecode 10:00:00:00",
        "-i cover.png -i text.srt",
    )
    transcode("in.mp4", target, strict=True, **QUICK)
    assert "(attached pic)" in describe(target) and "10:00:00:00" in describe(target)
    assert Path("cover.png").read_bytes() in [packet[2] for packet in packets(target, "video")]
    assert b"Hello" in ffmpeg(f"-i {target} -f srt -").stdout


@both
def test_an_edit_list_keeps_audio_in_sync(target):
    ffmpeg(f"-ss 0.5 -i {make('whole.mp4', '-g 50', '-f lavfi -i sine=d=1', seconds=1)} -c copy in.mp4")
    transcode("in.mp4", target, strict=True, **QUICK)
    assert times(target) == pytest.approx(times("in.mp4"), abs=1e-3) and len(times(target)) == 12
    assert packets(target)[-1][1:] == (pytest.approx(packets("in.mp4")[-1][1], abs=1e-3), packets("in.mp4")[-1][2])


@pytest.mark.parametrize("source", ["in.mp4", "in.mkv", "in.ts", "in.avi", "in.mpg"])
def test_an_excerpt_has_the_right_frames_and_audio(source):
    make(source, "-g 12 -bf 2 -c:a mp2", "-f lavfi -i sine=d=3", seconds=3)
    first = next(
        index for index, time in enumerate(times(source)) if time - min(times(source)[0], packets(source)[0][1]) >= 1.5
    )
    transcode(source, "out.mkv", start="0:01.5", duration=1, filter="none", codec="ffv1")
    result, whole = planes("out.mkv")[0], planes(source)[0]
    assert len(result) == 25 and any(
        np.array_equal(result, whole[first + off : first + off + 25]) for off in (0, 1, 2 * (source == "in.avi"))
    )
    assert (
        0 <= times("out.mkv")[0] < 0.041
        and 0 <= packets("out.mkv")[0][1] < 0.03
        and 0.96 < packets("out.mkv")[-1][1] < 1
    )


def test_an_excerpt_moves_chapters_subtitles_and_timecode(rich):
    transcode(rich, "out.mkv", start=0.24, **QUICK)
    shown = describe("out.mkv")
    assert "Part 0" not in shown and "start 0.000000" in shown and "01:02:03:10" in shown
    assert packets("out.mkv", "subtitle")[0][1] == 0


@pytest.mark.parametrize("language", [*sorted(CONTAINERS["mov"].languages - {"und"}), "deu"])
def test_a_language_is_kept_in_mov_or_named(language):
    warnings = transcode(
        make("in.mkv", f"-metadata:s:v language={language}", seconds=0.04), "out.mov", **QUICK
    ).warnings
    assert (f"({language})" in describe("out.mov")) == (not warnings) == (language != "deu")


@pytest.mark.parametrize(
    "source, codec, target, written",
    [
        ("in.avi", "pcm_s16le", "out.mp4", "pcm_s16le"),
        ("in.mkv", "pcm_s24le", "out.mp4", "pcm_s24le"),
        ("in.avi", "mp2", "out.avi", "mp2"),
        ("in.avi", "ac3", "out.avi", "aac"),
        ("in.avi", "wmav2", "out.nut", "pcm_s16le"),
    ],
)
def test_audio_is_copied_only_where_the_copy_plays(source, codec, target, written):
    make(source, f"-ac 2 -c:a {codec}", "-f lavfi -i sine=d=1:r=48000", seconds=1)
    asked = {"audio_codec": "copy"} if target == "out.mp4" else {}  # by default, an MP4 gets audio that phones play
    codes = [notice["code"] for notice in transcode(source, target, filter="none", verify=True, **asked).notices]
    with av.open(target) as container:
        assert container.streams.audio[0].codec_context.codec.canonical_name == written
    assert ("track_converted" in codes) == (written != codec)


def test_a_muxer_that_refuses_the_video_says_why():
    with pytest.raises(codecfilt.CodecfiltError, match=r"out.mov: .*\(vp9 only supported in MP4\)"):
        transcode(make("in.mkv"), "out.mov", codec="vp9")
