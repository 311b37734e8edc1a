"""Time runs as it did in the source."""

import struct
from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt import CodecfiltError, transcode
from tests.media.boxes import contents, rewrite
from tests.media.recordings import audio_offsets, joined, record
from tests.support import QUICK, ffmpeg, make, times


def codes(result):
    return [notice["code"] for notice in result.notices]


def seconds(name):
    with av.open(name) as file:
        return file.duration / av.time_base


@pytest.mark.parametrize("rate", [12, 12.5, 10, 25])
@pytest.mark.parametrize("name", ["in.h264", "in.hevc"])
def test_a_bare_stream_keeps_the_rate_that_it_states(name, rate):
    ffmpeg(f"-f lavfi -i testsrc2=96x64:r={rate}:d=2 -preset ultrafast {name}")
    assert codes(transcode(name, "out.mp4", **QUICK)) == []
    assert seconds("out.mp4") == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("name, words", [("in.mjpeg", "-pix_fmt yuvj420p"), ("%02d.png", "-pix_fmt rgb24")])
def test_a_rate_that_is_guessed_is_named(name, words):
    make(name, words)
    assert "rate_guessed" in codes(transcode(name, "out.mkv", **QUICK))
    assert "rate_guessed" not in codes(transcode(name, "given.mkv", input_rate=5, **QUICK))
    assert seconds("given.mkv") == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("b_frames", [0, 3])
@pytest.mark.parametrize(
    "target, options",
    [("out.mp4", {}), ("out.mp4", {"post_vf": "hflip"}), ("out.mov", {"codec": "x265"}), ("out.mkv", {})],
)
def test_a_last_frame_that_is_held_stays_so(b_frames, target, options):
    held = "setts=duration=if(eq(N\\,29)\\,5/TB\\,DURATION)"
    ffmpeg(f"-f lavfi -i testsrc2=96x64:r=30:d=1 -bf {b_frames} -bsf:v {held} in.mp4")
    transcode("in.mp4", target, filter="none", **options)
    with av.open(target) as file:
        last = max((packet for packet in file.demux(video=0) if packet.size), key=lambda packet: packet.pts)
        assert float((last.pts + last.duration) * last.time_base) == pytest.approx(seconds("in.mp4"), abs=0.1)


def with_edits(name, *edits):
    """Each edit is a start and a length in seconds of the recording, and a speed."""
    movie_scale = int.from_bytes(contents(name, b"mvhd")[0][12:16])
    scales = iter(int.from_bytes(header[12:16]) for header in contents(name, b"mdhd"))

    def change(kind, body):
        if kind != b"elst":
            return body
        scale = next(scales)
        entries = [(length / speed * movie_scale, start * scale, speed * 65536) for start, length, speed in edits]
        return struct.pack(">II", 0, len(edits)) + b"".join(struct.pack(">iii", *map(round, each)) for each in entries)

    rewrite(name, change)


def test_slow_motion_in_an_edit_list_stays_slow_with_its_sound():
    with_edits(record("in.mov", 3, "-bf 0 -g 5 -c:a pcm_s16le", rate=50), (0, 1, 1), (1, 1, 0.25), (2, 1, 2))
    result = transcode("in.mov", "out.mkv", verify=True, **QUICK)
    steps = np.repeat([0.02, 0.08, 0.01], 50)
    assert times("out.mkv") == pytest.approx(np.cumsum(steps) - steps, abs=0.002)
    assert abs(audio_offsets("out.mkv")).max() < 0.06
    assert codes(result) == ["track_converted"]


def test_an_excerpt_of_slow_motion_counts_the_time_that_is_shown():
    with_edits(record("in.mov", 2, "-bf 0 -g 5", audio=0), (0, 1, 0.5), (1, 1, 1))
    assert transcode("in.mov", "out.mkv", start=1.2, duration=1.2, **QUICK).frames == 10 + 10


def test_an_edit_list_that_plays_backward_is_refused():
    with_edits(record("in.mov", 1, "-bf 0", audio=0), (1, -1, -1))
    with pytest.raises(CodecfiltError, match="backward"):
        transcode("in.mov", "out.mkv", **QUICK)


def test_a_subtitle_ends_where_the_edit_list_does():
    Path("s.srt").write_text("1\n00:00:00,000 --> 00:00:02,000\nline\n")
    with_edits(make("in.mp4", "-bf 0 -c:s mov_text", "-i s.srt", seconds=2), (0, 1, 1))
    transcode("in.mp4", "out.mp4", **QUICK)
    assert seconds("out.mp4") == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("suffix", ["mp4", "flv", "wmv"])
def test_a_second_recording_behind_the_first_is_a_loss(run, suffix):
    first, second = make(f"a.{suffix}", "-g 5", seconds=1), make(f"b.{suffix}")
    assert "second_recording" not in codes(transcode(first, "one.mkv", **QUICK))
    (row,) = run(joined(f"in.{suffix}", first, second), "--chunk-seconds=0.3", "--filter=none", "--strict")
    assert row["error_code"] == "second_recording"


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kind", ["md5", "crc", "checksum"])
def test_damage_in_hevc_is_found_by_its_picture_hashes(kind, threads):
    make("in.mp4", f"-c:v libx265 -x265-params hash={['md5', 'crc', 'checksum'].index(kind) + 1}:crf=10:log-level=0")
    assert codes(transcode("in.mp4", "sound.mkv", threads=threads, **QUICK)) == []
    with av.open("in.mp4") as file:
        place = [packet.pos + packet.size * 3 // 4 for packet in file.demux(video=0) if packet.size][1]
    data = bytearray(Path("in.mp4").read_bytes())
    data[place] ^= 0x15
    Path("in.mp4").write_bytes(data)
    assert "picture hashes" in transcode("in.mp4", "out.mkv", threads=threads, **QUICK).warnings[0]


@pytest.mark.parametrize("excerpt", [{}, {"duration": 1.5}])
def test_a_missing_reference_in_hevc_is_damage(excerpt):
    make("whole.mkv", "-c:v libx265 -x265-params keyint=25:log-level=0", seconds=2)
    ffmpeg("-i whole.mkv -c copy -bsf:v noise=drop=eq(n\\,1) in.mkv")
    assert "damage" in codes(transcode("in.mkv", "out.mkv", **excerpt, **QUICK))
