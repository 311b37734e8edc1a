"""Nothing of the user's is destroyed, and nothing is left behind."""

import os
import subprocess
from pathlib import Path

import pytest

import codecfilt
from tests.support import COMMAND, QUICK, WINDOWS, link, make, needs_unix, said


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "denoise {url} in/a.mp4",
        "denoise in/a.mp4 link.mp4",
        "denoise hard.mp4 in/../in/a.mp4",
        "denoise list.ffconcat in/a.mp4",
        "denoise in/a.mp4 b.mp4 --profile p.json --json p.json",
        "denoise in/a.mp4 b.mp4 --grain-table ./b.mp4",
        "denoise %d.png b.mp4 --json 2.png",
        "denoise in/a.mp4 o%d.png --json o3.png",
        "denoise 2.png %d.png",
        "noise {url} --save-profile in/a.mp4",
        "noise %d.png --plot 1.png",
        "preview 1.png 1.png",
        "measure in/a.mp4 --reference 1.png --csv 1.png",
        "batch in --out-dir o --json in/a.mp4",
        "batch in --out-dir o --json o/a.mp4",
        "batch in --out-dir o --grain-table .tbl --json o/a.mp4.tbl",
        "batch in --out-dir o --json o/.codecfilt/lock",
        "batch in --out-dir o --profile p.json --json p.json",
        "batch link.mp4 in/a.mp4 --out-dir in",
    ],
)
def test_an_overlap_is_refused_even_with_y(cli, command):
    Path("in").mkdir()
    make("in/a.mp4", seconds=0.08), make("%d.png", seconds=0.08)
    link("in/a.mp4", "link.mp4"), os.link("in/a.mp4", "hard.mp4")
    Path("list.ffconcat").write_text("ffconcat version 1.0\nfile 'in/a.mp4'\n")
    Path("p.json").write_bytes((Path(__file__).parents[1] / "noise/profile-v1.json").read_bytes())
    before = everything()
    done = cli(*command.format(url=Path("in/a.mp4").resolve().as_uri()).split(), "-y")
    assert done.status and len(done.err.splitlines()) == 1 and everything() == before
    assert "never overwritten" in done.err or "give each its own" in done.err


def test_standard_output_is_not_the_input():
    before = Path(make("a.y4m")).read_bytes()
    with open("a.y4m", "ab") as same:
        done = subprocess.run([*COMMAND, "denoise", "a.y4m", "-"], stdout=same, stderr=subprocess.PIPE)
    assert done.returncode == 1 and Path("a.y4m").read_bytes() == before


def test_a_file_url_is_read():
    assert codecfilt.transcode(Path(make("é 100%.mkv")).resolve().as_uri(), "b.mkv", **QUICK).frames == 10


@needs_unix("permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(cli, run, mode):
    Path("out").mkdir()
    names = ["b.mkv", "b.json", "1.png", "out/a.mkv"]
    for name in names:
        Path(name).touch()
        os.chmod(name, mode)
    cli("denoise", make("a.mkv"), "b.mkv", "--json", "b.json", "-y"), cli("denoise", "a.mkv", "%d.png", "-y")
    run("a.mkv", "-y")
    assert all(os.stat(name).st_size and os.stat(name).st_mode & 0o777 == mode for name in names)


@pytest.mark.skipif(WINDOWS or not os.path.exists("/dev/full"), reason="no device that is always full")
@pytest.mark.parametrize("command", ["noise a.mkv", "noise a.mkv --json -", "denoise a.mkv -", "filters", "--help"])
def test_a_full_standard_output_is_one_line(command):
    make("a.mkv")
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, *command.split()], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and said(done.stderr).count("\n") == 1 and "standard output" in done.stderr


@pytest.mark.skipif(not hasattr(os, "sched_getscheduler"), reason="no scheduling policies")
def test_av1_leaves_no_thread_at_real_time_priority():
    policies = set()

    def look(*_):
        for thread in os.listdir("/proc/self/task"):
            try:
                policies.add(os.sched_getscheduler(int(thread)))
            except ProcessLookupError:
                continue

    codecfilt.transcode(make("a.mkv"), "b.mkv", codec="av1", filter="none", progress=look)
    assert policies == {os.SCHED_OTHER}
