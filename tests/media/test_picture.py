"""Only the noise changes: the picture's own properties."""

import re
from pathlib import Path

import av
import numpy as np
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.media.output import y4m
from tests.support import QUICK, describe, ffmpeg, make, noisy, pan, pictures, planes, psnr, same, times

both = pytest.mark.parametrize("target", ["out.mkv", "out.mp4"])
NATIVE = ["gray", *(f"gray{d}le" for d in (9, 10, 12, 14, 16))]
NATIVE += [f"yuv{c}p{d}" for c in (420, 422, 444) for d in ("", "9le", "10le", "12le", "14le", "16le")]
NATIVE += ["yuv410p", "yuv411p", "yuv440p", "yuva420p", "yuva444p10le", "gbrp10le", "gbrap16le"]


def raw(name, form):
    """Two frames of random samples, of an odd size."""
    picture, rng = av.VideoFrame(37, 35, form), np.random.default_rng(0)
    bits = picture.format.components[0].bits
    stacks = [
        rng.integers(0, 1 << bits, (2, p.height, p.width)).astype("u1" if bits == 8 else "<u2") for p in picture.planes
    ]
    Path(name).write_bytes(b"".join(stack[index].tobytes() for index in (0, 1) for stack in stacks))
    return stacks


@pytest.mark.parametrize("form", NATIVE)
def test_lossless_output_is_bit_exact(form):
    source = raw("in.yuv", form)
    for target in ["out.mkv", *(["out.y4m"] if form in y4m.FORMATS else [])]:
        codec = "ffv1" if target == "out.mkv" else None
        transcode(
            "in.yuv",
            target,
            input_size="37x35",
            input_pix_fmt=form,
            input_rate="30000/1001",
            filter="none",
            codec=codec,
            strict=True,
        )
        assert same(planes(target), source) and times(target)[1] == pytest.approx(1.001 / 30, abs=1e-3)


@pytest.mark.parametrize(
    "target, options, codec",
    [
        ("a.mp4", {}, "h264"),
        ("a.mov", {}, "h264"),
        ("a.ts", {}, "h264"),
        ("a.avi", {}, "h264"),
        ("a.webm", {}, "vp9"),
        ("a.nut", {}, "rawvideo"),
        ("a.mp4", {"codec": "libx265", "crf": 20}, "hevc"),
        ("a.mkv", {"codec": "av1", "preset": 10}, "av1"),
        ("a.mkv", {"bitrate": "300k"}, "h264"),
        ("a.mp4", {"codec": "mpeg4", "bitrate": "2M"}, "mpeg4"),
    ],
)
def test_encoders_and_containers(target, options, codec):
    transcode(make("in.mkv", "-c:v ffv1"), target, **options)
    assert f"Video: {codec}" in describe(target) and psnr(planes(target)[0], planes("in.mkv")[0]) > 25


@both
@pytest.mark.parametrize("codec", [None, "libx264", "libsvtav1"])
def test_colour_and_hdr10(target, codec):
    hdr = (
        "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,"
        "16450)L(10000000,50):max-cll=900,300:chromaloc=2"
    )
    tags = (
        "-vf setparams=range=pc:color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc:chroma_location=topleft"
    )
    make("in.mkv", f"-pix_fmt yuv420p10le {tags} -c:v libx265 -x265-params {hdr}")
    assert transcode("in.mkv", target, codec=codec).warnings == []
    if codec == "libsvtav1" and b"libdav1d" not in ffmpeg("-decoders").stdout:
        pytest.skip("this ffmpeg lacks dav1d, and its other decoder does not show HDR data")
    shown = describe(target)
    assert ("Video: hevc" in shown) == (codec is None)
    for words in (
        "yuv420p10le(pc, bt2020nc/bt2020/smpte2084",
        "cl:topleft",
        "r(0.6800,0.3200)",
        "max_luminance=1000.0",
        "MaxCLL=900, MaxFALL=300",
    ):
        assert words in shown


@both
@pytest.mark.parametrize("turn", ["-display_rotation 90", "-display_rotation 270 -display_hflip"])
def test_rotation_mirroring_and_aspect(target, turn):
    ffmpeg(f"{turn} -i {make('flat.mp4', '-vf setsar=16/11')} -c copy in.mp4")
    transcode("in.mp4", target, **QUICK, strict=True)
    ours, theirs = (
        np.frombuffer(pictures(name)[0].side_data["DISPLAYMATRIX"], np.int32)[:6] for name in (target, "in.mp4")
    )
    assert np.array_equal(ours, theirs) and "SAR 16:11" in describe(target) and "96x64" in describe(target)


def test_what_the_target_cannot_hold_is_named_or_refused():
    ffmpeg(f"-display_rotation 90 -i {make('flat.mp4', '-vf setsar=16/11')} -c copy in.mp4")
    assert re.search(
        "cannot hold the rotation; mkv",
        " ".join(transcode("in.mp4", "out.nut").warnings).replace("sample aspect ratio, ", ""),
    )
    assert "sample aspect ratio" in transcode("in.mp4", "out.ivf").warnings[-1]
    with pytest.raises(codecfilt.CodecfiltError, match="rotation.*--strict"):
        transcode("in.mp4", "out.y4m", strict=True)
    assert not Path("out.y4m").exists()


@both
def test_uneven_timestamps_with_a_late_start(target):
    make("in.mp4", "-vf settb=1/1000,setpts=7000+N*N*9+N*20 -fps_mode passthrough -enc_time_base 1/1000 -bf 0")
    transcode("in.mp4", target)
    assert (
        times(target) == pytest.approx(times("in.mp4"), abs=1e-3)
        and times(target)[0] == 7
        and len(set(np.diff(times(target)).round(3))) > 5
    )
    assert "uneven timestamps" in transcode("in.mp4", "out.y4m", filter="none").warnings[-1]


@pytest.mark.parametrize("target", ["out.mkv", "out.mp4", "out.y4m"])
@pytest.mark.parametrize("order", ["tff", "bff"])
def test_interlaced_video_stays_so(target, order):
    make("in.ts", f"-vf setfield={order} -flags +ildct+ilme -c:v mpeg2video")
    transcode("in.ts", target)
    assert f" i:{order[0].upper()} " in describe(target)


def test_fields_are_filtered_apart():
    clean = np.empty((10, 126, 96))
    clean[:, ::2], clean[:, 1::2] = pan(10, (63, 96)), pan(10, (63, 96), (1, -2), "ascent")
    luma, grey = noisy(clean), bytes([128]) * (63 * 96)
    Path("in.y4m").write_bytes(
        b"YUV4MPEG2 W96 H126 F25:1 It\n" + b"".join(b"FRAME\n" + plane.tobytes() + grey for plane in luma)
    )
    transcode("in.y4m", "out.y4m", sigma=10)
    for parity in (0, 1):
        assert np.array_equal(planes("out.y4m")[0][:, parity::2], codecfilt.denoise(luma[:, parity::2], sigma=10))


def test_alpha_is_carried_where_it_can_be():
    make("in.webm", "-vf format=yuva420p,geq=p(X\\,Y):p(X\\,Y):p(X\\,Y):2*X -pix_fmt yuva420p -lossless 1")
    transcode("in.webm", "out.mkv", codec="ffv1")
    assert np.array_equal(planes("out.mkv")[3][4, 9], 2 * np.arange(96))
    transcode("in.webm", "out.webm")
    alpha = ffmpeg("-c:v libvpx-vp9 -i out.webm -vf alphaextract -f rawvideo -").stdout
    assert np.abs(np.frombuffer(alpha, np.uint8)[:96] - 2 * np.arange(96)).max() < 5
    assert "loses alpha" in transcode("in.webm", "out.mp4").warnings[0]


def test_an_odd_size_is_padded_only_where_refused():
    source = planes(make("in.y4m", size="97x65"))[0]
    assert "padded to 98x66" in transcode("in.y4m", "out.mp4", filter="none", crf=0).warnings[0]
    assert np.array_equal(planes("out.mp4")[0], np.pad(source, ((0, 0), (0, 1), (0, 1)), "edge"))
    assert transcode("in.y4m", "out.webm").width == 97


def test_a_change_of_size_is_scaled_to_the_largest():
    Path("in.ts").write_bytes(
        b"".join(Path(make(f"{size}.ts", "-c:v libx264", size=size)).read_bytes() for size in ("96x64", "128x96"))
    )
    assert any("scaled to 128x96" in text for text in transcode("in.ts", "out.mkv").warnings)
    assert planes("out.mkv")[0].shape == (20, 96, 128) and np.all(np.diff(times("out.mkv")) > 0)


@pytest.mark.parametrize(
    "words",
    [
        "-pix_fmt rgb24 -c:v png",
        "-pix_fmt pal8 -c:v png",
        "-pix_fmt yuyv422 -c:v rawvideo",
        "-pix_fmt yuvj422p -c:v mjpeg",
    ],
)
def test_rgb_paletted_packed_and_full_range_input_keep_their_colours(words):
    transcode(make("in.avi", words), "out.mkv", filter="none", crf=0)
    ours, theirs = (
        np.frombuffer(ffmpeg(f"-i {name} -pix_fmt rgb24 -f rawvideo -").stdout, np.uint8)
        for name in ("out.mkv", "in.avi")
    )
    assert np.abs(ours.astype(int) - theirs).mean() < 1


def test_picture_sequences_both_ways():
    Path("50% off").mkdir()
    make("in%03d.png", "-pix_fmt rgb24 -start_number 17")
    transcode("in%03d.png", "50% off/%04d.png", strength=0)
    assert sorted(path.name for path in Path("50% off").iterdir()) == [f"{n:04}.png" for n in range(1, 11)]
    assert np.array_equal(pictures("50% off/0003.png")[0].to_ndarray(), pictures("in019.png")[0].to_ndarray())
    assert transcode("50% off/%04d.png", "out.mp4", input_rate=10).frames == 10 and times("out.mp4")[1] == 0.1
    assert transcode("in017.png", "one.jpg").frames == 1 and len(pictures("one.jpg")) == 1
    with pytest.raises(codecfilt.CodecfiltError, match="exists"):
        transcode("in%03d.png", "50% off/%04d.png")
    with pytest.raises(codecfilt.UsageError, match="%04d"):
        transcode("in%03d.png", "all.png")


@pytest.mark.parametrize("full, expected", [(False, [0, 512, 1020]), (True, [0, 514, 1023])])
def test_deeper_output_keeps_black_and_white(full, expected):
    Path("in.y4m").write_bytes(
        b"YUV4MPEG2 W3 H1 F25:1 C444" + b" XCOLORRANGE=FULL" * full + b"\nFRAME\n" + bytes([0, 128, 255] + [128] * 6)
    )
    transcode("in.y4m", "out.y4m", pix_fmt="yuv444p10le")
    assert [plane.ravel().tolist() for plane in planes("out.y4m")] == [expected, [512] * 3, [512] * 3]


def test_graphs_run_before_and_after():
    make("in.mkv", "-vf setfield=tff -flags +ildct")
    transcode("in.mkv", "out.mkv", pre_vf="yadif=1,crop=w='min(iw,80)':h=64", post_vf="scale=40:64")
    shown = describe("out.mkv")
    assert all(words in shown for words in ("40x64", "SAR 2:1", "50 fps", " i:P ")) and times(
        "out.mkv"
    ) == pytest.approx(np.arange(20) / 50)


def test_the_wanted_video_stream_is_filtered_and_the_other_copied():
    make("in.mkv", "-map 0 -map 1", "-f lavfi -i testsrc2=s=64x48:d=0.4")
    assert transcode("in.mkv", "out.mkv", video_stream=1, codec="ffv1").width == 64
    assert re.findall(r"Video: (\w+)", describe("out.mkv")) == ["h264", "ffv1"] and same(
        planes("out.mkv"), planes("in.mkv")
    )
