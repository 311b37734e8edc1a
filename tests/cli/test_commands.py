import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from codecfilt.cli import commands
from tests.support import NOISY, describe, ffmpeg, link, make, pictures, times


@pytest.mark.parametrize(
    "words, status, cause",
    [
        ("missing.mp4 out.mp4", 1, "missing.mp4: no such file"),
        ("empty.mp4 out.mp4", 1, "empty.mp4: the file is empty"),
        ("notes.txt out.mp4", 1, "notes.txt"),
        ("sound.wav out.mp4", 1, "sound.wav: it holds no video"),
        (". out.mp4", 1, "folder"),
        ("in.mkv in.mkv -y", 1, "never overwritten"),
        ("in.mkv link.mkv -y", 1, "never overwritten"),
        ("in.mkv out.mp4 -y --json in.mkv", 1, "never overwritten"),
        ("in.mkv empty.mp4", 1, "pass -y"),
        ("in.mkv nowhere/out.mp4", 1, "nowhere does not exist"),
        ("in.mkv out.mp4 --start 9", 1, "past its end"),
        ("in.mkv out.xyz", 2, "--format"),
        ("in.mkv - --json -", 2, "same name"),
        ("in.mkv out.mp4 --effort bst", 2, "mean 'best'"),
        ("in.mkv out.mp4 --sigma 1,2", 2, "--sigma"),
        ("in.mkv out.mp4 --strength -1", 2, "--strength"),
        ("in.mkv out.mp4 --codec libx2644", 2, "mean 'libx264'"),
        ("in.mkv out.webm --codec libx264", 2, "cannot hold libx264"),
        ("in.mkv out.mp4 --preset quick", 2, "preset"),
        ("in.mkv out.mp4 --pix-fmt rgb24", 2, "pixel format"),
        ("in.mkv out.y4m --crf 20", 2, "not compressed"),
        ("in.mkv out.mkv --codec ffv1 --crf 20", 2, "no constant quality"),
        ("in.mkv out.mp4 --encoder-option tuen=film", 2, "did not take tuen"),
        ("in.mkv out.mp4 --encoder-option x264-params=nonsense=1", 2, "nonsense"),
        ("in.mkv out.mp4 --codec libx265 --encoder-option x265-params=nonsense=1", 2, "nonsense"),
        ("in.mkv out.mp4 --codec libsvtav1 --encoder-option svtav1-params=nonsense=1", 2, "nonsense"),
        ("in.mkv out.mp4 --codec libx264 --grain 8", 2, "libsvtav1"),
        ("in.mkv out.mp4 --pre-vf yadiff", 2, "mean 'yadif'"),
        ("in.mkv out.mp4 --post-vf crop=999:999", 2, "cannot run"),
        ("in.mkv out.mp4 --video-stream 3", 2, "no video stream 3"),
        ("in.mkv out.mp4 --sgma 3", 2, "--sigma"),
        ("-", 2, "no name follows"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, words, status, cause):
    link(make("in.mkv", seconds=0.1), "link.mkv")
    Path("empty.mp4").touch()
    Path("notes.txt").write_text("Not a video.\n" * 200)
    ffmpeg("-f lavfi -i sine=d=0.1 sound.wav")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli("denoise", *words.split())
    assert (run.status, run.out, run.err.count("\n")) == (status, "", 1) and cause in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ffmpeg_spellings_summary_and_json(cli):
    words = "-c:v libx265 -crf 30 -preset ultrafast -pix_fmt yuv420p10le -ss 0.2 -t 0.4 --json -"
    run = cli("denoise", NOISY, "out.mp4", *words.split())
    report = json.loads(run.out)
    assert (report["frames"], report["bytes"], report["settings"]["crf"]) == (10, Path("out.mp4").stat().st_size, 30)
    assert "hevc (Main 10)" in describe("out.mp4") and all(
        word in run.err for word in ("size", "sigma Y", "crf 30", "codec vector")
    )
    assert (
        cli("denoise", NOISY, "out.mp4", "-b:v", "100k", "-t", "0.2", "-y", "--quiet") == (0, "", "")
        and len(times("out.mp4")) == 5
    )


def test_noise(cli):
    assert "Verdict: heavy" in cli("noise", NOISY, "--plot", "noise.png").out and pictures("noise.png")[0].width == 1000
    report = json.loads(cli("noise", NOISY, "--json", "-").out)
    assert 5.5 < report["y"]["sigma"] < 7 and 3 < report["u"]["sigma"] < 4.5


def test_a_long_file_needs_shares_by_all_its_parts(cli):
    ffmpeg("-f lavfi -i color=gray:s=64x64:d=32,noise=alls=20:allf=t:enable=gte(t\\,16) -c:v ffv1 in.mkv")
    whole, end = (
        json.loads(cli("noise", "in.mkv", "--json", "-", *more).out)["y"]["sigma"] for more in ([], ["-ss", "30"])
    )
    assert whole == pytest.approx(end / 2**0.5, rel=0.1) and "clean" in cli("noise", "in.mkv", "-t", "5").out


def test_preview(cli):
    assert "at 1.48 s" in cli("preview", NOISY, "out.png", "--at", "1.5", "--crop", "160:120:20:30").err
    panels = pictures("out.png")[0].to_ndarray(format="gray").astype(float)
    source, result = panels[40:390, :480], panels[40:390, 480:960]
    assert panels.shape == (784, 1440) and abs(source.mean() - result.mean()) < 1 and 3 < (source - result).std() < 9
    assert [cli("preview", NOISY, "bad.png", *words).status for words in (["--crop", "999:9"], ["--at", "2.5"])] == [
        2,
        2,
    ]


def test_help_needs_no_heavy_import():
    code = (
        "import sys; from codecfilt.cli import run; run(['denoise', '--help']); "
        "sys.exit(bool({'numpy', 'av', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_every_flag_is_in_the_manual():
    manual = set(re.findall(r"--[a-z-]+", (Path(__file__).parents[2] / "docs/cli.md").read_text()))
    flags = {
        name
        for command in commands.commands.values()
        for option in command.params
        for name in option.opts
        if name.startswith("--")
    }
    assert flags <= manual


def test_help_opens_with_examples_and_ends_with_the_filter(cli):
    text = cli("denoise", "--help").out
    places = [text.index(f"{heading}:") for heading in ("Examples", "Quality or size", "Output", "Filtering")]
    assert places == sorted(places)
    assert cli("--help").out.index("Examples:") < cli("--help").out.index("Commands:")


def test_without_an_output_the_result_lies_beside_its_source(cli):
    Path("clips").mkdir()
    done = cli("denoise", make("clips/a.mp4"), "-q")
    assert str(Path("clips/a-clean.mp4")) in done.err
    assert Path("clips/a-clean.mp4").exists()
    assert cli("denoise", "clips/a.mp4").status == 1


def test_advice_for_a_small_file_names_no_lossless_codec(cli):
    said = cli("denoise", make("in.mkv", "-pix_fmt yuv444p"), "out.mkv", "--codec=av1", "--preset=12").err
    assert "--codec libx264 would keep it" in said
