"""Whether a source may go: what ruins a result, what makes it lesser, and what does not count against it."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from codecfilt import UsageError, compare, transcode
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import graph
from codecfilt.media.input.reader import Reader
from tests.support import QUICK, coloured, ffmpeg, link, make, needs_unix, noisy, pan

SPEECH = "anoisesrc=d=3:r=16000:c=brown:seed={},lowpass=500,volume='gt(sin({}*t*t),-0.3)':eval=frame"
KEEP = "-map 0 -preset ultrafast -crf 14 -c:a flac -c:s copy"


def write_y4m(name, planes):
    frames = (b"FRAME\n" + b"".join(map(bytes, frame)) for frame in zip(*planes, strict=True))
    header = "YUV4MPEG2 W{2} H{1} F25:1 Ip C420mpeg2\n".format(*planes[0].shape)
    Path(name).write_bytes(header.encode() + b"".join(frames))


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    """A pan with two audio tracks, three cues and a chapter."""
    folder = tmp_path_factory.mktemp("replacing")
    luma = pan(75, (128, 192))
    write_y4m(
        folder / "a.y4m", [noisy(plane, 1) for plane in (luma, 60 + luma[:, ::2, ::2] / 2, 200 - luma[:, ::2, ::2] / 2)]
    )
    (folder / "a.srt").write_text("".join(f"{n + 1}\n00:00:0{n},100 --> 00:00:0{n},900\nline\n\n" for n in range(3)))
    (folder / "a.txt").write_text(";FFMETADATA1\ntitle=Trip\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=900\ntitle=One\n")
    audio = [word for seed in (5, 9) for word in ("-f", "lavfi", "-i", SPEECH.format(seed, seed))]
    more = [
        "-map",
        "0",
        "-map",
        "1",
        "-map",
        "2",
        "-map",
        "3",
        "-map_metadata",
        "4",
        "-map_chapters",
        "4",
        "-ac",
        "2",
        "-crf",
        "8",
        "-c:a",
        "flac",
        "-colorspace",
        "bt709",
    ]
    ffmpeg("-i", folder / "a.y4m", *audio, "-i", folder / "a.srt", "-i", folder / "a.txt", *more, folder / "in.mkv")
    return folder / "in.mkv"


def made(footage, words):
    ffmpeg("-i", footage, *f"{KEEP} {words} out.mkv".split())
    return compare(footage, "out.mkv")


def reasons(found):
    return [reason["code"] for reason in found.reasons]


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("-vf hue=s=0", "colour_lost"),
        ("-vf hue=s=0:enable='between(t,2,2.5)'", "colour_lost"),
        ("-vf gblur=sigma=5", "blurred"),
        ("-vf shuffleframes=1|0", "out_of_order"),
        ("-vf shuffleframes=3|2|1|0", "out_of_order"),
        ("-vf drawbox=150:100:24:21:magenta:fill:enable='between(t,2.6,2.8)'", "broken"),
        ("-vf setparams=range=pc", "wrong_colours"),
        ("-vf scale=out_range=full,setparams=range=tv", "wrong_colours"),
        ("-vf setparams=colorspace=bt470bg", "wrong_colours"),
        ("-vf setparams=color_trc=smpte2084", "wrong_colours"),
        ("-vf setparams=color_primaries=bt2020", "wrong_colours"),
        ("-af volume=0:enable='lt(mod(t,0.5),0.2)'", "audio_gaps"),
        ("-af volume=40dB -sample_fmt s16", "audio_clipped"),
        ("-af aeval=val(ch)+(random(0)-0.5)/5:c=same", "audio_noise"),
        ("-af pan=stereo|c0=c0", "audio_silent"),
        ("-bsf:s noise=drop=gt(n\\,0)", "subtitles_missing"),
    ],
)
def test_each_ruin_gets_its_code(footage, words, code):
    found = made(footage, words)
    assert not found.whole
    assert code in reasons(found)


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("-vf scale=96:64", "smaller"),
        ("-vf crop=128:128:0:0", "cropped"),
        ("-vf fps=10", "fewer_frames"),
        ("-crf 37", "low_vmaf"),  # about VMAF 70. From CRF 42 on, this small picture can count as broken
        ("-map_chapters -1", "tags"),
        ("-metadata title=", "tags"),
        ("-ac 1", "mixdown"),
    ],
)
def test_a_lesser_result_is_whole_and_cannot_replace_its_source(footage, words, code):
    found = made(footage, words)
    assert found.whole
    assert set(reasons(found)) == {code}


@pytest.mark.parametrize(
    "words",
    [
        "",
        "-map -0:a -map 0:a:1 -map 0:a:0",
        "-c:a aac -ar 48000 -af volume=-6dB",
        "-vf scale=out_range=full:out_color_matrix=bt601",
    ],
)
def test_a_full_result_can_replace_its_source(footage, words):
    assert made(footage, words).reasons == []


def test_a_result_that_is_frames_off_is_aligned_and_the_shift_named(footage):
    found = made(footage, "-vf trim=start_frame=2,setpts=PTS-STARTPTS")
    assert found.vmaf > 95
    assert "2 frames early" in found.notices[0]["message"]
    assert reasons(found) == ["too_short"]


def test_removed_noise_does_not_count_against_a_result():
    write_y4m("in.y4m", [noisy(plane, 12) for plane in coloured(pan(30, (128, 192)))])
    verdict = transcode("in.y4m", "out.mkv", crf=12, verify=True).verdict
    assert verdict["vmaf"] < 90
    assert verdict["reasons"] == []


def test_what_the_user_asked_for_does_not_count_under_verify(footage):
    options = {"audio": False, "post_vf": "scale=128:96", "fps": 10, "start": 1, "crf": 12}
    assert transcode(footage, "out.mkv", verify=True, **options, **QUICK).verdict["reasons"] == []


def test_a_loss_that_the_job_warned_of_is_in_its_verdict():
    result = transcode(make("in.mkv", "-pix_fmt yuv444p"), "out.mp4", verify=True, crf=10, **QUICK)
    assert result.verdict["whole"]
    assert [reason["code"] for reason in result.verdict["reasons"]] == ["pixel_format"]


@pytest.fixture
def library():
    Path("in/trip").mkdir(parents=True)
    Path("in/trip/.note").write_text("hidden")
    Path("in/trip/a.xmp").write_text("sidecar")
    make("in/trip/a.avi", "-c:v ffv1")
    return "in"


def statuses(found):
    return {Path(each["source"]).name: each["status"] for each in found.files}


def test_folders_are_audited_without_any_state(library, cli):
    shutil.copytree("in", "out", ignore=shutil.ignore_patterns("*.avi"))
    ffmpeg("-i in/trip/a.avi -crf 8 out/trip/a.mkv")
    assert statuses(compare("in", "out")) == {".note": "identical", "a.xmp": "identical", "a.avi": "replaceable"}
    assert cli("compare", "in", "out").status == 0
    Path("out/trip/.note").write_text("HIDDEN")
    ffmpeg("-i in/trip/a.avi -crf 50 out/trip/a.mkv")
    done = cli("compare", "in", "out")
    assert done.status == 1
    assert [name in done.err for name in (".note", "a.avi", "a.xmp")] == [True, True, False]


def test_the_state_tells_an_audit_of_changed_names(library, run):
    run("in", "--copy-rest", "--filter=none", "--crf=8")
    os.rename("in/trip", "in/renamed")
    assert compare("in", "out").can_replace_source


@needs_unix("symbolic links")
def test_a_link_back_into_the_library_is_no_copy(library):
    shutil.copytree("in", "out", ignore=shutil.ignore_patterns("*.avi"))
    link(Path("in/trip/a.avi").absolute(), "out/trip/a.avi")
    assert statuses(compare("in", "out"))["a.avi"] == "listed"
    with pytest.raises(UsageError, match="itself"):
        compare("in", "in/.")


def test_the_mark_of_a_damaged_frame_survives_a_filter_chain():
    with Reader(make("in.mkv"), Settings(), Notices()) as reader:
        video = reader.video()
        frames = [replace(f, props=replace(f.props, is_damaged=n == 3)) for n, f in enumerate(video.frames)]
    scaled = graph.apply(replace(video, frames=iter(frames)), "scale=48:32", 1)
    assert [number for number, frame in enumerate(scaled.frames) if frame.props.is_damaged] == [3]
