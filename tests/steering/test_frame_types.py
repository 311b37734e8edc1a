"""The choice of frame types, as it shows in what x264 writes."""

import re
from fractions import Fraction

import av
import numpy as np
import pytest

from codecfilt import measure_savings, transcode
from codecfilt.core.frame import Frame
from codecfilt.core.keyframes import KeyframeRule
from codecfilt.core.target import Target
from codecfilt.media.bitstream import nal
from codecfilt.media.video import FrameProps
from codecfilt.steering import bypass, costs
from codecfilt.steering.frame_types import Typed, with_frame_types
from tests.support import ffmpeg, noisy, pan, photograph, pictures, planes, psnr

# x264's vector code does not repeat its own bytes.
STEADY = {"x264-params": "no-asm=1"}


def write(name, luma, header="F25:1 Ip"):
    height, width = luma.shape[1:]
    frames = (
        b"FRAME\n" + b"".join(map(bytes, frame))
        for frame in zip(luma, *[np.full((len(luma), height // 2, width // 2), 128, np.uint8)] * 2, strict=True)
    )
    with open(name, "wb") as file:
        file.writelines([f"YUV4MPEG2 W{width} H{height} {header} C420mpeg2\n".encode(), *frames])
    return name


def still(count, sigma=1, size=(144, 192)):
    return noisy(pan(1, size).repeat(count, 0), sigma)


def types(name):
    return "".join(" IPB"[int(picture.pict_type)] for picture in pictures(name))


def keyframes(name):
    return [number for number, picture in enumerate(pictures(name)) if picture.key_frame]


def longest_run(name):
    return max(map(len, re.findall("B*", types(name))))


def test_a_fixed_camera_gets_longer_runs_than_x264_would_make():
    transcode(write("in.y4m", still(50)), "out.mkv")
    assert longest_run("out.mkv") > 3


@pytest.mark.parametrize(
    "options",
    [
        {"frame_types": "encoder"},
        {"filter": "none"},
        {"tune_for": "none"},
        {"tune_for": "x264:23"},
        {"encoder_options": {"bf": "2"}},
        {"encoder_options": {"x264-params": "b_adapt=2"}},
        {"encoder_options": {"x264-params": "bluray-compat=1"}},
        {"encoder_options": {"tune": "zerolatency"}},
        {"encoder_options": {"rc-lookahead": "0"}},
        {"encoder_options": {"profile": "baseline"}},
        {"preset": "superfast"},
    ],
    ids=str,
)
def test_the_types_are_left_to_the_encoder(options):
    assert "lookahead" not in transcode(write("in.y4m", still(20)), "out.mkv", **options).timings
    assert longest_run("out.mkv") <= 3


def test_the_types_of_a_compressed_source_are_followed_also_through_a_crop():
    write("raw.y4m", noisy(pan(49, (192, 256), (0.3, 0.9)), 3))
    ffmpeg("-i raw.y4m -crf 27 -x264-params bframes=2:b-adapt=0:b-pyramid=none in.mkv")
    transcode("in.mkv", "out.mkv", pre_vf="crop=224:160:16:16", crf=20)
    assert (
        sum(ours == "P" and theirs == "B" for ours, theirs in zip(types("out.mkv"), types("in.mkv"), strict=True)) <= 2
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"g": "21"}, {"g": "21", "sc_threshold": "0"}, {"x264-params": "keyint=30:min-keyint=30"}, {"g": "3"}],
    ids=str,
)
@pytest.mark.parametrize("chain", [None, "hflip"])
def test_keyframes_stay_where_a_plain_encode_has_them(options, chain):
    scenes = [pan(count, (144, 192), name=name) for count, name in ((37, "camera"), (46, "aero"), (12, "ascent"))]
    write("in.y4m", noisy(np.concatenate(scenes), 2))
    transcode("in.y4m", "out.mkv", encoder_options=options, post_vf=chain)
    transcode("in.y4m", "plain.mkv", encoder_options=options, post_vf=chain, filter="none")
    assert keyframes("out.mkv") == keyframes("plain.mkv")


def test_the_profile_and_the_level_are_those_of_a_plain_encode():
    write("in.y4m", still(30))
    for name, stages in (("out.mp4", "mcwave"), ("plain.mp4", "none")):
        transcode("in.y4m", name, filter=stages, encoder_options={"profile": "main", "level": "1.2"})
    with av.open("out.mp4") as ours, av.open("plain.mp4") as plain:
        assert ours.streams.video[0].codec_context.extradata[:4] == plain.streams.video[0].codec_context.extradata[:4]


@pytest.mark.parametrize("length", range(2, 9))
def test_x264_makes_a_reference_of_the_b_frame_that_we_expect(length):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base, encoder.max_b_frames = (
        64,
        64,
        "gray",
        Fraction(1, 25),
        7,
    )
    packets = []
    for number, luma in enumerate(still(length + 1, size=(64, 64))):
        picture = av.VideoFrame.from_ndarray(luma, "gray")
        picture.pts, picture.pict_type = number, 0 if not number else 2 if number == length else 3
        packets += encoder.encode(picture)
    slices = {packet.pts: list(nal.units(memoryview(packet), 0))[-1] for packet in packets + encoder.encode(None)}
    assert [place for place in range(1, length) if slices[place][0] >> 5] == list(
        filter(None, [costs.reference_b_frame(length)])
    )


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_what_the_encoder_gets_does_not_depend_on_threads(effort, small_planes_shared, monkeypatch):
    from codecfilt.encode import run

    seen, convert = [], run.Conformer.convert
    monkeypatch.setattr(run.Conformer, "convert", lambda self, frame: seen.append(frame) or convert(self, frame))
    write("in.y4m", still(60, 0.7))
    for threads in (1, 2, 6):
        transcode("in.y4m", f"{threads}.mkv", threads=threads, effort=effort)
    told = [(f.props.frame_type, f.planes[0].tobytes(), np.array(f.props.quantiser_offsets).tolist()) for f in seen]
    assert told[:60] == told[60:120] == told[120:]


@pytest.mark.parametrize(
    "options",
    [
        {"bitrate": "60k", "two_pass": True},
        {"size": "9k"},
        {"vmaf": 85},
        {"fps": 50},
        {"pix_fmt": "yuv420p10le"},
        {"effort": "best"},
        {"repair": "auto"},
        {"start": 0.4},
    ],
    ids=str,
)
def test_it_works_with_other_options(options):
    result = transcode(write("in.y4m", still(50)), "out.mkv", verify=True, **options)
    assert result.verdict["whole"]
    assert longest_run("out.mkv") > 3


@pytest.mark.parametrize(("deinterlace", "frames"), [("none", 40), ("fields", 80)])
def test_it_works_with_fields(deinterlace, frames):
    transcode(write("in.y4m", still(40), "F25:1 It"), "out.mkv", deinterlace=deinterlace, effort="fast")
    assert len(types("out.mkv")) == frames
    assert longest_run("out.mkv") > 3


def test_chunks_are_steered_and_each_opens_with_a_keyframe(run):
    source = still(100, 1.2)
    ffmpeg(f"-i {write('raw.y4m', source)} -c:v ffv1 in.mkv")
    run("in.mkv", "--chunk-seconds", "1.3", "--effort", "fast")
    assert len(keyframes("out/in.mkv")) == 3
    assert longest_run("out/in.mkv") > 3


def test_measure_steers_the_filtered_encode_as_denoise_does_and_not_the_plain_one():
    write("in.y4m", still(40))
    (point,) = measure_savings("in.y4m", crf=[23], threads=1, encoder_options=STEADY).points
    for label, stages in (("plain", "none"), ("filtered", "mcwave")):
        result = transcode("in.y4m", f"{label}.mkv", filter=stages, threads=1, encoder_options=STEADY)
        assert point[label]["bytes"] == result.video_bytes


def test_steering_makes_a_fixed_cameras_file_smaller_at_no_lower_quality():
    source = still(80)
    for number, frame in enumerate(source):
        frame[40:72, number : number + 32] = photograph("aero")[100:132, 100:132]
    write("in.y4m", source)
    steered, unsteered = (transcode("in.y4m", f"{name}.mkv", frame_types=name) for name in ("auto", "encoder"))
    assert steered.video_bytes < 0.97 * unsteered.video_bytes
    assert psnr(planes("auto.mkv")[0], source) > psnr(planes("encoder.mkv")[0], source) - 0.2


@pytest.mark.parametrize(
    ("effort", "sigma", "crf", "bypasses"),
    [("fast", 1.5, 26, True), ("fast", 5, 18, False), ("normal", 2, 23, False), ("best", 0.7, 26, False)],
)
def test_only_noise_that_the_encoder_erases_bypasses_the_filter(effort, sigma, crf, bypasses):
    share = transcode(write("in.y4m", still(50, sigma)), "out.mkv", effort=effort, crf=crf).filtered_share
    assert (0.1 < share < 0.6) if bypasses else share == 1


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_the_error_does_not_pulse(effort):
    source, swings = still(60, 1.2), {}
    for stages in ("none", "mcwave"):
        transcode(write("in.y4m", source), f"{stages}.mkv", filter=stages, effort=effort, crf=20)
        errors = np.sqrt(np.mean((planes(f"{stages}.mkv")[0] - pan(1, (144, 192))) ** 2, axis=(1, 2)))
        swings[stages] = np.abs(np.diff(errors)).mean()
    assert swings["mcwave"] <= swings["none"]


def test_bypassed_frames_keep_their_places_and_a_repeat_follows_its_original():
    frames = [Frame((np.full((2, 2), number),)) for number in range(7)]
    residuals, seen = [None, 0.1, 0.1, None, 0.1, 9, None], []
    typed = [
        Typed(frame, residual, is_repeat=frame is frames[4]) for frame, residual in zip(frames, residuals, strict=True)
    ]

    def run(needed):
        seen.extend(needed)
        return iter(seen)

    merged = list(bypass.filtered_where_needed(iter(typed), bypass.LIMITS["fast"], run, lambda frame: frame))
    assert [frame.planes[0][0, 0] for frame in merged] == list(range(7))
    assert [(frame.planes[0][0, 0], frame.stride) for frame in seen] == [(0, 1), (3, 3), (4, 1), (5, 1), (6, 1)]


@pytest.mark.parametrize("count", [0, 1, 2, 25, 26])
def test_every_frame_gets_through_and_the_last_is_no_b_frame(count):
    frames = [Frame((luma,), props=FrameProps(number, 1)) for number, luma in enumerate(still(count + 1)[:count])]
    typed = list(with_frame_types(iter(frames), KeyframeRule(250, 25), Target("libx264", 23), False))
    assert [each.frame.props.pts for each in typed] == list(range(count))
    assert all(each.frame.props.frame_type != "B" for each in typed[-1:])
