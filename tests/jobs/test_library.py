"""What people must not lose when they replace a library's originals."""

import os
import pickle
import re
import threading
from pathlib import Path

import pytest

import codecfilt
from codecfilt import CodecfiltError, transcode
from tests.support import make

PLAIN = {"filter": "none", "preset": "ultrafast"}
QUICK = "--filter=none", "--preset=ultrafast"


def tree(root):
    files = (path for path in Path(root).rglob("*") if path.is_file() and ".codecfilt" not in path.parts)
    return {path.relative_to(root).as_posix(): (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_the_tree_is_complete_and_a_copy_gives_way_to_a_later_encode(run):
    for name in "a.jpg", "trip/a.xmp", "raw/deep/b.jpg", "@eaDir/c.mp4", "#recycle/d.mp4", "broken.mp4":
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Path("in", name).write_text(name)
        os.utime(Path("in", name), (10**9, 10**9))
    make("in/trip/a.mp4")
    words, sources = ("in", "--copy-rest", "--exclude=raw/*", *QUICK), tree("in")
    for _ in range(2):
        assert [row["status"] for row in run(*words, "--min-saving=99%")] == ["failed", "skipped"]
        assert tree("out") == {name: sources[name] for name in ("a.jpg", "broken.mp4", "trip/a.mp4", "trip/a.xmp")}
    assert [run(*words)[1]["status"] for _ in range(2)] == ["done", "kept"]
    assert tree("out")["trip/a.mp4"] != sources["trip/a.mp4"] and tree("in") == sources


def test_a_copy_replaces_no_other_file(cli):
    for folder in "in", "out":
        Path(folder).mkdir()
        Path(folder, "a.jpg").write_text(folder)
    done = cli("batch", "in", "--out-dir", "out", "--copy-rest", "-q")
    assert "its copy is named a-" in done.err
    assert sorted(path.read_text() for path in Path("out").glob("*.jpg")) == ["in", "out"]
    assert Path("out/a.jpg").read_text() == "out"
    assert cli("batch", "in", "--out-dir", "in", "--copy-rest", "-y").status and Path("in/a.jpg").read_text() == "in"


def test_a_container_that_cannot_hold_the_codec_is_changed(run):
    rows = run(make("old.avi", "-c:v mjpeg"), make("new.mp4"), "--codec=x265", *QUICK)
    assert [(Path(row["target"]).name, row["status"]) for row in rows] == [("old.mkv", "done"), ("new.mp4", "done")]


def test_losses_are_data_and_are_told_apart_in_the_table(cli, run):
    Path("s.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nline\n")
    make("a.mkv", inputs="-i s.srt"), make("b.mkv")
    for status in "done", "kept":
        rows = run("a.mkv", "b.mkv", "--format=ts", *QUICK)
        found = [(row["status"], [(each["code"], each["lost"]) for each in row["notices"]]) for row in rows]
        assert found == [(status, [("track_dropped", True)]), (status, [])]
        assert "ts cannot hold subtitle track 1" in rows[0]["warnings"][0]
    table = cli("batch", "a.mkv", "b.mkv", "--format=ts", "--out-dir=out", *QUICK).err
    assert "track_dropped" in table and "1 complete, 1 with losses" in table
    assert run("a.mkv", "--format=ts", "--strict", *QUICK)[0]["error_code"] == "track_dropped"


def test_errors_have_codes():
    make("in.mp4")
    for code, source, target, more in [
        ("bad_input", "none.mp4", "out.mp4", {}),
        ("exists", "in.mp4", make("old.mp4"), {}),
        ("usage", "in.mp4", "out.mp4", {"crf": 99}),
        ("cannot_write", "in.mp4", "no/out.mp4", {}),
    ]:
        with pytest.raises(CodecfiltError) as raised:
            transcode(source, target, **more)
        assert pickle.loads(pickle.dumps(raised.value)).code == code


def test_the_manual_lists_every_code():
    root = Path(__file__).parents[2]
    text = "".join(path.read_text("utf-8") for path in root.glob("codecfilt/**/*.py"))
    tellers = r"\.lost|\.changed|changed\)|tell|Notice|\bfault|ruined|lesser|remark|_listed|Reason"
    used = set(re.findall(rf'(?:{tellers})\(\s*(?:[\w.]+, )?"([a-z_0-9]+)",', text))
    used |= set(re.findall(r'"(audio_(?:gaps|noise|clipped)|too_long|\w+_missing)"', text))
    used |= set(re.findall(r'\bcode ?= ?"(\w+)"', text))
    assert used == set(re.findall(r"^\| `(\w+)` \|", (root / "docs/notices.md").read_text("utf-8"), re.MULTILINE))


def test_strict_passes_over_what_no_one_would_miss():
    make("in.mkv", "-chroma_sample_location center")
    notices = transcode("in.mkv", "out.mp4", codec="vp9", filter="none", strict=True).notices
    assert [(each["code"], each["lost"]) for each in notices] == [("picture_properties", False)]


@pytest.mark.parametrize("phase", ["probe", "search", "first_pass", "encode", "verify"])
def test_a_stop_in_any_phase_leaves_nothing(phase):
    stop, seen = threading.Event(), []

    def follow(now, done, expected):
        seen.append(now)
        assert expected is None or done <= expected
        if now == phase:
            stop.set()

    with pytest.raises(CodecfiltError) as raised:
        transcode(make("in.mp4"), "out.mp4", size="9k", crop="auto", verify=True, on_phase=follow, stop=stop, **PLAIN)
    assert raised.value.code == "cancelled" and seen.index(phase) == len(seen) - 1 and os.listdir() == ["in.mp4"]


def test_batch_is_a_function_that_can_be_stopped(run):
    stop, sources = threading.Event(), [Path(make("a.mp4")), make("b.mp4")]
    Path("c.jpg").write_text("photo")
    with pytest.raises(CodecfiltError) as raised:
        codecfilt.batch(".", "out", copy_rest=True, progress=lambda done, count: stop.set(), stop=stop, **PLAIN)
    assert raised.value.code == "cancelled" and not Path("out/c.jpg").exists()
    assert codecfilt.batch(sources, Path("out"), exclude="b*", **PLAIN)["kept"] == 1


def test_any_picture_format_is_a_sequence():
    make("%03d.exr", "-pix_fmt gbrpf32le", seconds=0.12)
    assert transcode("%03d.exr", "out.mkv", **PLAIN).frames == 3
