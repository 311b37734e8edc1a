"""What goes wrong on Windows and macOS. Most of it can be shown anywhere."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import codecfilt
from codecfilt.core import files, system
from codecfilt.kernels.store import KernelStore
from tests.support import COMMAND, NOISY, QUICK, ffmpeg, make, times, wait_for

WINDOWS = pytest.mark.skipif(not system.WINDOWS, reason="only Windows does this")


@pytest.mark.parametrize(
    "video, other", [("out.mp4", "OUT.MP4"), ("é.mp4", "e\u0301.mp4"), ("out.mp4", "out.mp4."), ("a%d.png", "A3.PNG")]
)
def test_two_names_are_one_file_where_the_file_system_says_so(cli, video, other):
    (trial := Path(video.replace("%d", "3"))).touch()
    are_one = Path(other).exists()
    trial.unlink()
    done = cli("denoise", make("in.mkv"), video, "--json", other, "--filter", "none")
    assert done.status == (2 if are_one else 0) and trial.exists() != are_one


def test_names_that_a_mac_takes_for_one(cli, monkeypatch):
    exists = Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: exists(path) or exists(path.with_name(path.name.lower())))
    assert "same name" in cli("denoise", make("in.mkv"), "out.mp4", "--json", "OUT.mp4").err
    assert sorted(os.listdir()) == ["in.mkv"]


@pytest.mark.parametrize("target", ["out.mkv", "out%d.png"])
def test_a_finished_encode_outlasts_a_failed_rename(monkeypatch, target):
    def refuse(*names):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(system, "replace", refuse)
    with pytest.raises(codecfilt.CodecfiltError, match="is kept as") as caught:
        codecfilt.transcode(make("in.mkv"), target, filter="none")
    kept = Path(str(caught.value).partition("is kept as ")[2])
    assert len(os.listdir(kept) if kept.is_dir() else times(kept)) == 10 and not kept.name.startswith(".")


@WINDOWS
def test_an_output_that_a_player_holds(run):
    source = make("a.mkv")
    with open(make("b.mkv"), "rb"), pytest.raises(codecfilt.CodecfiltError, match="open in another program; close"):
        codecfilt.transcode(source, "b.mkv", overwrite=True)
    run(source)
    with open("out/a.mkv", "rb"):
        assert "open in another program" in run(source, "--crf", 30)[0]["error"]
    assert run(source, "--crf", 30)[0]["status"] == "kept"


def test_batch_expands_wildcards_but_not_brackets(run):
    for name in ("[1] a.mkv", "[1] b.mkv", "1 c.mkv"):
        make(name)
    assert [Path(row["target"]).name for row in run("[1] ?.mk*", "--filter=none")] == ["[1] a.mkv", "[1] b.mkv"]


@pytest.mark.parametrize("options", [{"vmaf": 80}, {"size": "20k"}, {"size": "20k", "codec": "x265"}])
def test_a_user_name_with_an_accent(monkeypatch, options):
    os.mkdir("José 夜")
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("José 夜"))
    assert codecfilt.transcode(make("in.mkv"), "out.mkv", **QUICK, **options).frames == 10
    assert not os.listdir("José 夜")


def test_a_path_inside_a_filter_chain():
    """As docs/recipes.md has it: forward slashes, in quotes, with a backslash before the drive's colon."""
    Path("swap.cube").write_text("LUT_1D_SIZE 2\n1 1 1\n0 0 0\n")
    place = Path("swap.cube").resolve().as_posix().replace(":", "\\:")
    assert codecfilt.transcode(make("in.mkv"), "out.mkv", post_vf=f"lut1d='{place}'", **QUICK).frames == 10


def test_av1_is_quiet():
    command = [*COMMAND, "denoise", make("in.mkv"), "out.mkv", "-c:v", "av1", "--filter", "none", "-q"]
    plain = {name: value for name, value in os.environ.items() if name != "SVT_LOG"}
    assert subprocess.run(command, capture_output=True, env=plain, check=True).stderr == b""


def test_video_may_be_thrown_away():
    command = [*COMMAND, "denoise", make("in.y4m"), "-", "--filter", "none", "-q"]
    assert subprocess.run(command, stdout=subprocess.DEVNULL).returncode == 0


def test_a_name_that_the_file_system_refuses_costs_no_encode():
    with pytest.raises(codecfilt.CodecfiltError, match="cannot write"):
        codecfilt.transcode(make("in.mkv"), "a|b.mkv" if system.WINDOWS else "a" * 300 + ".mkv", progress=pytest.fail)


def test_kernel_files_have_short_names():
    KernelStore([Path()], "codecfilt.stages.published.multires_bilateral._weigh", "0" * 20).save("key", b"code")
    assert [len(name) < 50 for name in os.listdir()] == [True]


# A child's console, and so its Ctrl-C, is its own only if it is told so at its start.
CTRL_C = """
import ctypes, os, signal, subprocess, sys, time
if os.name == "nt":
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)
signal.signal(signal.SIGINT, lambda *_: None)
sys.stdin.readline()
os.kill(0, signal.CTRL_C_EVENT if os.name == "nt" else signal.SIGINT)
sys.exit(child.wait())
"""


def test_ctrl_c_stops_a_batch_in_mid_chunk_and_it_resumes(run):
    ffmpeg("-i", NOISY, "-preset", "ultrafast", "-g", 25, "a.mkv")
    shutil.copy("a.mkv", "b.mkv")
    words = ["a.mkv", "b.mkv", "--chunk-seconds", "1", "--filter", "none", "--preset", "slow"]
    command = [sys.executable, "-c", CTRL_C, *COMMAND, "batch", *words, "--out-dir", "out", "--workers", "2"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, **system.APART_FROM_TERMINAL
    ) as batch:
        wait_for(
            lambda: (
                list(Path("out").glob(f".codecfilt/*/*/.*{files.PARTIAL_SUFFIX}"))
                and list(Path("out").rglob("plan.json"))
            )
        )
        time.sleep(0.05)
        said = batch.communicate(b"\n", 60)[1]
    assert batch.returncode == 130 and said.strip().endswith(b"interrupted") and not Path("out/b.mkv").exists()
    assert all(row["status"] in ("done", "kept") for row in run(*words)) and times("out/b.mkv") == times("b.mkv")
