"""A batch knows which source made each output, and its tree lacks nothing."""

import json
import multiprocessing
import os
import stat
import time
from pathlib import Path

import pytest

import codecfilt
from codecfilt.batching import tasks
from codecfilt.core import files
from tests.support import QUICK, make, needs_unix, times

WORDS = "--filter=none", "--preset=ultrafast"


def video(name, seconds=0.4):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return make(name, seconds=seconds)


def text(name, content=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content or name)


def names():
    return sorted(p.relative_to("out").as_posix() for p in Path("out").rglob("*") if ".codecfilt" not in p.parts)


def test_a_second_card_gets_a_name_of_its_own_and_keeps_it(run, cli):
    video("one/C0001.MP4"), video("two/C0001.MP4", 0.8)
    run("one", *WORDS)
    (second,) = run("two", *WORDS)
    assert (len(times("out/C0001.MP4")), len(times(second["target"]))) == (10, 20)
    assert [(row["status"], row["target"]) for row in run("two", "one", *WORDS)] == [
        ("kept", second["target"]),
        ("kept", str(Path("out/C0001.MP4"))),
    ]
    Path("out/C0001.MP4").unlink()
    assert run("two", *WORDS)[0]["target"] == second["target"]
    assert "(renamed, of" in cli("batch", "two", "--out-dir=out", *WORDS).err


def test_not_even_overwrite_replaces_the_output_of_a_source_elsewhere(run):
    run(video("one/a.mp4"), *WORDS), run(video("two/a.mp4", 0.8), "-y", *WORDS)
    assert len(times("out/a.mp4")) == 10


def test_sources_that_differ_in_one_unsampled_byte_are_two(run):
    def write(level):
        frames = [bytes([level if number == 20 else 100]) * (96 * 96) for number in range(80)]
        Path("a.y4m").write_bytes(b"YUV4MPEG2 W96 H64 F25:1 C420\n" + b"".join(b"FRAME\n" + each for each in frames))
        os.utime("a.y4m", (10**9, 10**9))

    for level in (100, 101):
        write(level)
        run("a.y4m", "--format=mkv", *WORDS)
    assert len(names()) == 2


def test_a_source_that_was_moved_and_touched_is_the_same(run):
    run(video("one/a.mp4"), *WORDS)
    os.rename("one", "two"), os.utime("two/a.mp4", (10**9, 10**9))
    assert run("two", *WORDS)[0]["status"] == "kept"
    assert run("two", "--crf=30", *WORDS)[0]["status"] == "done"
    assert names() == ["a.mp4"]


def test_sources_that_would_share_a_name_all_get_one(run):
    video("in/clip.flv"), video("in/clip.mkv", 0.8), video("more/CLIP.mkv", 0.2)
    first, second = run("in", "more", *WORDS), run("in", "more", *WORDS)
    assert [len(times(row["target"])) for row in first] == [10, 20, 5]
    assert first[1]["name_taken"] is None
    assert [(row["status"], row["target"]) for row in second] == [("kept", row["target"]) for row in first]


def test_the_copy_of_a_video_that_failed_keeps_its_name(run):
    text("one/a.mp4", "broken"), video("two/a.mp4")
    run("one", "--copy-rest", *WORDS)
    assert run("two", "--copy-rest", *WORDS)[0]["status"] == "done"
    assert Path("out/a.mp4").read_text() == "broken"


def test_an_output_that_changed_anywhere_is_not_called_whole(run):
    job = make("a.mkv", size="320x240", seconds=1), "--codec=ffv1", "--filter=none", "--verify"
    run(*job)
    status, data = os.stat("out/a.mkv"), bytearray(Path("out/a.mkv").read_bytes())
    data[len(data) // 4] ^= 1
    Path("out/a.mkv").write_bytes(data), os.utime("out/a.mkv", ns=(status.st_atime_ns, status.st_mtime_ns))
    (row,) = run(*job)
    assert (row["status"], row["verdict"]) == ("failed", None)


@needs_unix("way to replace a file that is open")
def test_a_source_that_changes_during_its_encode_fails(run, monkeypatch):
    def replace_source(*_):
        if os.path.exists("new.mp4"):
            os.replace("new.mp4", "a.mp4")

    video("a.mp4"), video("new.mp4", 0.8)
    with pytest.raises(codecfilt.CodecfiltError, match="changed while"):
        codecfilt.transcode("a.mp4", "alone.mp4", progress=replace_source, **QUICK)
    video("new.mp4", 0.2)
    write = tasks.write_to_goal
    monkeypatch.setattr(tasks, "write_to_goal", lambda *arguments: (write(*arguments), replace_source())[0])
    assert run("a.mp4", *WORDS)[0]["error_code"] == "source_changed"
    assert not names()


@needs_unix("named pipes")
def test_a_pipe_is_passed_over_by_name(run, cli):
    video("in/z.mp4"), os.mkfifo("in/a.mp4")
    done = cli("batch", "in", "--out-dir=out", "--copy-rest", *WORDS)
    assert "a.mp4: it is a pipe" in done.err
    assert names() == ["z.mp4"]


def test_a_batch_ends_only_its_own_processes():
    other = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(60,), daemon=True)
    codecfilt.batch(video("a.mp4"), "out", workers=1, progress=lambda *_: other.pid or other.start(), **QUICK)
    other.join(0.2)
    assert other.is_alive()
    other.kill()


def test_all_the_rest_is_copied_and_what_is_not_is_counted(run, cli):
    kept = [".picasa.ini", ".originals/a.mp4", "desktop.ini", "2020/raw/b.txt"]
    for name in (*kept, "raw/c.txt", "@eaDir/d.jpg", ".Trash-1000/e.mp4"):
        text(f"in/{name}")
    Path("in/empty").mkdir()
    done = cli("batch", "in", "--out-dir=out", "--copy-rest", "--exclude=./raw/", "--json=-")
    assert names() == sorted([*kept, ".originals", "2020", "2020/raw", "empty"])
    left_out = {Path(each["source"]).name: each["reason"] for each in json.loads(done.out)["left_out"]}
    assert left_out == {"raw": "excluded", "@eaDir": "bin_or_preview", ".Trash-1000": "bin_or_preview"}
    assert "3 left out" in done.err


@needs_unix("symbolic links")
def test_links_stay_links_and_follow_a_new_name(run):
    video("in/old.flv"), text("in/album/a.txt"), text("outside.txt")
    links = {"best.flv": "old.flv", "folder": "album", "broken": "nothing", "away": "../outside.txt"}
    for name, target in links.items():
        os.symlink(target, f"in/{name}")
    for _ in range(2):
        run("in", "--copy-rest", *WORDS)
        assert {name: os.readlink(f"out/{name}") for name in links} == links | {"best.flv": "old.mkv"}
    assert len(names()) == 7


def test_sidecars_follow_their_video(run):
    for card, seconds in ("one", 0.4), ("two", 0.8):
        video(f"{card}/a.flv", seconds)
        for name in "a.flv.xmp", "a.en.srt", "aM01.XML", "about.txt":
            text(f"{card}/{name}")
        stem = Path(run(card, "--copy-rest", *WORDS)[0]["target"]).stem
        for name, copy in ("a.flv.xmp", ".mkv.xmp"), ("a.en.srt", ".en.srt"), ("aM01.XML", "M01.XML"):
            assert Path(f"out/{stem}{copy}").read_text() == f"{card}/{name}"
    assert sorted(path.read_text() for path in Path("out").glob("about*")) == ["one/about.txt", "two/about.txt"]


@needs_unix("permissions")
def test_private_files_stay_private(run):
    video("in/private/a.mp4"), text("in/diary.txt")
    modes = {"private": 0o700, "private/a.mp4": 0o640, "diary.txt": 0o600}
    for name, mode in modes.items():
        os.chmod(f"in/{name}", mode)
    run("in", "--copy-rest", *WORDS)
    assert {name: stat.S_IMODE(os.stat(f"out/{name}").st_mode) for name in modes} == modes
    codecfilt.transcode("in/private/a.mp4", "alone.mp4", **QUICK)
    assert not os.stat("alone.mp4").st_mode & 0o007


def test_extended_attributes_are_kept(run):
    video("in/a.mp4"), text("in/b.txt")
    try:
        for name in "a.mp4", "b.txt":
            os.setxattr(f"in/{name}", "user.rating", b"5")
    except (AttributeError, OSError):
        pytest.skip("this file system has none")
    run("in", "--copy-rest", *WORDS)
    assert [os.getxattr(f"out/{name}", "user.rating") for name in names()] == [b"5", b"5"]


def test_the_partial_file_of_a_killed_run_is_removed_and_that_of_a_living_one_is_not(run, monkeypatch):
    def abandoned(folder):
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: 999_999_999)
            text(str(path := files.partial_name(Path(folder, "a"))))
        return path

    text("in/album/a.txt"), text(str(living := files.partial_name(Path("out/album/b"))))
    of_copy, of_encode = abandoned("out/album"), abandoned(".")
    run("in", "--copy-rest"), codecfilt.transcode(video("a.mp4"), "b.mp4", **QUICK)
    assert [path.exists() for path in (of_copy, of_encode, living)] == [False, False, True]


@pytest.mark.parametrize("word", ["false", "No", "0"])
def test_a_flag_given_as_text_means_what_it_says(word):
    assert codecfilt.transcode(video("a.mp4"), "b.mp4", strict=word, **QUICK).settings["strict"] is False
    with pytest.raises(codecfilt.CodecfiltError, match="exists"):
        codecfilt.transcode("a.mp4", "b.mp4", overwrite=word)
    with pytest.raises(codecfilt.UsageError, match="True or False"):
        codecfilt.transcode("a.mp4", "c.mp4", strict="perhaps")
