import os
import select
import subprocess
from pathlib import Path

import pytest

import codecfilt
from tests.support import COMMAND, NOISY, TONE, make, needs_unix, packets, planes, same, shell, times


def test_y4m_both_ways_with_its_header():
    make("in.y4m", "-vf setsar=4/3,setfield=bff,setrange=pc -r 30000/1001 -pix_fmt yuv422p10le -strict -1")
    piped = subprocess.run([*COMMAND, "denoise", "-", "-"], input=Path("in.y4m").read_bytes(), capture_output=True)
    Path("piped.y4m").write_bytes(piped.stdout)
    codecfilt.transcode("in.y4m", "direct.y4m")
    assert (
        Path("piped.y4m").read_bytes().startswith(b"YUV4MPEG2 W96 H64 F30000:1001 Ib A4:3 C422p10 XCOLORRANGE=FULL\n")
    )
    assert same(planes("piped.y4m"), planes("direct.y4m"))


@pytest.mark.parametrize("name", ["nut", "matroska", "mpegts"])
def test_containers_in_pipes_carry_audio_and_timestamps(name):
    make(
        "in.mkv",
        "-vf settb=1/1000,setpts=N*N*5+N*30 -fps_mode passthrough -enc_time_base:v 1/1000 -bf 0 -c:a ac3",
        TONE,
    )
    shell(
        f"ffmpeg -i in.mkv -c copy -f {name} - | codecfilt denoise - - --format {name} | ffmpeg -i - "
        "-c:v ffv1 -fps_mode passthrough -enc_time_base:v 1/1000 -c:a copy out.mkv"
    )
    ours, theirs = ([time - packets(file)[0][1] for time in times(file)] for file in ("out.mkv", "in.mkv"))
    assert ours == pytest.approx(theirs, abs=2e-3)
    assert [packet[2] for packet in packets("out.mkv")] == [packet[2] for packet in packets("in.mkv")]


@pytest.mark.parametrize("name", ["y4m", "nut"])
def test_a_closed_pipe_ends_the_run_quietly(name):
    command = [*COMMAND, "denoise", NOISY, "-", "--format", name, "--no-audio"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.read(1000)
        process.stdout.close()
        assert all(b"warning" in line for line in process.stderr) and process.wait(30) == 0


@needs_unix("select on pipes")
def test_a_live_pipe_gets_all_but_two_frames_without_waiting():
    header, *frames = Path(make("in.y4m", seconds=1.2)).read_bytes().split(b"FRAME\n")
    with subprocess.Popen(
        [*COMMAND, "denoise", "-", "-", "-q"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        process.stdin.write(header + b"".join(b"FRAME\n" + frame for frame in frames))
        received = b""
        while len(received) < 28 * len(frames[0]) and select.select([process.stdout], [], [], 60)[0]:
            received += process.stdout.read(1 << 20)
        process.stdin.close()
        process.stdout.read()
    assert received.count(b"FRAME\n") >= 28


def on_terminal(*arguments):
    controller, terminal = os.openpty()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(controller, 1 << 16):
                shown += chunk
        except OSError:  # Linux's way of saying that the other side has closed
            pass
    os.close(controller)
    return process.returncode, shown


@needs_unix("terminals")
def test_a_terminal_gets_a_progress_bar_and_never_video():
    status, shown = on_terminal("denoise", NOISY, "-")
    assert status == 2 and b"terminal" in shown and b"YUV4MPEG" not in shown
    status, shown = on_terminal("denoise", NOISY, "out.mp4")
    assert status == 0 and b"50/50" in shown and b"took a codec vector" in shown
