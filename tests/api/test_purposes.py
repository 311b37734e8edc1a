import av
import numpy as np
import pytest

from codecfilt import transcode
from codecfilt.core.frame import Frame
from codecfilt.media.pixels import planar_form
from codecfilt.media.video import FrameProps, Video, VideoInfo
from codecfilt.pipeline import tone_mapping
from tests.support import TONE, describe, make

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
    rows = run(make("a.mov"), make("b.avi", "-c:v mjpeg"), "--purpose=archive", "--preset=ultrafast")
    assert [(row["target"][-5:], row["verdict"]["whole"]) for row in rows] == [("a.mov", True), ("b.mkv", True)]
    assert all("hevc" in (said := describe(row["target"])) and "p10le" in said for row in rows)
    result = transcode("a.mov", "out.mkv", purpose="archive", codec="x264", verify=False, **QUICK)
    assert (result.codec, result.pix_fmt, result.verdict) == ("libx264", "yuv420p10le", None)


def test_an_archive_keeps_alpha_without_going_lossless():
    result = transcode(make("a.mkv", "-pix_fmt yuva420p -c:v ffv1"), "out.mkv", purpose="archive", filter="none")
    assert (result.codec, result.pix_fmt, result.warnings) == ("libvpx-vp9", "yuva420p", [])


@pytest.mark.parametrize("target", ["out.mkv", "out.mov"])
def test_an_archive_of_a_tape_is_read_back_as_fields(target):
    """HEVC's frames do not say so, and only the container does."""
    transcode(make("tape.mkv", "-vf setfield=bff -flags +ildct"), target, purpose="archive", **QUICK)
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
    levels = tone_mapping.to_sdr(np.stack([64 + 876 * signals, *np.full((2, 4), 512)], -1), transfer, 1000)
    assert levels[:, 0] == pytest.approx([16, 109, 215, 235], abs=6) and levels[:, 1:] == pytest.approx(128, abs=0.1)


def test_the_kernel_follows_the_formula():
    rng = np.random.default_rng(0)
    y, u, v = rng.integers(300, 800, (9, 11)), *rng.integers(470, 550, (2, 5, 6))
    info = VideoInfo(11, 9, planar_form("yuv420p10le"), 1, 1, transfer=18)
    frame = Frame(tuple(plane.astype(np.uint16) for plane in (y, u, v)), 10, props=FrameProps(0, 1))
    found = next(tone_mapping.tone_mapped(Video(info, iter([frame])), 1).frames).planes
    exact = tone_mapping.to_sdr(np.stack([y, *(p.repeat(2, 0).repeat(2, 1)[:9, :11] for p in (u, v))], -1), 18, 1000)
    assert (
        np.abs(found[0] - exact[..., 0]).mean() < 0.5 and np.abs(found[0] - exact[..., 0]).max() < 4
    )  # at the gamut's edge
    means = np.pad(y, (0, 1), "edge").reshape(5, 2, 6, 2).sum(axis=(1, 3)) // 4
    exact = tone_mapping.to_sdr(np.stack([means, u, v], -1), 18, 1000)
    assert np.abs(np.stack(found[1:], -1) - exact[..., 1:]).mean() < 0.5
