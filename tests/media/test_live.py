"""Pipes and cameras cannot be read again."""

import contextlib
import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import pytest

import codecfilt
from codecfilt.core.passwords import hidden
from codecfilt.media.input import live
from tests.media.recordings import decoded, record, seconds_heard
from tests.support import COMMAND, QUICK, WINDOWS, needs_unix, wait_for

H264 = "-c:v libx264 -preset ultrafast -g 25 -c:a mp2"


@contextlib.contextmanager
def fed(target, *words, seconds=8):
    """A run that has been sent all of a recording, and waits for more."""
    data = Path(record("in.ts", seconds, H264)).read_bytes()
    command = [*COMMAND, "denoise", "-", target, "--preset", "ultrafast", *words]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as process:
        try:
            process.stdin.write(data)
            wait_for(lambda: any(p.stat().st_size for p in Path().iterdir() if p.name != "in.ts"))
            yield process
        finally:
            process.kill()


@needs_unix("signals")
@pytest.mark.parametrize("target, number", [("out.mkv", signal.SIGINT), ("out.mp4", signal.SIGTERM)])
def test_a_first_signal_finishes_the_file(target, number):
    with fed(target, "--json", "report.json") as process:
        process.send_signal(number)
        assert process.wait(60) == 130 and b"finished with the 200 frames" in process.stderr.read()
    assert len(decoded(target)) == json.loads(Path("report.json").read_text())["frames"] == 200
    assert seconds_heard(target) == pytest.approx(seconds_heard("in.ts"), abs=0.05)


@pytest.mark.parametrize("target", ["out.mkv", "out.ts"])
def test_a_killed_recording_plays(target):
    with fed(target, "--filter", "none") as process:
        wait_for(lambda: os.path.getsize(target) > 20_000 and len(decoded(target)) > 125)
        process.kill()
    assert len(decoded(target)) > 125


@needs_unix("signals")
def test_a_second_signal_stops_at_once_and_keeps_what_there_is():
    slow = "--post-vf", "realtime=speed=0.4", "--filter", "none"
    with fed("out.mkv", *slow) as process:
        wait_for(lambda: os.path.getsize("out.mkv") > 5_000)
        process.send_signal(signal.SIGINT)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and b"so far is kept" in process.stderr.read()
    assert 0 < len(decoded("out.mkv")) < 200


@needs_unix("named pipes")
def test_a_stop_while_the_streams_are_probed():
    """Two seconds are less than FFmpeg wants to see, and the pipe stays open."""
    data, stop = Path(record("in.ts", 2, H264)).read_bytes(), threading.Event()
    os.mkfifo("pipe")
    sender = os.open("pipe", os.O_RDWR)
    threading.Thread(target=lambda: (os.write(sender, data), stop.set())).start()
    assert codecfilt.transcode("pipe", "out.mkv", stop=stop, threads=1, **QUICK).frames == 50
    os.close(sender)


@contextlib.contextmanager
def camera(data, ending):
    """Sends `data` to one client over TCP. It then resets the connection, or falls silent."""
    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with server.accept()[0] as client:
                client.sendall(data)
                done.wait(0.5 if ending == "reset" else 60)
                client.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
                )

        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"tcp://admin:hunter2@127.0.0.1:{server.getsockname()[1]}"
        finally:
            done.set()


# Under Wine a reset reads as an orderly end, which is no loss.
@pytest.mark.parametrize(
    "ending, strict", [("reset", False), ("silence", False), ("silence" if WINDOWS else "reset", True)]
)
def test_a_lost_connection_finishes_the_file(cli, ending, strict):
    with camera(Path(record("in.ts", 8, H264)).read_bytes(), ending) as url:
        words = "--input-option", "timeout=1000000", "--json", "report.json", *["--strict"] * strict
        done = cli("denoise", url, "out.mp4", "--filter", "none", "--preset", "ultrafast", *words)
    assert done.status == strict and "is finished with" in done.err and len(decoded("out.mp4")) >= 199
    assert all(b"hunter2" not in path.read_bytes() for path in Path().iterdir()) and "hunter2" not in done.err


def test_a_camera_that_runs_ahead_is_named_once(monkeypatch):
    monkeypatch.setattr(live, "_LAG", 0.3)
    with camera(Path(record("in.ts", 6, H264, rate=5)).read_bytes(), "reset") as url:
        stall = lambda done, _: time.sleep(1.5 * (done == 1))  # noqa: E731
        warnings = codecfilt.transcode(url, "out.mkv", progress=stall, threads=1, **QUICK).warnings
    assert sum("sends faster" in warning for warning in warnings) == 1


@pytest.mark.parametrize("option", ["protocol_whitelist=file,http", "protocol_blacklist=", "rtsp_transprot=tcp"])
def test_input_options_lift_no_guard_and_are_not_ignored(cli, option):
    done = cli("denoise", record("in.mkv", 0.2), "out.mkv", "--input-option", option)
    assert done.status == 2 and option.partition("=")[0] in done.err


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:hunter2@cam/1",
        "rtsp://admin:a@hunter2/#x@cam:554/1",
        "rtsp://me@example.org:hunter2 x@cam/1",
        "http://cam/video.cgi?user=admin&pwd=hunter2&res=1",
        "rtsp://cam:554/user=admin_password=hunter2_channel=1",
        "srt://cam:9000?passphrase=hunter2",
    ],
)
def test_passwords_are_hidden(url):
    text = hidden(f"{url}: cannot be read; try again")
    assert "hunter2" not in text and "cam" in text and text.endswith(": cannot be read; try again")
