import csv
import io
import json
import re
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path

import av
import bjontegaard
import pytest

import codecfilt
from codecfilt import measure_savings
from codecfilt.measure import curves, findings, savings
from codecfilt.media import scoring
from codecfilt.media.pixels import PixelFormat
from codecfilt.media.video import VideoInfo
from tests.support import CLEAN, FFMPEG, NOISY, ffmpeg, make, needs_unix, planes, psnr


@pytest.fixture
def no_vmaf(monkeypatch):
    """Also spares its time."""
    monkeypatch.setattr(av.filter, "filters_available", av.filter.filters_available - {"libvmaf"})


def ffmpeg_score(name, graph, pattern):
    command = [FFMPEG[0], "-i", name, "-t", "0.4", "-i", CLEAN, "-lavfi", graph, "-f", "null", "-"]
    return float(re.search(pattern, subprocess.run(command, capture_output=True, text=True).stderr)[1])


@pytest.mark.parametrize("codec, preset", [("libx264", None), ("libx265", "fast"), ("libsvtav1", "10")])
def test_figures_match_a_separate_run_and_ffmpeg(codec, preset):
    options = {"crf": 22, "duration": 0.4, "codec": codec, "preset": preset}
    point = measure_savings(NOISY, reference=CLEAN, **options).points[0]
    for label, chain in (("plain", "none"), ("filtered", "mcwave")):
        run = codecfilt.transcode(NOISY, f"{label}.mp4", filter=chain, **options)
        assert (
            point[label]["bytes"] == pytest.approx(run.video_bytes, rel=0.02) and point[label]["reference"] == "clean"
        )
        assert point[label]["psnr_y"] == pytest.approx(psnr(planes(f"{label}.mp4")[0], planes(CLEAN)[0][:10]), abs=0.01)
    assert point["filtered"]["ssim"] == pytest.approx(ffmpeg_score("filtered.mp4", "ssim", r"All:([\d.]+)"), abs=1e-4)
    for metric, model in (("vmaf", "vmaf_v0.6.1"), ("vmaf_neg", "vmaf_v0.6.1neg")):
        assert point["filtered"][metric] == pytest.approx(
            ffmpeg_score("filtered.mp4", f"libvmaf=model=version={model}", r"score: ([\d.]+)"), abs=0.05
        )


PLAIN = [(100, 30.0), (210, 33.1), (450, 35.2), (1100, 36.4)]
FILTERED = [(95, 30.6), (170, 33.9), (300, 36.3), (520, 38.0)]


def test_bd_rate_matches_the_bjontegaard_package():
    expected = bjontegaard.bd_rate(
        *zip(*PLAIN, strict=True), *zip(*FILTERED, strict=True), method="pchip", min_overlap=0
    )
    assert curves.bd_rate(PLAIN, FILTERED)["percent"] == pytest.approx(expected)
    assert curves.equal_quality_saving(PLAIN, FILTERED)["saving"] == pytest.approx(1 - 309 / 1100, abs=0.01)


def test_curves_that_cannot_be_compared_give_no_number():
    bent, apart = [*PLAIN[:3], (1100, 34.0)], [(size, quality + 10) for size, quality in FILTERED]
    assert (
        curves.bd_rate(bent, FILTERED)["percent"] is None
        and "plain curve bends back" in curves.bd_rate(bent, FILTERED)["reason"]
    )
    assert curves.bd_rate(PLAIN, apart) == {"percent": None, "reason": "the curves do not overlap in quality"}
    assert (
        curves.equal_quality_saving(PLAIN, apart)["at_least"]
        and curves.equal_quality_saving(apart, PLAIN)["saving"] is None
    )


def test_without_a_reference_both_scores_are_named(cli, no_vmaf):
    run = cli("measure", NOISY, "--crf", "20,40", "-t", "0.4", "--json", "out.json")
    report = json.loads(Path("out.json").read_text())
    filtered = report["points"][0]["filtered"]
    assert (
        report["bd_rate"]["psnr_y"].keys() == {"percent", "reason"}
        and filtered["vmaf"] is None
        and "lacks libvmaf" in run.err
    )
    assert filtered["reference"] == "source" and filtered["against_filtered"]["psnr_y"] > filtered["psnr_y"]
    assert "cannot show" in run.out and "at CRF 20 it saves" in run.out.splitlines()[-1]
    assert [point["tuned_for"] for point in report["points"]] == ["libx264:20", "libx264:40"]


def test_clean_footage_gets_dont_bother(no_vmaf):
    assert measure_savings(CLEAN, crf=[23, 28], duration=0.4, tune_for="none").recommendation.startswith("Don't bother")


def test_added_noise_and_other_chains(no_vmaf):
    options = {
        "add_noise": "white:8",
        "crf": 20,
        "duration": 0.4,
        "compare": ["lavfi:atadenoise=0a=0.1:0b=0.3", "dwt-dct"],
    }
    result, again, other = (measure_savings(CLEAN, seed=seed, **options) for seed in (1, 1, 2))
    point = result.points[0]
    assert result.points == again.points != other.points and result.speeds.keys() == {"mcwave", *options["compare"]}
    assert all(
        point["plain"]["psnr_y"] < row["psnr_y"] < point["filtered"]["psnr_y"] for row in point["compare"].values()
    )


def test_synthetic_grain_is_left_out_of_scores(no_vmaf):
    options = {"reference": CLEAN, "crf": 30, "duration": 0.3, "codec": "libsvtav1", "preset": "10"}
    smooth, grainy = (
        measure_savings(NOISY, grain=grain, **options).points[0]["filtered"]["psnr_y"] for grain in (0, 40)
    )
    assert grainy == pytest.approx(smooth, abs=0.5)


@pytest.mark.parametrize(
    "words, cause", [("-frames:v 9", "fewer frames"), ("-vf tpad=stop=1", "more frames"), ("-s 48x32", "48x32")]
)
def test_a_reference_that_does_not_pair_is_an_error(words, cause, tmp_path, monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    ffmpeg(f"-i {make('in.y4m')} {words} clean.y4m")
    with pytest.raises(codecfilt.CodecfiltError, match=cause):
        measure_savings("in.y4m", reference="clean.y4m", crf=23)
    assert not list(Path("scratch").iterdir())


def test_frames_pair_by_order_whatever_their_timestamps(no_vmaf):
    ffmpeg(f"-r 7 -i {make('in.y4m')} -c:v ffv1 -output_ts_offset 5 clean.mkv")
    assert measure_savings("in.y4m", reference="clean.mkv", crf=0).points[0]["plain"]["psnr_y"] == 60


def test_samples_predict_the_whole(no_vmaf, monkeypatch):
    monkeypatch.setattr(savings, "SAMPLING", savings.SAMPLING._replace(most=6))
    make("in.mp4", "-vf noise=alls=25:allf=t:enable=gte(t\\,12) -crf 12 -preset veryfast", seconds=24)
    sampled, whole = (
        measure_savings("in.mp4", reference="in.mp4", crf=20, preset="veryfast", full=full) for full in (False, True)
    )
    guess, truth = sampled.points[0]["filtered"], whole.points[0]["filtered"]
    assert (sampled.frames, sampled.total_frames, whole.frames, sampled.sampled, whole.sampled) == (
        288,
        600,
        600,
        True,
        False,
    )
    assert guess["saving"] == pytest.approx(truth["saving"], abs=0.05) and guess["psnr_y"] == pytest.approx(
        truth["psnr_y"], abs=0.5
    )
    assert guess["bytes_interval"][0] < truth["bytes"] < guess["bytes_interval"][1]


@needs_unix("file names")
def test_names_and_titles_stay_text(cli):
    name = make("=1+<img src=x onerror=alert(1)>$a.mkv", "-metadata title=@SUM(<script>alert(2)</script>)")
    run = cli("measure", name, "--crf", "20,30", "--report", "page.html", "--csv", "-")
    page, row = Path("page.html").read_text(), next(csv.DictReader(io.StringIO(run.out)))
    assert row["source"] == f"'{name}" and row["title"].startswith("'@SUM") and int(row["bytes"]) > 0
    assert "<img src=x" not in page and "<script>alert" not in page and "&lt;script&gt;alert(2)" in page
    assert all(source.startswith("data:") for source in re.findall(r' src="([^"]*)', page))
    assert page.count('type="range"') == 4 and "--crf 20,30" in page


@pytest.mark.parametrize(
    "size, model", [((1920, 1080), "vmaf_v0.6.1"), ((3840, 1600), "vmaf_4k_v0.6.1"), ((2160, 3840), "vmaf_4k_v0.6.1")]
)
def test_4k_has_its_own_model(size, model):
    assert scoring.vmaf_model(VideoInfo(*size, PixelFormat("gray"), Fraction(1), Fraction(1))) == model


def test_the_4k_models_exist(monkeypatch):
    usual = measure_savings(NOISY, crf=35, duration=0.08).points[0]["plain"]
    monkeypatch.setattr(scoring, "_4K_LEAST_SIDES", (1, 1))
    large = measure_savings(NOISY, crf=35, duration=0.08).points[0]["plain"]
    assert large["vmaf"] > usual["vmaf"] + 1 and large["vmaf_neg"] > usual["vmaf_neg"] + 1


@pytest.mark.parametrize(
    "percent, saving, start", [(-12, 0.2, "Denoise"), (3, 0.2, "Don't bother, unless"), (1, 0.01, "Don't bother:")]
)
def test_without_a_reference_the_advice_rests_on_bd_rate(percent, saving, start):
    predicted = findings.recommend_without_reference([{"crf": 23, "saving": saving}], {"psnr_y": {"percent": percent}})
    assert predicted.startswith(start)


def test_a_picture_too_small_for_ssim_is_scored_by_psnr_alone(cli):
    make("in.mkv", size="18x14")
    assert cli("measure", "in.mkv", "--crf", "20,28", "--json", "m.json", "--report", "m.html").status == 0
    measured = json.loads(Path("m.json").read_text())
    assert measured["points"][0]["plain"]["ssim"] is None and list(measured["bd_rate"]) == ["psnr_y"]
