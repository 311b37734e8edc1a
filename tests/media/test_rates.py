"""What the encoder is told of a bitrate and of a cap."""

import os

import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.core.encoders import ENCODERS
from codecfilt.core.settings import Settings
from codecfilt.media.output import rates
from codecfilt.media.output.encoder_config import EncoderConfig
from tests.support import ffmpeg, make, times


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_grain_counts_against_the_bitrate_and_the_cap(codec):
    ffmpeg("-f lavfi -i testsrc2=160x120:r=50:d=4,noise=alls=14:allf=t in.y4m")
    job = {"codec": codec, "preset": "ultrafast", "bitrate": "90k", "encoder_options": {"maxrate": "90k"}}
    plain, grainy = (transcode("in.y4m", f"{n}.mkv", grain=n, tune_for="none", **job).video_bytes for n in (0, "auto"))
    assert 0.8 * plain < grainy < 1.08 * plain and 8 * grainy < 90_000 * (4 + 1)


def test_grain_comes_off_rates_inside_the_encoders_parameters():
    settings = Settings(encoder_options={"x265-params": "vbv-maxrate=200:vbv-bufsize=200"})
    told = rates.for_encoder(EncoderConfig.of(ENCODERS["libx265"], settings), 44_000, "out.mkv").options
    assert told == {"x265-params": "vbv-maxrate=156:vbv-bufsize=200"}


def test_a_rate_that_the_grain_alone_would_fill_is_refused():
    with pytest.raises(codecfilt.UsageError, match="grain alone takes"):
        transcode(make("in.mkv"), "out.mkv", codec="x265", grain="auto", bitrate="10k")


def test_only_a_typed_bitrate_is_refused_for_lying_above_the_cap(run):
    calm = "-f lavfi -i color=gray:96x64:r=25:d=2 -filter_complex concat -g 25 -crf 10"
    make("in.mkv", inputs=calm, seconds=1)
    cap = "--filter=none", "--preset=ultrafast", "--encoder-option", "maxrate=120k"
    row = run("in.mkv", "--chunk-seconds", 1, "--bitrate", "100k", "--two-pass", *cap)[0]
    assert row["chunks"] == 3 and len(times("out/in.mkv")) == 75
    assert run("in.mkv", "--size", "1M", *cap)[0]["status"] == "done" and os.path.getsize("out/in.mkv") < 70_000
    assert "maxrate lies below" in run("in.mkv", "--bitrate", "200k", *cap).err
