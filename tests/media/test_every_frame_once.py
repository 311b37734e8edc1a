"""Each frame comes out once and in order, and a count that nothing explains is an error."""

import itertools
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.core.system import ordinary_priority
from codecfilt.media.input.decoding import Decoder
from codecfilt.media.output import encoding
from codecfilt.pipeline.wiring import Pipeline
from tests.support import QUICK, ffmpeg, make, planes

COUNT, STEP = 14, 14
SIZES = {"small": (96, 64), "large": (1296, 720)}
# By encoder: its options, and the formats that hold it. The first is the raw stream.
STREAMS = {
    "h264": ("libx264", {"preset": "ultrafast", "bf": "2"}, "h264 mp4 mov matroska mpegts avi flv nut vob"),
    "h264 without B-frames": ("libx264", {"preset": "ultrafast"}, "h264 mp4 matroska mpegts avi flv"),
    "hevc": (
        "libx265",
        {"preset": "ultrafast", "x265-params": "log-level=none"},
        "hevc mp4 mov matroska mpegts flv nut vob",
    ),
    "mpeg2": ("mpeg2video", {"bf": "2", "qmax": "3"}, "mpeg2video mp4 mov matroska mpegts avi nut vob"),
    "mpeg4": ("mpeg4", {"bf": "2", "qmax": "3"}, "m4v mp4 mov matroska mpegts avi nut vob"),
    "vp9": ("libvpx-vp9", {"deadline": "realtime", "cpu-used": "8", "crf": "20"}, "ivf mp4 matroska webm avi flv nut"),
    "av1": ("libsvtav1", {"preset": "12"}, "obu ivf mp4 matroska webm avi flv nut"),
}
SUFFIXES = {"matroska": "mkv", "mpegts": "ts", "mpeg2video": "m2v"}


def numbered(name, muxer, encoder, options, size):
    """Each frame's brightness tells its number."""
    with av.open(name, "w", muxer) as file:
        stream = file.add_stream(encoder, 25, options | {"g": "6"}, width=size[0], height=size[1], pix_fmt="yuv420p")
        with ordinary_priority():  # or SVT-AV1 leaves this thread at real-time priority for all later tests
            file.start_encoding()
        for number in range(COUNT):
            samples = np.full((size[1] * 3 // 2, size[0]), 128, np.uint8)
            samples[: size[1]] = 30 + STEP * number
            picture = av.VideoFrame.from_ndarray(samples, "yuv420p")
            picture.pts, picture.time_base = number, Fraction(1, 25)
            file.mux(stream.encode(picture))
        file.mux(stream.encode(None))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("codec, muxer", [(codec, each) for codec in STREAMS for each in STREAMS[codec][2].split()])
def test_each_numbered_frame_comes_once_and_in_order(monkeypatch, codec, muxer, size):
    monkeypatch.setenv("SVT_LOG", "1")
    numbered(name := f"in.{SUFFIXES.get(muxer, muxer)}", muxer, *STREAMS[codec][:2], SIZES[size])
    for threads in (1, 4):
        result = transcode(name, f"{threads}.y4m", filter="none", crop="16:16:0:0", threads=threads)
        numbers = np.rint((planes(f"{threads}.y4m")[0].mean(axis=(1, 2)) - 30) / STEP)
        assert numbers.tolist() == list(range(COUNT)) and result.frames == COUNT
        assert not [warning for warning in result.warnings if "the rest was kept" in warning]


def assert_refused(words, **options):
    with pytest.raises(codecfilt.CodecfiltError, match=f"{words}.*would be wrong"):
        transcode(make("in.mkv"), "out.mkv", **QUICK | options)
    assert [path.name for path in Path().iterdir()] == ["in.mkv"]


def test_a_decoder_that_doubles_frames_is_an_error(monkeypatch):
    decode = Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda *given: iter(2 * list(decode(*given))))
    assert_refused("packets were decoded into more frames")


@pytest.mark.parametrize("options", [{}, {"fps": 50, "pre_vf": "hflip"}, {"bitrate": "100k", "two_pass": True}])
def test_a_step_that_drops_a_frame_is_an_error(monkeypatch, options):
    run = Pipeline.filter
    monkeypatch.setattr(Pipeline, "filter", lambda *given: itertools.islice(run(*given), 1, None))
    assert_refused("10 frames became 9 in filtering", **options)


def test_an_encoder_that_drops_a_frame_is_an_error():
    class Lossy:
        name, width, height = "ffv1", 16, 16

        def encode_lazy(self, picture):
            return [SimpleNamespace(pts=picture.pts)] if picture is not None and picture.pts else []

    pictures = [av.VideoFrame(16, 16) for _ in range(3)]
    for number, picture in enumerate(pictures):
        picture.pts = number
    with pytest.raises(codecfilt.CodecfiltError, match="2 packets of 3 frames"):
        list(encoding.encode(pictures, SimpleNamespace(codec_context=Lossy()), "out.mkv"))


def test_a_photo_in_tiles_is_refused():
    tiled = Path(__file__).parents[3] / "shared/clips/awkward/tiled_photo.heic"
    if not tiled.exists():
        pytest.skip("it needs a phone's photo")
    with pytest.raises(codecfilt.CodecfiltError, match="stored as tiles"):
        transcode(tiled, "out.mkv")


def test_a_size_that_the_encoder_cannot_code_is_named():
    ffmpeg("-f lavfi -i color=gray:2x2:d=0.4 -c:v ffv1 in.mkv")
    with pytest.raises(codecfilt.CodecfiltError, match="2x2"):
        transcode("in.mkv", "out.mkv", grain="auto")
