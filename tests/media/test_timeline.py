"""One timeline for all streams, the same through `denoise` and through `batch`."""

import re
import shutil
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from codecfilt import transcode
from codecfilt.media.timeline import Clock
from tests.media.recordings import audio_offsets, decoded, joined, record, seconds_heard
from tests.support import QUICK, ffmpeg, packets, times

IN_STEP = 0.045
MP2 = "-c:a mp2 -g 10"


@pytest.fixture
def convert(run):
    """Through `denoise`, and through `batch` in small chunks, which must agree. Returns the name and the warnings."""

    def both(source, suffix, **options):
        target = f"single.{suffix}"
        warnings = transcode(source, target, overwrite=True, **QUICK, **options).warnings
        flags = [f"--{key}".replace("_", "-") + f"={value}" * (value is not True) for key, value in options.items()]
        shutil.rmtree("out", ignore_errors=True)
        row = run(source, "--format", suffix, "--chunk-seconds=0.5", "--filter=none", "--preset=ultrafast", *flags)[0]
        assert times(row["target"]) == times(target) and packets(row["target"]) == packets(target)
        return target, warnings

    return both


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
@pytest.mark.parametrize(
    "source, offset", [("a.ts", 40000), ("a.ts", 95441.3), ("a.mpg", 3000)], ids=["late", "wrapping", "program stream"]
)
def test_a_broadcast_starts_at_zero(convert, source, offset, suffix):
    target, warnings = convert(record(source, 2, f"{MP2} -output_ts_offset {offset}"), suffix)
    assert times(target) == pytest.approx(np.arange(50) / 25 + 0.01, abs=0.011)
    assert all("converted to aac" in text for text in warnings)
    assert abs(audio_offsets(target)).max() < IN_STEP


@pytest.mark.parametrize("offset", [4000, 95441.3])
def test_copy_ts_keeps_the_clock(convert, offset):
    source = record("a.ts", 2, f"{MP2} -output_ts_offset {offset}")
    assert times(convert(source, "mkv", copy_ts=True)[0]) == pytest.approx(offset + 1.4 + np.arange(50) / 25, abs=0.01)
    assert times(convert(source, "mkv", copy_ts=True, start=1)[0])[0] == pytest.approx(offset + 2.4, abs=0.04)


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "webm"])
@pytest.mark.parametrize("offsets", [(0, 0, 0), (500, 20, 9000), (0, 6, 12)], ids=["reset", "both ways", "forward"])
def test_joined_recordings_are_closed_up_and_named(convert, offsets, suffix):
    parts = [record(f"{n}.ts", 1, f"{MP2} -output_ts_offset {offset}", 0.8) for n, offset in enumerate(offsets)]
    if suffix == "webm":  # where the sound is converted
        target, warnings = "a.webm", transcode(joined("a.ts", *parts), "a.webm", filter="none").warnings
    else:
        target, warnings = convert(joined("a.ts", *parts), suffix, strict=True)
    assert len(times(target)) == 75 and times(target)[-1] < 3.1 and abs(audio_offsets(target)).max() < IN_STEP
    assert sum("timestamps jump" in text for text in warnings) == 2


def test_an_excerpt_counts_on_the_closed_up_clock(convert):
    parts = [record(f"{n}.ts", 1, f"{MP2} -output_ts_offset {offset}", 0.8) for n, offset in enumerate((70, 0, 900))]
    target, _ = convert(joined("a.ts", *parts), "mkv", start=2.2)
    assert len(times(target)) == pytest.approx(21, abs=1) and abs(audio_offsets(target)).max() < IN_STEP


@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(0, 95000), st.sampled_from([0.6, 0.8, 1, 1.2])), min_size=2, max_size=4))
def test_random_joins_keep_every_frame_in_step(parts):
    files = [record(f"{n}.ts", 1, f"{MP2} -bf 2 -output_ts_offset {at}", heard) for n, (at, heard) in enumerate(parts)]
    transcode(joined("a.ts", *files), "a.mkv", overwrite=True, **QUICK)
    shown = times("a.mkv")
    assert len(shown) == 25 * len(parts) and shown[0] >= 0 and np.diff(shown).min() > 0.03
    assert abs(audio_offsets("a.mkv")).max() < IN_STEP


@dataclass
class Packet:
    stream: SimpleNamespace
    pts: int
    dts: int
    duration: int
    #: When it really happened, counted from the start of its part.
    truth: tuple[int, int]
    is_discard: bool = False
    is_keyframe: bool = True
    time_base: Fraction = Fraction(1, 1000)


def stream_of(index, part, clock, start, length, step):
    return [
        Packet(SimpleNamespace(index=index), clock + t, clock + t, step, (part, t)) for t in range(start, length, step)
    ]


def through_clock(stored, named=lambda *_: None):
    clock = Clock([0, 1, 2], 0, Fraction(1, 25), True, named)
    return [ready for packet in [*stored, None] for ready in clock.push(packet)]


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 10**7), st.integers(1500, 6000), *[st.integers(-300, 300)] * 3), max_size=5))
# In each of these, the offset that the second audio track had before it fell silent seems to fit when it returns.
@example([(0, 1500, -300, 7, 300), (14912, 6000, -300, -270, -216), (7783, 6000, 300, 35, 6)])
@example([(4488, 2888, 221, -300, 300), (3370, 1500, -250, 93, 271), (7485, 1500, 0, -300, 249)])
@example([(0, 1500, 300, -300, -246), (2715, 2896, 0, 282, -5), (4602, 1500, -11, -300, 0)])
# Here the first join leaves a gap in the audio, and the second jump is under five times as long.
@example([(8239121, 6000, 79, -300, 243), (0, 1500, -300, -300, -208), (4669, 1500, 0, 0, -16)])
def test_all_streams_of_a_part_get_one_offset(parts):
    stored, end = [], None
    for part, (clock, length, early, short, skew) in enumerate(parts):
        clock += 5000 * (end is not None and abs(clock - end) < 2000)  # else the join could not be told from a pause
        streams = [stream_of(0, part, clock, 0, length, 40), stream_of(1, part, clock, early, length - short, 24)]
        streams += [stream_of(2, part, clock, 0, length, 32)] * (part % 2 == 0)
        stored += sorted(sum(streams, []), key=lambda packet: packet.dts + (0, skew, abs(skew))[packet.stream.index])
        end = clock + length
    result = through_clock(stored)
    assert len(result) == len(stored)
    assert len({(packet.truth[0], packet.pts - packet.truth[1]) for packet in result}) == len(parts)
    for index in range(3):
        own = [packet for packet in result if packet.stream.index == index]
        assert all(b.pts >= a.pts + a.duration - 1 for a, b in zip(own, own[1:], strict=False))


@pytest.mark.parametrize("clock", [0, 5000, 10**6])
def test_a_track_that_returns_within_a_recording_takes_its_offset_and_is_no_jump(clock):
    first = [stream_of(index, 0, 2000, 0, 6000, 40) for index in range(3)]
    second = [stream_of(index, 1, clock, start, 12000, 40) for index, start in enumerate((0, 0, 5000))]
    stored = [packet for part in (first, second) for packet in sorted(sum(part, []), key=lambda packet: packet.dts)]
    jumps = []
    result = through_clock(stored, lambda at, _: jumps.append(at))
    assert len(result) == len(stored) and jumps == [pytest.approx(8)]
    assert {(packet.truth[0], packet.pts - packet.truth[1]) for packet in result} == {(0, 2000), (1, 8000)}


def test_one_wild_timestamp_moves_nothing_else():
    stored = sorted(stream_of(0, 0, 0, 0, 8000, 40) + stream_of(1, 0, 0, 0, 8000, 24), key=lambda packet: packet.dts)
    wild = next(packet for packet in stored if packet.stream.index == 0 and packet.pts == 2000)
    wild.pts = wild.dts = 10**7
    assert all(packet.pts == packet.truth[1] for packet in through_clock(stored))


def test_a_pause_of_the_picture_alone_is_kept():
    video = [packet for packet in stream_of(0, 0, 0, 0, 9000, 40) if not 1000 < packet.pts < 7000]
    stored = sorted(video + stream_of(1, 0, 0, 0, 9000, 24), key=lambda packet: packet.dts)
    assert all(packet.pts == packet.truth[1] for packet in through_clock(stored))


def test_no_frame_hides_behind_a_negative_time(convert):
    target, _ = convert(record("a.mkv", 2, f"{MP2} -output_ts_offset -0.6 -avoid_negative_ts disabled -bf 0"), "mp4")
    assert len(times(target)) == len(decoded("a.mkv")) and times(target)[0] >= 0


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "ts"])
def test_what_an_edit_list_cut_away_stays_away(convert, suffix):
    ffmpeg(f"-ss 1.7 -i {record('whole.mp4', 4, '-g 100')} -c copy a.mp4")
    target, _ = convert("a.mp4", suffix)
    assert 2.25 < seconds_heard(target) < 2.42 and abs(audio_offsets(target)).max() < IN_STEP


@pytest.mark.parametrize("rate", ["24000/1001", "60000/1001", "30"])
def test_a_constant_rate_survives_milliseconds(convert, rate):
    source = record("a.mkv", 2, "-g 12", rate=rate)
    with av.open(convert(source, "mp4")[0]) as file:
        video = file.streams.video[0]
        stored = [packet for packet in file.demux(video) if packet.size]
        for stamps in (sorted(packet.pts for packet in stored), [packet.dts for packet in stored]):
            assert {int(step) * Fraction(str(video.time_base)) for step in np.diff(stamps)} == {1 / Fraction(rate)}
    assert times(convert(source, "mkv")[0]) == times(source)


def soft_telecine(name):
    """Film in MPEG-2, flagged to be shown as 29.97 frames a second."""
    data = bytearray(Path(record("film.m2v", 3, "-bf 0", audio=0, rate="24000/1001")).read_bytes())
    flags = iter((0x82, 0, 0x02, 0x80) * 100)
    for start in (match.end() for match in re.finditer(b"\0\0\1[\xb3\xb5]", bytes(data))):
        if data[start - 1] == 0xB3:
            data[start + 3] = data[start + 3] & 0xF0 | 4
        elif data[start] >> 4 == 1:
            data[start + 1] &= ~8
        elif data[start] >> 4 == 8:
            data[start + 3] = data[start + 3] & ~0x82 | next(flags)
    Path("dvd.m2v").write_bytes(data)
    ffmpeg("-fflags +genpts -i dvd.m2v -c copy", name)
    return name


@pytest.mark.parametrize("source", ["a.mkv", "a.vob"])
@pytest.mark.parametrize("target", ["b.y4m", "b.avi", "b.mpg"])
def test_soft_telecine_keeps_its_length(source, target):
    result = transcode(soft_telecine(source), target, filter="none")
    with av.open(target) as file:
        assert result.frames == 72 and float(result.frames / file.streams.video[0].base_rate) == pytest.approx(
            3, abs=0.05
        )


@pytest.mark.parametrize(
    "target, options",
    [(f"b.{suffix}", {}) for suffix in ("mkv", "mp4", "ts", "flv", "mpg", "3gp")] + [("b.mp4", {"codec": "mpeg4"})],
)
def test_a_late_picture_is_kept(target, options):
    source = record("a.mkv", 2, "-c:a pcm_s16le -fps_mode passthrough -copyts", marks="trim=0.28")
    transcode(source, target, filter="none", **options)
    assert len(decoded(target)) == 43 and abs(audio_offsets(target)).max() < IN_STEP


@pytest.mark.parametrize("target", ["b.avi", "b.y4m"])
def test_a_late_picture_that_cannot_be_kept_is_named(target):
    source = record("a.mkv", 1, "-c:a pcm_s16le -fps_mode passthrough -copyts", marks="trim=0.28")
    assert any("starts 0.28 s late" in text for text in transcode(source, target, filter="none").warnings)
