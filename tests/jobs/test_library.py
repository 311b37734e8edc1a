"""What people must not lose when they replace a library's originals."""

import os
import struct
from pathlib import Path

import av
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codecfilt import CodecfiltError, transcode
from codecfilt.media.input import recording_date
from codecfilt.media.output import xmp
from tests.support import make

PLAIN = {"filter": "none", "preset": "ultrafast"}
QUICK = "--filter=none", "--preset=ultrafast"
XMP = b"<x:xmpmeta>rating 5</x:xmpmeta>"


def tree(root):
    files = (path for path in Path(root).rglob("*") if path.is_file() and ".codecfilt" not in path.parts)
    return {path.relative_to(root).as_posix(): (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def tags(name):
    with av.open(name) as file:
        return file.metadata | file.streams.video[0].metadata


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
    assert done.status == 1 and "pass -y" in done.err and Path("out/a.jpg").read_text() == "out"
    assert cli("batch", "in", "--out-dir", "in", "--copy-rest", "-y").status and Path("in/a.jpg").read_text() == "in"


def test_a_container_that_cannot_hold_the_codec_is_changed(run):
    rows = run(make("old.avi", "-c:v mjpeg"), make("new.mp4"), "--codec=x265", *QUICK)
    assert [(Path(row["target"]).name, row["status"]) for row in rows] == [("old.mkv", "done"), ("new.mp4", "done")]


def test_xmp_is_kept_or_named(run):
    xmp.append(Path(make("in.mp4", "-g 10", seconds=1)), XMP)
    assert not transcode("in.mp4", "out.mov", **PLAIN).warnings and xmp.read("out.mov") == XMP
    assert run("in.mp4", "--chunk-seconds=0.4", *QUICK)[0]["chunks"] == 2 and xmp.read("out/in.mp4") == XMP
    with pytest.raises(CodecfiltError, match="XMP"):
        transcode("in.mp4", "out.mkv", strict=True, **PLAIN)


@given(st.integers(0, 60), st.binary(max_size=8), st.integers(0, 90))
def test_damaged_boxes_give_a_part_of_the_file_at_most(place, junk, length):
    data = XMP
    for kind in b"XMP_", b"udta", b"moov":
        data = struct.pack(">I4s", 8 + len(data), kind) + data
    Path("boxes").write_bytes(data)
    assert xmp.read("boxes") == XMP
    Path("boxes").write_bytes(spoiled := (data[:place] + junk + data[place + len(junk) :])[:length])
    assert (xmp.read("boxes") or b"") in spoiled


def test_a_camcorders_date_is_kept():
    make("in.dv", "-metadata creation_time=1998-05-17T14:30:09Z", size="720x576", seconds=0.08)
    transcode("in.dv", "out.mp4", **PLAIN)
    assert tags("out.mp4")["creation_time"].startswith("1998-05-17T14:30:09")
    sei = b"\0\0\1\6\5\x1f" + recording_date._MDPM + bytes.fromhex("02 182b201112 1931000003 0109")
    assert recording_date.of_avchd(sei).isoformat() == "2011-12-31T00:00:01-05:30"


def test_itunes_atoms_and_the_timecode_at_a_new_rate():
    make("in.mp4", "-metadata show=Harbour -metadata season_number=2 -timecode 10:00:00:20")
    transcode("in.mp4", "out.mp4", fps=50, **PLAIN)
    assert b"tvsn" in Path("out.mp4").read_bytes() and tags("out.mp4")["timecode"] == "10:00:00:40"
