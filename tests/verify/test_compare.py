"""`compare` passes what is sound, whoever made it, and names what is not."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from codecfilt import CodecfiltError, UsageError, compare, transcode
from codecfilt.batching import tasks
from codecfilt.core.frame import Frame
from codecfilt.encode import run as encoding
from codecfilt.media.video import Video
from codecfilt.verify import quality
from codecfilt.verify.thumbnails import thumbnail
from tests.support import QUICK, coloured, ffmpeg, make, noisy, pan

# Noise that swells and fades at no steady beat, as speech does.
SPEECH = "anoisesrc=d=3:r=16000:seed=1,volume='0.05+abs(sin(7*t)*sin(2.3*t*t))':eval=frame"
TAGS = "-metadata creation_time=2019-06-01T10:00:00Z -metadata location=+48.1000+011.5000/"
X264 = "-map 0 -map_metadata 0 -preset ultrafast -crf 26"


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    """Three seconds of a noisy pan, with sound, a subtitle, a date and a place."""
    folder = tmp_path_factory.mktemp("footage")
    planes = [noisy(plane, 4) for plane in coloured(pan(75, (96, 128)))]
    frames = (b"FRAME\n" + b"".join(map(bytes, frame)) for frame in zip(*planes, strict=True))
    (folder / "a.y4m").write_bytes(b"YUV4MPEG2 W128 H96 F25:1 Ip C420mpeg2\n" + b"".join(frames))
    (folder / "a.srt").write_text("1\n00:00:00,500 --> 00:00:01,000\nline\n")
    more = f"-crf 12 -preset ultrafast -g 25 -c:a flac {TAGS}".split()
    ffmpeg(f"-f lavfi -i {SPEECH} -i", folder / "a.y4m", "-i", folder / "a.srt", *more, folder / "in.mkv")
    return folder / "in.mkv"


@pytest.fixture
def source(footage):
    return str(shutil.copy(footage, "in.mkv"))


def faults(*files, **options):
    found = compare(*files, **options)
    return [] if found.whole else [notice["code"] for notice in found.notices if notice["lost"]] or ["unexplained"]


def between(start, end):
    return f"enable='between(n,{start},{end})'"


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("-vf trim=end=2.5", "too_short"),
        ("-vf setpts=2*PTS,fps=25", "too_long"),
        ("-vf select='not(between(n,26,50))',fps=25", "frozen"),
        ("-vf select='not(between(n,26,50))' -fps_mode vfr", "frozen"),
        ("-vf select='not(between(n,26,32))' -fps_mode vfr", "frozen"),
        (f"-vf lutyuv=y=0:u=0:v=0:{between(30, 31)}", "blank"),
        (f"-vf drawbox=0:60:128:20:green:fill:{between(30, 31)}", "broken"),
        ("-an", "audio_missing"),
        ("-af volume=0", "audio_silent"),
        ("-af volume=0:enable='between(t,1,2.1)'", "audio_silent"),
        ("-af adelay=200,atrim=end=3", "audio_sync"),
        ("-af asetpts=PTS+0.2/TB", "audio_sync"),
        ("-af atrim=end=2.4", "audio_length"),
        ("-sn", "subtitles_missing"),
        ("-metadata creation_time=", "date_missing"),
        ("-metadata location=", "place_missing"),
    ],
)
def test_each_fault_gets_its_code(source, words, code):
    ffmpeg(f"-i in.mkv {X264} -c:a flac {TAGS} {words} out.mkv")
    assert faults(source, "out.mkv")[: 1 if code == "too_long" else None] == [code], compare(source, "out.mkv")


def test_a_wait_for_the_picture_may_be_filled(source):
    ffmpeg("-itsoffset 0.6 -i in.mkv -i in.mkv -map 0:v -map 1:a -c copy -map_metadata -1 late.mkv")
    for mode in "cfr", "passthrough":
        ffmpeg(f"-i late.mkv -preset ultrafast -fps_mode {mode} out.mp4")
        assert not faults("late.mkv", "out.mp4")


def test_a_steady_tone_that_is_late():
    make("in.mkv", inputs="-f lavfi -i sine=d=1", seconds=1)
    ffmpeg("-i in.mkv -c:v copy -af adelay=200 out.mkv")
    assert faults("in.mkv", "out.mkv") == ["audio_sync"]


def test_a_small_thing_that_stops_before_a_still_background_is_frozen():
    ffmpeg("-f lavfi -i smptebars=s=320x240:d=2 -f lavfi -i color=white:s=14x14:d=2 -lavfi overlay=60*t:90 in.mkv")
    ffmpeg("-i in.mkv -vf select='not(between(n,11,35))',fps=25 out.mkv")
    assert faults("in.mkv", "out.mkv") == ["frozen"]


def test_damage_and_other_files(source):
    ffmpeg(f"-i in.mkv {X264} {TAGS} out.mkv")
    data = Path("out.mkv").read_bytes()
    Path("cut.mkv").write_bytes(data[: len(data) // 2])
    Path("junk.mkv").write_bytes(bytes(5000))
    assert {"undecodable", "too_short"} <= set(faults(source, "cut.mkv"))
    assert faults(source, "junk.mkv") == ["undecodable"] and "broken" in faults(source, make("other.mkv", seconds=3))
    with pytest.raises(CodecfiltError, match="junk.mkv"):
        compare("junk.mkv", source)


def test_rotation_may_be_kept_or_applied_but_not_lost(source):
    ffmpeg("-display_rotation 90 -i in.mkv -t 0.5 -an -sn -c copy -map_metadata -1 turned.mp4")
    ffmpeg("-i turned.mp4 -crf 15 applied.mp4")
    ffmpeg("-display_rotation 0 -i turned.mp4 -c copy lost.mp4")
    assert compare("turned.mp4", "applied.mp4").vmaf > 90 and not faults("turned.mp4", "applied.mp4")
    assert faults("turned.mp4", "lost.mp4") == ["rotation_missing"]


@pytest.mark.parametrize(
    ("words", "least_vmaf"),
    [
        ("-vf scale=256:192 -c:a aac -ac 2 -ar 44100", 80),
        ("-vf crop=96:64:20:8", 80),
        ("-vf crop=96:72:8:20,scale=128:96", 80),
        ("-vf pad=128:128:0:16", 80),
        ("-r 10 -c:a libopus -b:a 16k", 80),
        ("-r 60 -pix_fmt yuv444p10le", 80),
        ("-vf scale=out_range=full -c:v mjpeg -q:v 20 -c:a mp2", 50),
        ("-crf 42 -output_ts_offset 7", 20),
    ],
)
def test_sound_results_of_another_encoder_pass(source, words, least_vmaf):
    ffmpeg(f"-i in.mkv -map 0 -crf 18 {TAGS} {words} out.mkv")
    found = compare(source, "out.mkv")
    assert found.notices == [] and found.vmaf > least_vmaf


def test_a_picture_of_another_shape_is_named(source):
    ffmpeg(f"-i in.mkv {X264} {TAGS} -vf setsar=4/3 out.mkv")
    found = compare(source, "out.mkv")
    assert found.whole and [notice["code"] for notice in found.notices] == ["aspect_differs"]
    assert "1.78:1, and the source's 1.33:1" in found.notices[0]["message"]


JOBS = {
    "default": ("out.mp4", {}),
    "repair": ("out.mkv", {"repair": "auto", "effort": "fast", "strength": 2}),
    "grain": ("out.mkv", {"codec": "av1", "grain": "200%", "preset": 12}),
    "chains": ("out.mkv", {"crop": "100:80:9:5", "post_vf": "scale=65:-1", "fps": 30, "audio_codec": "opus"} | QUICK),
    "fields": ("out.mp4", {"deinterlace": "fields"} | QUICK),
    "size": ("out.mkv", {"size": "60k", "audio_bitrate": "24k"} | QUICK),
    "vmaf": ("out.mov", {"vmaf": 85, "audio_codec": "aac"} | QUICK),
    "excerpt": ("out.mp4", {"start": 0.3, "duration": 1.5} | QUICK),
    "archive": ("out.mkv", {"purpose": "archive"} | QUICK),
}


@pytest.mark.parametrize("name", JOBS)
def test_each_kind_of_job_passes_with_and_without_knowing_it(source, name):
    target, options = JOBS[name]
    result = transcode(source, target, verify=True, **options)
    found = compare(source, target, **{key: options[key] for key in ("start", "duration") if key in options})
    assert result.verdict["whole"] and found.notices == [] and found.frames == result.verdict["frames"] == result.frames


def test_verify_knows_what_was_left_out(source):
    assert transcode(source, "a.mkv", verify=True, audio=False, subtitles=False, post_vf="negate", **QUICK).verdict[
        "whole"
    ]
    assert transcode(source, "a.y4m", verify=True, filter="none").verdict["vmaf"] > 97
    with pytest.raises(UsageError, match="read back"):
        transcode(source, "%03d.png", verify=True)


def test_the_command_and_its_json(cli, source):
    ffmpeg(f"-i in.mkv {X264} {TAGS} -vf gblur=sigma=2:{between(25, 49)} out.mkv")
    done = cli("compare", source, "out.mkv", "--json", "-")
    found = json.loads(done.out)
    assert done.status == 0 and "whole; 75 frames" in done.err and found["whole"] and found["notices"] == []
    assert found["worst"]["time"] == 1 and found["worst"]["vmaf"] < found["vmaf"] - 10
    done = cli("compare", source, make("other.mkv"), "-q")
    assert done.status == 1 and "NOT WHOLE" in done.err and "audio_missing" in done.err


def test_scores_do_not_depend_on_when_libvmaf_is_opened_anew(source, monkeypatch):
    ffmpeg(f"-i in.mkv {X264} out.mkv")
    whole = compare(source, "out.mkv")
    monkeypatch.setattr(quality, "_SCORES_AT_ONCE", 4)
    assert compare(source, "out.mkv").vmaf == pytest.approx(whole.vmaf, abs=0.05)


@pytest.fixture
def spoiler(monkeypatch):
    """Makes the filter hand out a green frame in each second, until it is switched off."""
    real, is_on = encoding.finished, [True]

    def spoiled(video, *more):
        def each(number, frame):
            green = tuple(map(np.zeros_like, frame.planes))
            return Frame(green, props=frame.props) if is_on and number % 25 == 10 else frame

        return real(Video(video.info, (each(*pair) for pair in enumerate(video.frames))), *more)

    monkeypatch.setattr(encoding, "finished", spoiled)
    return is_on


def test_a_result_that_is_not_whole_gets_no_name(source, spoiler):
    Path("out.mkv").write_text("the one before")
    with pytest.raises(CodecfiltError, match="blank from 0.40 to 0.44 s") as raised:
        transcode(source, "out.mkv", verify=True, report="why.html", overwrite=True, **QUICK)
    assert raised.value.code == "not_whole" and Path("out.mkv").read_text() == "the one before"
    assert sorted(path.name for path in Path().iterdir()) == ["in.mkv", "out.mkv", "why.html"]


def test_a_batch_never_counts_it_as_done(source, spoiler, run, cli):
    words = source, "--verify", "--chunk-seconds=1", "--filter=none", "--preset=ultrafast"
    (row,) = run(*words)
    assert (row["status"], row["error_code"], row["verdict"]["whole"]) == ("failed", "not_whole", False)
    assert not Path("out/in.mkv").exists() and "blank" in next(Path("out/.codecfilt").glob("*.json")).read_text()
    spoiler.clear()
    rows = [run(*words)[0] for _ in range(2)]
    assert [(row["status"], row["chunks"], row["verdict"]["whole"]) for row in rows] == [
        ("done", 3, True),
        ("kept", 3, True),
    ]
    assert " source may go " in cli("batch", *words, "--out-dir=out").err


def test_finished_files_are_verified_and_not_made_again(source, spoiler, run, monkeypatch):
    words = "--crop=auto", "--filter=none", "--preset=ultrafast"
    run(source, *words)
    spoiler.clear()
    assert [run(source, *words, "--verify")[0]["status"] for _ in range(2)] == ["failed", "done"]
    run(other := shutil.copy(source, "other.mkv"), *words)
    monkeypatch.setattr(tasks, "write_to_goal", None)
    (row,) = run(other, *words, "--verify")
    assert row["status"] == "kept" and row["verdict"]["whole"] and run(other, *words)[0]["verdict"] == row["verdict"]


@pytest.mark.parametrize("depth", [8, 10])
def test_the_thumbnail_is_the_mean_of_each_cell(depth):
    planes = tuple(noisy(plane[0], depth=depth) for plane in coloured(pan(1)))
    plain = [plane.reshape(12, -1, 16, plane.shape[1] // 16).mean(axis=(1, 3)) / 2 ** (depth - 8) for plane in planes]
    assert thumbnail(Frame(planes, depth)) == pytest.approx(np.array(plain), abs=1e-3)
