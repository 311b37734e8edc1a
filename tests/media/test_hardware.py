"""No test here has a graphics chip. They check what its encoder would be told."""

from dataclasses import replace
from fractions import Fraction

import av
import pytest

from codecfilt.core.encoders import X264_PRESETS, encoder_named
from codecfilt.core.errors import UsageError
from codecfilt.core.settings import Settings
from codecfilt.media.output import encoder_options
from codecfilt.media.output.containers import CONTAINERS
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.pixels import PixelFormat, planar_form
from codecfilt.media.video import RGB_MATRIX, VideoInfo
from codecfilt.plan.resolve import OutputRequest, resolve
from codecfilt.plan.source import Source
from tests.support import make

INFO = VideoInfo(1279, 720, PixelFormat("yuv", subsampling=(1, 1)), Fraction(1, 25), Fraction(25))
NAMES = [f"{standard}_{family}" for standard in ("h264", "hevc", "av1") for family in ("nvenc", "qsv", "amf")]
NAMES += ["h264_videotoolbox", "hevc_videotoolbox"]


def encoding_of(info, **options):
    request = OutputRequest("out.mkv", CONTAINERS["mkv"])
    return resolve(Settings(**options), Source("in", info), [request]).output.encoding


@pytest.fixture(params=NAMES)
def codec(request):
    if request.param not in av.codecs_available:
        pytest.skip("this system's PyAV lacks that encoder")
    return request.param


def told(codec, **options):
    return encoder_options.for_encoder(EncoderConfig.of(encoder_named(codec), Settings.of(options)), INFO, 0)


@pytest.mark.parametrize("crf", [1, 51])
def test_names_and_values_are_in_the_encoders_own_list(codec, crf):
    supported = av.CodecContext.create(codec, "w").supported_options
    known = {option.name: option for option in (*supported.generic, *supported.private)}
    for preset in X264_PRESETS:
        for name, value in told(codec, crf=crf, preset=preset).items():
            if value.isdigit():
                assert known[name].min <= int(value) <= known[name].max
            else:
                assert value.lstrip("+") in [choice.name for choice in known[name].choices]


@pytest.mark.parametrize(
    "name, options, expected",
    [
        ("hevc_nvenc", {"crf": 28, "preset": "slow"}, {"rc": "vbr", "cq": "28", "b": "0", "preset": "p5"}),
        ("h264_nvenc", {"bitrate": "2M", "preset": "p7"}, {"preset": "p7"}),
        ("h264_nvenc", {"encoder_options": {"rc": "constqp", "qp": "20"}}, {"rc": "constqp", "qp": "20"}),
        ("h264_qsv", {}, {"global_quality": "23", "b": "0"}),
        ("hevc_amf", {"crf": 20, "preset": "fast"}, {"rc": "cqp", "qp_i": "20", "qp_p": "20", "quality": "speed"}),
        ("av1_amf", {"crf": 30}, {"rc": "cqp", "qp_i": "120", "qp_p": "120", "qp_b": "120"}),
        (
            "h264_videotoolbox",
            {"crf": 17, "preset": "fast"},
            {"flags": "+qscale", "global_quality": str(67 * 118), "prio_speed": "1"},
        ),
    ],
)
def test_what_each_family_is_told(name, options, expected):
    assert told(name, **options) == expected


def test_it_gets_a_format_in_memory_and_an_even_size(codec):
    plan = encoding_of(INFO, codec=codec)
    assert plan.pix_fmt == "nv12" and plan.info.width == 1280
    for wrong in ({"crf": 0}, {"preset": "p9"}):
        with pytest.raises(UsageError):
            encoding_of(INFO, codec=codec, **wrong)


@pytest.mark.parametrize("source", ["gbrp", "gray", "yuv444p", "yuv422p10le", "gbrp12le"])
def test_it_gets_nv12_or_p010_and_never_rgb(codec, source):
    info = replace(INFO, pixels=planar_form(source))
    plan = encoding_of(info, codec=codec)
    assert plan.pix_fmt == ("p010le" if source.endswith("le") and not codec.startswith("h264") else "nv12")
    assert plan.info.matrix != RGB_MATRIX
    with pytest.raises(UsageError, match="nv12"):
        encoding_of(info, codec=codec, pix_fmt="bgr0")


@pytest.mark.parametrize("name", ["h264_nvenc", "hevc_qsv", "h264_amf", "h264_videotoolbox"])
def test_without_the_hardware_one_line_says_so(cli, name):
    source = make("in.mkv", "-color_primaries bt709", size="320x240")
    done = cli("denoise", source, "out.mp4", "--codec", name, "--crf", 25, "--filter", "none", "-q")
    if not done.status:
        pytest.skip("this machine has that hardware")
    assert done.err.count("\n") == 1 and "needs a" in done.err and "--codec libx264" in done.err


def test_without_a_constant_quality_the_error_names_the_bitrate(cli):
    done = cli("denoise", make("in.mkv"), "out.mkv", "--codec", "mpeg4", "--crf", 25)
    assert done.status == 2 and "--bitrate" in done.err
