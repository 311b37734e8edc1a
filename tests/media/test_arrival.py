"""Every stream and channel arrives, or is named."""

import subprocess
from pathlib import Path

import av
import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from tests.media.recordings import audio_offsets, decoded, joined, record, seconds_heard
from tests.support import COMMAND, QUICK, ffmpeg, make, packets, times

PICTURE = "-f lavfi -i testsrc2=64x48:r=5:d={}"


def with_a_late_track(name, words):
    late = "-f lavfi -i sine=d=30 -itsoffset 20 -f lavfi -i sine=f=900:d=5"
    ffmpeg(f"{PICTURE.format(30)} {late} -map 0 -map 1 -map 2 {words} {name}")
    return name


@pytest.mark.parametrize("name, words", [("in.vob", "-r 25 -c:a ac3"), ("in.ts", "-c:v libx264 -c:a aac")])
def test_a_track_that_starts_late_is_followed(name, words):
    transcode(with_a_late_track(name, words), "out.mkv", strict=True, **QUICK)
    late = [time for index, time, _ in packets("out.mkv") if index == 2]
    assert (late[0], late[-1]) == pytest.approx((20, 25), abs=0.2) and times("out.mkv")[0] < 0.1
    assert seconds_heard("out.mkv") == pytest.approx(30, abs=0.1)


def test_from_a_pipe_a_late_track_is_a_loss_and_the_rest_is_kept():
    data = Path(with_a_late_track("in.vob", "-r 25 -c:a ac3")).read_bytes()
    command = [*COMMAND, "denoise", "-", "out.mkv", "--strict", "--filter", "none", "--preset", "ultrafast"]
    done = subprocess.run(command, input=data, capture_output=True)
    assert done.returncode == 1 and b"audio track" in done.stderr and len(times("out.mkv")) == 750


def test_pids_that_change_are_followed():
    words = "-c:v libx264 -c:a mp2 -mpegts_start_pid {} -output_ts_offset {}"
    parts = [record(f"{n}.ts", 8, words.format(256 + 256 * (n % 2), 8 * n), rate=10) for n in range(3)]
    assert transcode(joined("in.ts", *parts), "out.mkv", **QUICK).frames == 240
    assert seconds_heard("out.mkv") == pytest.approx(24, abs=0.2)


def tones(layout):
    """Each channel has a pitch of its own; all are low enough for LFE."""
    names = [channel.name for channel in av.AudioLayout(layout).channels]
    waves = "|".join(f"0.3*sin(2*PI*{40 + 10 * index}*t)" for index in range(len(names)))
    make("in.mkv", "-c:a flac", f"-f lavfi -i aevalsrc={waves}:c={layout}:s=48000:d=1")
    return {40 + 10 * index: name for index, name in enumerate(names)}


def places(name):
    """For each channel that sounds, its pitch."""
    sounds, resampler = decoded(name, "audio"), av.AudioResampler("fltp")
    samples = np.concatenate([each.to_ndarray() for sound in sounds for each in resampler.resample(sound)], axis=1)
    spectra = np.abs(np.fft.rfft(samples[:, 9600:33600]))
    found = zip(sounds[0].layout.channels, spectra, strict=True)
    return {channel.name: 2 * int(spectrum.argmax()) for channel, spectrum in found if spectrum.max() > 1000}


@pytest.mark.parametrize("layout", ["2.1", "3.1", "4.1", "quad", "5.0(side)", "5.1(side)", "6.1", "7.1"])
@pytest.mark.parametrize("codec, target", [("flac", "out.mkv"), ("opus", "out.webm"), ("aac", "out.mp4")])
def test_converted_audio_keeps_each_channel_in_its_place(layout, codec, target):
    source = tones(layout)
    transcode("in.mkv", target, audio_codec=codec, filter="none", strict=True)
    found = places(target)
    assert set(found.values()) == set(source)
    assert all(place == source[pitch] or {place[0], source[pitch][0]} <= {"S", "B"} for place, pitch in found.items())


def test_a_mixdown_names_its_cause():
    tones("5.1")
    with pytest.raises(codecfilt.CodecfiltError, match="loses FC, LFE.*libmp3lame in mkv has no layout"):
        transcode("in.mkv", "out.mkv", audio_codec="mp3", strict=True, **QUICK)


@pytest.mark.parametrize("speed", [1.01, 0.99])
def test_converted_audio_follows_its_timestamps(speed):
    beeps = f"aevalsrc='0.8*sin(6000*t)*between(mod(t/{speed},1),0.4,0.5)':s=48000:d={12 * speed}"
    record("picture.mkv", 12, audio=0)
    ffmpeg(f"-i picture.mkv -f lavfi -i {beeps} -c:v copy -af asetpts=PTS/{speed} -c:a pcm_s16le in.mkv")
    warnings = transcode("in.mkv", "out.mkv", audio_codec="flac", **QUICK).warnings
    assert np.abs(audio_offsets("out.mkv")).max() < 0.03 and seconds_heard("out.mkv") == pytest.approx(12, abs=0.03)
    assert len(warnings) == (speed > 1)


@pytest.mark.parametrize(
    "name, codec", [("in.ogv", "libtheora"), ("in.avi", "mpeg4 -bf 2"), ("in.avi", "libx264 -bf 2")]
)
def test_gaps_are_kept(name, codec):
    gap = "-vf select=not(between(n\\,10\\,49)) -fps_mode passthrough"
    words = "-vf loop=40:1:10,setpts=N/25/TB,trim=end=3 -g 250" if name == "in.ogv" else gap
    ffmpeg(f"-f lavfi -i testsrc2=64x48:r=25:d=3 {words} -c:v {codec} {name}")
    transcode(name, "out.mkv", strict=True, **QUICK)
    assert times("out.mkv")[-1] == pytest.approx(2.96, abs=0.045)


def test_copy_ts_keeps_a_jump_forward():
    parts = [record(f"{n}.ts", 1, f"-c:v libx264 -output_ts_offset {60 * n}") for n in range(2)]
    transcode(joined("in.ts", *parts), "out.mkv", copy_ts=True, strict=True, **QUICK)
    assert times("out.mkv") == pytest.approx(times("in.ts"), abs=2e-3)


@pytest.mark.parametrize("name, codec", [("in.mkv", "srt"), ("in.mp4", "mov_text")])
def test_subtitles_are_clipped_at_both_ends(run, name, codec):
    Path("s.srt").write_text("1\n00:00:01,000 --> 00:00:19,000\nsign\n")
    ffmpeg(f"{PICTURE.format(20)} -i s.srt -preset ultrafast -g 5 -c:s {codec} {name}")
    transcode(name, "out.mkv", start=10, duration=4, **QUICK)
    run(name, "-f", "mkv", "--chunk-seconds", 1, "-ss", 10, "-t", 4, "--filter", "none")
    for output in ("out.mkv", "out/in.mkv"):
        with av.open(output) as file:
            assert [(p.pts, p.duration) for p in file.demux(subtitles=0) if p.size] == [(0, 4000)]


def test_displaced_bitmap_subtitles_are_named():
    header = b"PG" + bytes(8) + b"\x16\x00\x0b\x00\x60\x00\x40\x10\x00\x00\x80\x00\x00\x00"
    Path("s.sup").write_bytes(4 * (header + b"PG" + bytes(8) + b"\x80\x00\x00"))
    make("in.mkv", "-map 0 -map 1 -c:s copy", "-f sup -i s.sup")
    assert not any("drawn for" in each for each in transcode("in.mkv", "same.mkv", **QUICK).warnings)
    for options in ({"crop": "64:48"}, {"post_vf": "scale=48:32"}):
        with pytest.raises(codecfilt.CodecfiltError, match="drawn for 96x64"):
            transcode("in.mkv", "out.mkv", strict=True, **options, **QUICK)


@pytest.mark.parametrize("where", ["pre_vf", "post_vf"])
def test_swallowed_frames_are_named_with_a_way_out_that_works(where):
    (warning,) = transcode(make("in.mkv"), "a.mkv", **{where: "tmedian=2"}, **QUICK).warnings
    assert "swallowed 4 of 10" in warning
    mended = transcode("in.mkv", "b.mkv", strict=True, **{where: f"{warning.split()[-1]},tmedian=2"}, **QUICK)
    assert mended.frames == 10 and not transcode("in.mkv", "c.mkv", **{where: "fps=5"}, **QUICK).warnings
