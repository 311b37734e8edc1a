"""`measure` on many files."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest

from codecfilt import UsageError, measure_savings
from codecfilt.api import measure as api
from codecfilt.batching import measuring
from codecfilt.measure import corpus
from tests.conftest import InlineRunner
from tests.support import ffmpeg, make
from tests.verify.test_page import browser  # noqa: F401

NAME = "=a<b onclick=x>.mkv" if shutil.which("sh") else "=a&amp;.mkv"
QUICK = {"crf": "20,26,32", "preset": "veryfast"}


@pytest.fixture(autouse=True)
def clips(monkeypatch, tmp_path):
    monkeypatch.setattr(measuring, "_cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(api, "LocalRunner", InlineRunner)
    monkeypatch.setattr(InlineRunner, "budget", None)
    Path("in/more").mkdir(parents=True)
    make("in/more/b.mkv", "-crf 8")
    make("in/c.mp4", "-crf 8 -vf hflip", size="128x96")
    Path("in/notes.txt").write_text("no video")


def test_each_file_is_measured_as_it_would_be_alone():
    found = measure_savings("in", codec="x265", crf="20,30", preset="ultrafast", threads=1)
    assert [Path(each["source"]).name for each in found.files] == ["c.mp4", "b.mkv"]
    alone = measure_savings("in/c.mp4", codec="x265", crf="20,30", preset="ultrafast", threads=1)
    assert found.files[0]["bd_rate"] == alone.bd_rate
    assert 20 < alone.points[1]["plain"]["xpsnr"] < alone.points[0]["plain"]["xpsnr"]
    assert found.summary["processor_time"]["ratio"] > 0


def test_the_summary_of_known_figures():
    def file(percent, size, verdict):
        own = {"bd_rate": {"psnr_y": {"percent": percent}}, "points": [{"plain": {"bytes": size}}], "split": None}
        return own | {"error": None, "noise": {"verdict": verdict}, "processor_time": {"plain": 2, "filtered": 3}}

    files = [file(-30, 800, "heavy"), file(-10, 100, "light"), file(4, 100, "light"), file(None, 9, "clean")]
    summary = corpus.Corpus.of(files).summary
    rates = summary["bd_rate"]["psnr_y"]
    assert [rates[name] for name in ("mean", "median", "worst", "weighted_mean")] == pytest.approx([-12, -10, 4, -24.6])
    assert rates["interval"] == pytest.approx([-54.45, 30.45], abs=0.01)
    assert (rates["clips"], rates["clips_without"], summary["processor_time"]["ratio"]) == (3, 1, 1.5)
    assert summary["by_noise"]["light"]["bd_rate"]["psnr_y"] == -3


def test_a_bad_file_stops_no_other_and_names_stay_text(cli):
    Path(NAME).write_text("no video")
    done = cli("measure", "in", NAME, "--crf=20,30", "--json=out.json", "--csv=-")
    files = json.loads(Path("out.json").read_text())["files"]
    assert done.status == 1
    assert [each["error_code"] for each in files] == [None, None, "bad_input"]
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert [row["crf"] for row in rows] == ["20", "30", "20", "30", ""]
    assert rows[-1]["source"] == f"'{NAME}"


def test_a_stopped_run_repeats_no_finished_file(monkeypatch):
    real, measured = measuring.measure_file, []
    monkeypatch.setattr(
        measuring, "measure_file", lambda *given, **more: measured.append(given[0].name) or real(*given, **more)
    )
    monkeypatch.setattr(InlineRunner, "budget", 1)
    with pytest.raises(KeyboardInterrupt):
        measure_savings("in", **QUICK)
    monkeypatch.setattr(InlineRunner, "budget", None)
    assert measure_savings("in", **QUICK).summary["measured"] == 2
    assert measured == ["c.mp4", "b.mkv"]
    make("in/c.mp4", "-crf 9")
    measure_savings("in", **QUICK)
    assert measured[2:] == ["c.mp4"]


def test_the_reference_may_be_a_folder():
    Path("clean/more").mkdir(parents=True)
    ffmpeg("-i in/more/b.mkv -vf gblur clean/more/b.y4m")
    missing, found = measure_savings("in", reference="clean", **QUICK).files
    assert "c.mp4" in missing["error"]
    assert found["scored_against"] == "clean"
    with pytest.raises(UsageError, match="folder"):
        measure_savings("in", reference="in/c.mp4")


def test_the_saving_is_split_between_the_filter_and_the_frame_types():
    source, steady = (
        make("long.mp4", "-crf 8", size="192x144", seconds=1.6),
        {"encoder_options": {"x264-params": "asm=AVX2"}},
    )
    found = measure_savings(source, split=True, **QUICK, **steady)
    alone = measure_savings(source, frame_types="encoder", **QUICK, **steady)
    assert found.split["psnr_y"]["filter"] == pytest.approx(alone.bd_rate["psnr_y"]["percent"], abs=0.3)
    assert sum(found.split["psnr_y"].values()) == pytest.approx(found.bd_rate["psnr_y"]["percent"])


def test_the_page_leads_with_a_sentence_and_opens_a_clips_curves(cli, browser):  # noqa: F811
    shutil.copy("in/more/b.mkv", Path("in", NAME))
    assert cli("measure", "in", "--crf=20,26,32", "--add-noise=white:4", "--report=page.html").status == 0
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    )
    try:
        browser.get(Path("page.html").absolute().as_uri())
        assert browser.find_element("tag name", "h1").text.startswith("On 3 clips, codecfilt made files")
        savings = [int(each.text.rstrip("%")) for each in browser.find_elements("class name", "figure")]
        assert savings == sorted(savings, reverse=True)
        assert NAME in browser.find_element("tag name", "body").text
        clip = browser.find_element("tag name", "details")
        assert not clip.find_element("tag name", "svg").is_displayed()
        clip.find_element("tag name", "summary").click()
        assert clip.find_element("tag name", "svg").is_displayed()
        assert browser.execute_script("return document.documentElement.scrollWidth") == 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
