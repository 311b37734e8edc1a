import os
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt import transcode
from codecfilt.core.frame import Frame
from codecfilt.dsp import tone_mapping
from codecfilt.dsp.tone_mapping import Hdr
from codecfilt.media.pixels import planar_form
from codecfilt.media.video import FrameProps, Video, VideoInfo
from tests.support import COMMAND, NOISY, TONE, describe, ffmpeg, make, pictures, planes

QUICK = {"filter": "none", "preset": "ultrafast"}
HLG = "-pix_fmt yuv420p10le -c:v ffv1 -color_trc arib-std-b67 -color_primaries bt2020 -colorspace bt2020nc"
HLG += " -vf setparams=color_trc=arib-std-b67:color_primaries=bt2020:colorspace=bt2020nc"


def codecs(name):
    with av.open(name) as file:
        return [stream.codec_context.codec.canonical_name for stream in file.streams]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("hlg.mkv", f"{HLG} -c:a flac"),
        ("old.avi", "-c:v mjpeg -pix_fmt yuvj422p -c:a pcm_u8"),
        ("tape.mkv", "-vf setfield=tff -flags +ildct -c:a ac3"),
    ],
)
def test_web_plays_everywhere(run, name, words):
    (row,) = run(make(name, words, TONE), "--purpose=web", "--preset=ultrafast", "--strict", "--verify")
    assert row["target"].endswith(".mp4") and codecs(row["target"]) == ["h264", "aac"]
    said = describe(row["target"])
    assert "fmt:yuv420p " in said and "i:P" in said and "color_range:pc" not in said and "bt2020" not in said


def test_options_override_a_purpose(run):
    make("hlg.mkv", HLG)
    result = transcode("hlg.mkv", "out.mp4", purpose="web", pix_fmt="yuv420p10le", codec="x265", **QUICK)
    assert result.codec == "libx265" and "arib-std-b67" in describe("out.mp4")
    make("tape.mkv", "-vf setfield=tff -flags +ildct")
    run("tape.mkv", "--purpose=web", "--deinterlace=none", "--filter=none")
    assert "i:T" in describe("out/tape.mp4")


def test_an_archive_has_ten_bits_in_a_container_that_holds_its_source(run):
    rows = run(make("a.mov", "-crf 0"), make("b.avi", "-c:v mjpeg -q:v 1"), "--purpose=archive", "--preset=ultrafast")
    assert [(row["target"][-5:], row["verdict"]["whole"]) for row in rows] == [("a.mov", True), ("b.mkv", True)]
    assert all("hevc" in (said := describe(row["target"])) and "p10le" in said for row in rows)
    result = transcode("a.mov", "out.mkv", purpose="archive", codec="x264", verify=False, **QUICK)
    assert (result.codec, result.pix_fmt, result.verdict) == ("libx264", "yuv420p10le", None)


def test_an_archive_keeps_alpha_without_going_lossless():
    result = transcode(make("a.mkv", "-pix_fmt yuva420p -c:v ffv1"), "out.mkv", purpose="archive", filter="none")
    assert (result.codec, result.pix_fmt) == ("libvpx-vp9", "yuva420p")
    assert [notice["code"] for notice in result.notices] == ["vmaf"]  # the picture is small


@pytest.mark.parametrize("target", ["out.mkv", "out.mov"])
def test_an_archive_of_a_tape_is_read_back_as_fields(target):
    """HEVC's frames do not say so, and only the container does."""
    transcode(
        make("tape.mkv", "-vf setfield=bff -flags +ildct"), target, purpose="archive", deinterlace="none", **QUICK
    )
    transcode(target, "again.y4m", filter="none")
    with open("again.y4m", "rb") as file:
        assert b" Ib " in file.readline()


def test_hdr_in_eight_bits_is_named():
    notices = transcode(make("hlg.mkv", HLG), "out.mp4", pix_fmt="yuv420p", **QUICK).notices
    assert [notice["code"] for notice in notices] == ["hdr_in_8_bits"]


@pytest.mark.parametrize(("transfer", "grey", "white"), [(16, 0.38, 0.58), (18, 0.38, 0.75)])
def test_the_reference_levels_of_bt2408_come_out_as_in_sdr(transfer, grey, white):
    """A grey card has 26 nits and white 203. With white at 235, BT.1886 shows that card at level 109."""
    signals = np.array([0, grey, white, 1])
    levels = tone_mapping.to_sdr(np.stack([64 + 876 * signals, *np.full((2, 4), 512)], -1), Hdr(transfer))
    assert levels[:, 0] == pytest.approx([16, 109, 215, 235], abs=6) and levels[:, 1:] == pytest.approx(128, abs=0.1)


@pytest.mark.parametrize("hdr", [Hdr(18), Hdr(16), Hdr(16, 4000, primaries=12, matrix=1), Hdr(16, matrix=14)])
def test_the_kernel_follows_the_formula_for_every_colour(hdr):
    rng = np.random.default_rng(0)
    y, u, v = rng.integers(0, 1024, (99, 101)), *rng.integers(0, 1024, (2, 50, 51))
    tags = {"transfer": hdr.transfer, "primaries": hdr.primaries, "matrix": hdr.matrix, "light_level": (hdr.peak, 0)}
    info = VideoInfo(101, 99, planar_form("yuv420p10le"), 1, 1, **tags)
    frame = Frame(tuple(plane.astype(np.uint16) for plane in (y, u, v)), 10, props=FrameProps(0, 1))
    found = next(tone_mapping.tone_mapped(Video(info, iter([frame])), 1).frames).planes
    full = np.stack([np.pad(y, (0, 1), "edge"), *(plane.repeat(2, 0).repeat(2, 1) for plane in (u, v))], -1)
    exact = tone_mapping.to_sdr(full, hdr)
    assert np.abs(found[0] - exact[:99, :101, 0]).max() < 0.8
    assert np.abs(np.stack(found[1:], -1) - exact.reshape(50, 2, 51, 2, 3).mean(axis=(1, 3))[..., 1:]).max() < 0.8


@pytest.mark.parametrize("curve", ["smpte2084", "arib-std-b67"])
@pytest.mark.parametrize("tags", ["p=smpte432:m=bt709", "p=bt709:m=bt709", "p=bt2020:m=ictcp"])
def test_hdr_is_mapped_by_its_own_primaries_and_matrix(curve, tags):
    def mapped(tags):
        to_hdr = f"zscale=tin=bt709:pin=bt709:t={curve}:{tags}:r=tv:npl=100,format=yuv420p10le"
        ffmpeg(f"-f lavfi -i color=0xaf363c:96x64:d=0.04,format=gbrp -vf {to_hdr} -c:v ffv1 in.mkv")
        transcode("in.mkv", "out.mp4", purpose="web", crf=5, overwrite=True, **QUICK)
        return np.array([plane.mean() for plane in planes("out.mp4")])

    if (curve, tags) == ("arib-std-b67", "p=bt2020:m=ictcp"):
        pytest.skip("zscale writes HLG with the ICtCp matrix of PQ")
    assert mapped(tags) == pytest.approx(mapped("p=bt2020:m=bt2020nc"), abs=3)


def test_an_archive_aims_at_a_score_and_keeps_the_time():
    ffmpeg("-i", NOISY, "-t", 0.4, "-vf", "crop=160:96", "-crf", 5, "in.mp4")
    os.utime("in.mp4", (10**9, 10**9))
    result = transcode("in.mp4", "out.mp4", purpose="archive", preset="ultrafast")
    assert 94 <= result.scenes[0]["vmaf"] < 97
    assert os.path.getmtime("out.mp4") == 10**9


@pytest.mark.parametrize("rate", [{"crf": 30}, {"bitrate": "90k"}, {"encoder_options": {"x265-params": "crf=30"}}])
def test_a_rate_goes_before_an_archives_score(rate):
    assert transcode(make("in.mp4"), "out.mp4", purpose="archive", verify=False, **rate, **QUICK).scenes == []


def test_an_archive_that_cannot_be_scored_gets_a_safe_crf():
    assert transcode(make("in.mp4", size="48x48"), "out.mp4", purpose="archive", **QUICK).settings["crf"] == 18
    command = [*COMMAND, "denoise", "-", "piped.mkv", "--purpose=archive", "--filter=none"]
    done = subprocess.run(command, input=Path(make("in.ts")).read_bytes(), capture_output=True, check=True)
    assert b"crf 18" in done.stderr


def test_an_archive_of_a_tape_gets_a_frame_for_each_field():
    ffmpeg("-f lavfi -i testsrc2=s=160x128:r=50:d=0.8,interlace=lowpass=0 -flags +ildct -crf 5 tape.mkv")
    assert transcode("tape.mkv", "out.mkv", purpose="archive", **QUICK).frames == 40


def test_a_video_that_would_grow_is_copied_into_an_archive(run):
    (row,) = run(make("a.mp4", "-crf 40"), "--purpose=archive", "--copy-rest", "--preset=ultrafast")
    assert row["status"] == "skipped"
    assert Path("out/a.mp4").read_bytes() == Path("a.mp4").read_bytes()


@pytest.mark.sizes
@pytest.mark.parametrize(
    "options, codes", [({"crf": 5}, ["larger_than_source"]), ({"crf": 45}, []), ({"codec": "ffv1"}, [])]
)
def test_a_result_that_is_larger_than_its_source_is_named(options, codes):
    result = transcode(make("in.mkv", "-crf 25"), "out.mkv", filter="none", **options)
    assert [notice["code"] for notice in result.notices] == codes


@pytest.mark.parametrize("chunked", [False, True])
def test_for_the_web_a_size_is_a_ceiling(run, chunked):
    def size_of(*words):
        (row,) = run("in.mp4", "--purpose=web", "--filter=none", f"--chunk-seconds={0.5 if chunked else 60}", *words)
        return row["bytes"]

    make("in.mp4", "-g 10", seconds=2)
    usual = size_of()
    assert size_of("--size=5M") == pytest.approx(usual, rel=0.02)
    assert 0.7 * usual < size_of(f"--size={round(0.95 * usual)}") <= 0.95 * usual


def test_for_the_web_the_level_is_one_that_phones_decode():
    ffmpeg("-f lavfi -i color=gray:s=3840x2160:r=120:d=0.05 -preset ultrafast in.mp4")
    transcode("in.mp4", "out.mp4", purpose="web", deinterlace="none", **QUICK)
    with av.open("out.mp4") as file:
        assert file.streams.video[0].codec_context.level == 52
    assert len(pictures("out.mp4")) == 3


@pytest.mark.parametrize(("size", "setting"), [("48x64", b" no-cutree "), ("64x48", b" cutree ")])
def test_x265_gets_no_cu_tree_where_that_overruns_its_buffers(size, setting):
    transcode(make("in.mp4", size=size), "out.hevc", filter="none")
    assert setting in Path("out.hevc").read_bytes()
