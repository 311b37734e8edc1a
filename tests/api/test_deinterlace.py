import json
from pathlib import Path

import numpy as np
import pytest

from codecfilt import compare, measure_savings, transcode
from codecfilt.core.frame import Frame
from codecfilt.pipeline import scan
from tests.support import coloured, ffmpeg, frame_psnrs, noisy, pan, planes, same, shell, times

CLEAN = pan(48, (96, 128), (0.5, 3))
AUTO = {"deinterlace": "auto", "filter": "none"}


def woven(chain, rate=50, name="in.mkv", frames=CLEAN):
    data = (
        b"FRAME\n" + b"".join(map(bytes, planes))
        for planes in zip(*(noisy(p, 1) for p in coloured(frames)), strict=True)
    )
    Path("frames.y4m").write_bytes(f"YUV4MPEG2 W128 H96 F{rate}:1 Ip C420mpeg2\n".encode() + b"".join(data))
    ffmpeg(f"-i frames.y4m -vf {chain} -fps_mode passthrough -c:v ffv1 {name}")
    return name


@pytest.mark.parametrize("order", ["top", "bottom"])
@pytest.mark.parametrize("flag", ["tff", "bff", "prog"])
def test_each_field_becomes_a_frame_in_its_true_order(order, flag):
    source = woven(f"tinterlace=interleave_{order},setfield={flag}")
    result = transcode(source, "out.mkv", codec="ffv1", **AUTO)
    assert result.scan == f"interlaced, {order[0]}ff" and result.settings["post_vf"] is None and not result.warnings
    assert frame_psnrs(planes("out.mkv")[0], CLEAN).min() > 30 and times("out.mkv") == pytest.approx(np.arange(48) / 50)
    warnings = transcode(source, "plain.y4m", effort="fast").warnings
    assert ["--deinterlace auto" in text for text in warnings] == [True] * (flag != f"{order[0]}ff")


@pytest.mark.parametrize("mode", ["auto", "film"])
def test_film_gets_its_frames_back_though_a_cut_breaks_the_cadence(mode):
    woven("telecine,select='not(between(n,27,31))',setpts=N/30/TB,setfield=tff", 24)
    result = transcode("in.mkv", "out.mkv", codec="ffv1", **AUTO | {"deinterlace": mode})
    scores = [frame_psnrs(np.broadcast_to(frame, CLEAN.shape), CLEAN) for frame in planes("out.mkv")[0]]
    assert result.scan == "telecined, tff" and times("out.mkv") == pytest.approx(np.arange(44) / 24, abs=2e-3)
    assert np.min(np.max(scores, axis=1)) > 30 and (np.diff(np.argmax(scores, axis=1)) > 0).sum() >= 42


@pytest.mark.parametrize("flag", ["tff", "prog"])
def test_progressive_video_passes_untouched(flag):
    result = transcode(woven(f"setfield={flag}"), "out.y4m", **AUTO)
    assert result.scan == "progressive" and same(planes("out.y4m"), planes("in.mkv"))
    assert b" Ip " in Path("out.y4m").read_bytes()[:80]


@pytest.mark.parametrize("flag", ["tff", "bff", "prog"])
@pytest.mark.parametrize("options", [{"deinterlace": "auto"}, {"deinterlace": "auto", "fps": "15"}, {}])
def test_compare_goes_by_the_picture_too(flag, options):
    source = woven(f"tinterlace=interleave_top,setfield={flag}")
    transcode(source, "out.mkv", codec="ffv1", filter="none", **options)
    found = compare(source, "out.mkv")
    assert found.whole and found.vmaf > 95


def test_flags_that_change_are_no_loss_in_film_that_gets_its_frames_back():
    woven("null", 24)
    ffmpeg("-i frames.y4m -vf telecine -flags +ildct+ilme -c:v mpeg2video -q:v 2 -g 7 in.vob")
    assert "field order changes" in " ".join(transcode("in.vob", "kept.mkv", filter="none").warnings)
    result = transcode("in.vob", "out.mkv", **AUTO)
    assert result.scan.startswith("telecined") and not result.warnings


def test_repeated_frames_are_no_sign_of_interlacing():
    rows = np.arange(96)[:, None] % 2
    held = CLEAN[:16].repeat(3, 0) + 5 * (2 * rows - 1) * (np.arange(48) % 3 == 2)[:, None, None]  # faint lines
    votes = scan.votes_of(Frame((plane,)) for plane in noisy(held, 0))
    assert not any(vote.kind == scan.INTERLACED for vote in votes)


def test_with_pipes_excerpts_chunks_goals_and_measure(run):
    source = woven("tinterlace=interleave_top,setfield=bff")
    transcode(source, "whole.y4m", **AUTO)
    (whole,) = planes("whole.y4m")[:1]
    shell("ffmpeg -i in.mkv -c copy -f matroska - | codecfilt denoise - piped.y4m --deinterlace auto --filter none -q")
    assert same(planes("piped.y4m")[0], whole)
    transcode(source, "part.y4m", start=0.2, duration=0.4, **AUTO)
    assert same(planes("part.y4m")[0][4:16], whole[14:26])
    (row,) = run(source, "--deinterlace=auto", "--filter=none", "--codec=ffv1", "--chunk-seconds=0.4")
    assert row["chunks"] == 2 and same(planes("out/in.mkv")[0], whole)
    for goal in {"vmaf": 85}, {"size": 20_000}:
        assert transcode(source, "goal.mkv", overwrite=True, deinterlace="auto", preset="veryfast", **goal).frames == 48
    assert measure_savings(source, crf=25, deinterlace="auto", preset="ultrafast").frames == 48


def test_noise_says_what_it_found(cli):
    done = cli("noise", woven("telecine,setfield=tff", 24), "--json", "found.json")
    assert json.loads(Path("found.json").read_text())["scan"] == "telecined, tff" and "--deinterlace auto" in done.out
