"""--min-vmaf gives each scene its own CRF, and an archive can always take its library's place."""

import json
import shutil
from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt import UsageError, compare, transcode
from codecfilt.batching import scenes
from codecfilt.core.encoders import encoder_named
from codecfilt.media.metadata import boxes
from codecfilt.media.metadata.trees import Node
from codecfilt.search.floor import search_floor
from tests.support import TONE, coloured, ffmpeg, make, noisy, pan, pictures, times
from tests.verify.test_replacing import write_y4m

X264 = encoder_named("x264")
FAST = "--preset=ultrafast", "--filter=none"


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """A slow and detailed scene of one second, then a fast one."""
    folder = tmp_path_factory.mktemp("film")
    luma = np.concatenate([pan(25, step=(0.1, 0.2), name="aero"), pan(25, step=(2, 5), name="ascent")])
    write_y4m(folder / "a.y4m", [noisy(plane, 1) for plane in coloured(luma)])
    ffmpeg("-f lavfi -i sine=d=2 -i", folder / "a.y4m", "-crf", 4, folder / "film.mp4")
    return str(folder / "film.mp4")


def searched(score_of, wanted=92, guess=23):
    tried = []
    return search_floor(wanted, X264, guess, lambda crf: tried.append(crf) or score_of(crf)), tried


def test_a_trial_that_hits_is_kept():
    assert searched(lambda crf: 92.5) == (23, [23])


@pytest.mark.parametrize("right", [14, 21, 30])
def test_the_search_ends_just_above_the_floor(right):
    crf, tried = searched(lambda crf: 101 - 9 * 1.17 ** (crf - right))
    assert right - 2.6 <= crf <= right
    assert len(tried) <= 3


def test_a_still_is_not_chased_to_a_lossless_size():
    crf, _ = searched(lambda crf: 97.4 - 0.5 * 1.15 ** (crf - 23), wanted=99)
    assert crf >= 13


@pytest.mark.parametrize(
    ("codec", "preset"), [("x264", "veryfast"), ("x265", "ultrafast"), ("av1", "12"), ("vp9", None)]
)
def test_each_scene_reaches_the_floor_in_one_stream(film, codec, preset):
    result = transcode(film, "out.mkv", min_vmaf=90, codec=codec, preset=preset, verify=True)
    assert [scene["time"] for scene in result.scenes] == [0, 1]
    assert min(scene["vmaf"] for scene in result.scenes) >= 90
    assert result.scenes[0]["crf"] != result.scenes[1]["crf"] or codec == "av1"  # there, both may be at its highest
    assert result.verdict["worst"]["vmaf"] > 84  # this is against the noisy source
    assert times("out.mkv") == pytest.approx(times(film), abs=0.001)
    with av.open("out.mkv") as file:
        file.seek(1_500_000)
        assert next(file.decode(video=0)).time == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "options", [{"start": 0.4, "duration": 1.2}, {"fps": 10, "height": 72}, {"grain": "auto"}, {"repair": "auto"}]
)
def test_the_floor_works_with_other_options(film, options):
    result = transcode(film, "out.mkv", min_vmaf=90, codec="x264", verify=True, report="page.html", **options)
    assert len(result.scenes) == 2
    assert '"scenes":[{"time":0' in Path("page.html").read_text("utf-8")


def test_a_file_that_cannot_be_cut_gets_one_crf(film):
    (scene,) = transcode(film, "out.mkv", min_vmaf=90, preset="ultrafast", post_vf="tmix=2").scenes
    assert scene["vmaf"] >= 90


def test_the_floor_is_one_rate_among_others(film):
    with pytest.raises(UsageError, match="both set the rate"):
        transcode(film, "out.mkv", min_vmaf=90, crf=20)


def test_a_batch_resumes_without_searching_a_scene_again(film, run, monkeypatch):
    words = film, "--min-vmaf=90", "--chunk-seconds=0.6", *FAST
    run(*words, budget=2)
    real, redone = scenes._searched, []
    monkeypatch.setattr(scenes, "_searched", lambda *given: redone.append(given[3]["number"]) or real(*given))
    (row,) = run(*words)
    assert [scene["time"] for scene in row["scenes"]] == [0, 0.48, 1, 1.52]
    assert redone == [1, 2, 3]


@pytest.fixture
def library(film):
    Path("in").mkdir()
    shutil.copy(film, "in/big.mp4")
    ffmpeg("-i", film, "-crf", 45, "-c:a", "copy", "in/lean.mp4")
    boxes.edit(Path(make("in/route.mp4", "-crf 4", TONE)), lambda moov: None, [Node(b"gps ", bytes(99))], lambda: None)
    Path("in/photo.jpg").write_text("a photo")
    return "in"


def archive(cli, source="in", target="out", *more):
    done = cli("batch", source, "--out-dir", target, "--purpose=archive", "--copy-rest", *FAST, "--json=-", *more)
    assert done.status == 0
    return {Path(row["source"]).name: row for row in json.loads(done.out)["files"]}, done.err


def test_an_archive_copies_what_no_result_could_replace(library, run, cli):
    rows, said = archive(cli)
    assert {name: row["outcome"] for name, row in rows.items()} == {
        "big.mp4": "shrunk",
        "lean.mp4": "copied",
        "route.mp4": "copied",
    }
    assert "grow" in rows["lean.mp4"]["why"]
    assert "box gps" in rows["route.mp4"]["why"]
    assert rows["route.mp4"]["chunks_encoded"] == 0
    assert said.endswith("out can take the place of in\n")
    assert compare("in", "out").can_replace_source


def test_no_strict_accepts_a_loss_and_says_so(library, run, cli):
    rows, said = archive(cli, "in", "out", "--no-strict")
    assert rows["route.mp4"]["outcome"] == "shrunk"
    assert "out CANNOT take the place of in" in said


def test_next_month_touches_nothing_that_is_there(library, run, cli):
    def snapshot():
        return {path: path.stat().st_mtime_ns for path in Path("out").iterdir() if path.is_file()}

    archive(cli)
    before = snapshot()
    assert {row["chunks_encoded"] for row in archive(cli)[0].values()} == {0}
    shutil.rmtree("in")
    Path("in").mkdir()
    assert archive(cli)[0] == {}
    make("in/big.mp4", "-crf 4")
    archive(cli)
    assert before.items() < snapshot().items()


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.mkv"])
def test_an_archive_copies_what_codecfilt_has_made(film, run, cli, name):
    Path("in").mkdir()
    transcode(film, f"in/{name}", crf=4, filter="none", preset="ultrafast")
    assert archive(cli)[0][name]["why"] == "codecfilt has made it"
    assert len(pictures(f"out/{name}")) == 50
