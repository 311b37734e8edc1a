import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.stages.mcwave.plane import PlaneFilter
from tests.support import COMMAND, NOISY, QUICK, ffmpeg, make, needs_unix, said, times, wait_for

SPOILED_COPIES = """
import faulthandler, os, random, sys, pathlib, logging, codecfilt
logging.disable()
if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
sources, outcomes = [pathlib.Path(name).read_bytes() for name in sys.argv[1:]], []
for seed in range(200):
    rng, data = random.Random(seed), bytearray(sources[seed % len(sources)])
    if seed % 5 < 2:
        del data[rng.randrange(len(data)):]
    for _ in range(0 if seed % 5 < 2 else rng.choice([1, 10, 100])):
        place = rng.choice([rng.randrange(len(data)), rng.randrange(2000), -rng.randrange(1, 3000)])
        data[place] ^= 1 << rng.randrange(8)
    pathlib.Path("spoiled").write_bytes(data)
    print(seed, file=sys.stderr)
    faulthandler.dump_traceback_later(60, exit=True)
    try:
        target = "out." + rng.choice(["mkv", "mp4"])
        outcomes.append(codecfilt.transcode("spoiled", target, overwrite=True, effort="fast", preset="ultrafast"))
    except codecfilt.CodecfiltError as error:
        assert "\\n" not in str(error)
print(len(outcomes))
"""


def test_200_spoiled_copies_give_no_crash_hang_or_traceback():
    ffmpeg("-i", NOISY, "-t", 0.4, "-vf", "crop=192:128", "-crf", 16, "-c:a", "copy", "small.mp4")
    for name in ("end.mp4", "start.mp4", "a.mkv", "a.ts"):
        ffmpeg("-i small.mp4 -c copy", *(["-movflags", "+faststart"] if name == "start.mp4" else []), name)
    run = subprocess.run(
        [sys.executable, "-c", SPOILED_COPIES, "end.mp4", "start.mp4", "a.mkv", "a.ts"], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-2000:]
    assert 100 < int(run.stdout) < 200 and not list(Path().glob(".*partial*"))


@pytest.mark.parametrize(
    "name, words", [("in.mp4", "-movflags +faststart"), ("in.mkv", ""), ("in.y4m", ""), ("in.avi", "")]
)
def test_a_truncated_file_keeps_what_decodes_and_says_so(name, words):
    data = Path(make(name, words, seconds=2)).read_bytes()
    Path(name).write_bytes(data[: len(data) * 7 // 10])
    result = transcode(name, "out.mkv", **QUICK)
    assert 10 < result.frames == len(times("out.mkv")) < 45 and "the rest was kept" in result.warnings[-1]
    with pytest.raises(codecfilt.CodecfiltError, match="--strict"):
        transcode(name, "strict.mkv", strict=True, **QUICK)


@pytest.fixture
def earlier_output():
    Path("out.mkv").write_text("precious")
    yield
    assert Path("out.mkv").read_text() == "precious" and not list(Path().glob(".*partial*"))


@needs_unix("signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_a_run_on_a_file(earlier_output, name):
    command = [*COMMAND, "denoise", make("in.y4m", seconds=4), "out.mkv", "-y", "--pre-vf", "realtime=speed=0.1"]
    # Under nohup, the child would inherit that SIGHUP is ignored, and rightly go on.
    heeded = functools.partial(signal.signal, signal.Signals[name], signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=heeded) as process:
        wait_for(lambda: list(Path().glob(".*partial*")))
        process.send_signal(signal.Signals[name])
        assert process.wait(30) == 130 and b"Traceback" not in process.stderr.read()


@needs_unix("signals")
def test_a_signal_ends_a_run_that_waits_for_input_in_vain(earlier_output):
    os.mkfifo("pipe")
    with subprocess.Popen([*COMMAND, "denoise", "pipe", "out.mkv", "-y"], stderr=subprocess.PIPE) as process:
        with open("pipe", "wb"):
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        assert said(process.stderr.read().decode()).strip() == "codecfilt: interrupted"


@pytest.mark.parametrize("words", [["--codec", "ffv1"], ["--format", "y4m"]])
def test_a_full_disk(earlier_output, words):
    resource = pytest.importorskip("resource", reason="it needs Unix's limits on the size of files")

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    run = subprocess.run(
        [*COMMAND, "denoise", NOISY, "out.mkv", "-y", "--filter", "none", *words],
        preexec_fn=small_files,
        capture_output=True,
        text=True,
    )
    assert (
        run.returncode == 1 and "out.mkv: cannot write" in run.stderr.splitlines()[-1] and "Traceback" not in run.stderr
    )


@pytest.mark.usefixtures("small_planes_shared")
def test_a_failure_on_a_filter_thread_reaches_the_caller(earlier_output, monkeypatch):
    calls, finish = iter(range(40)), PlaneFilter.finish
    monkeypatch.setattr(
        PlaneFilter, "finish", lambda *arguments: finish(*arguments) if next(calls, None) is not None else 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        transcode(NOISY, "out.mkv", overwrite=True, threads=4)


@pytest.mark.parametrize("size", ["W20000 H16", "W13000 H13000", "W60000 H60000"])
def test_huge_frames_are_refused(size):
    Path("in.y4m").write_bytes(f"YUV4MPEG2 {size} F25:1\nFRAME\n".encode() + bytes(1000))
    with pytest.raises(codecfilt.CodecfiltError, match="limit of 16384"):
        transcode("in.y4m", "out.mkv")


UNIX_NAMES = [pytest.param(name, marks=needs_unix("file names")) for name in ("http:x", "pipe:0", "caf\udce9")]


@pytest.mark.parametrize("name", ["a b", "100%d", "-dash", "影片", *UNIX_NAMES])
def test_names_are_just_names(cli, name):
    os.rename(make("plain.mkv"), f"{name}.mkv")
    assert cli("denoise", "--filter", "none", "--json", "report.json", "--", f"{name}.mkv", f"{name}.mp4").status == 0
    assert Path(f"{name}.mp4").stat().st_size > 1000


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n"),
        ("a.ffconcat", "ffconcat version 1.0\nfile {}\n"),
    ],
)
def test_a_playlist_cannot_open_a_url(name, text):
    with socket.create_server(("127.0.0.1", 0)) as server:
        Path(name).write_text(text.format(f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"))
        with pytest.raises(codecfilt.CodecfiltError, match=name):
            transcode(name, "out.mkv")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_typed_url_is_opened(monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", "gone.pem")  # plain HTTP needs none
    make("in.mkv")
    command = [sys.executable, "-u", "-m", "http.server", "--bind", "127.0.0.1", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, contextlib.ExitStack() as stack:
        stack.callback(server.kill)
        port = server.stdout.readline().split()[5]
        assert transcode(f"http://127.0.0.1:{port}/in.mkv", "out.mkv", **QUICK).frames == 10
