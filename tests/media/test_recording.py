"""The output of live input destroys nothing."""

import contextlib
import os
import subprocess
import threading
from pathlib import Path

import av
import pytest

import codecfilt
from codecfilt import transcode
from tests.media.recordings import audio_offsets, decoded, record
from tests.support import COMMAND, QUICK, make, needs_unix, wait_for

pytestmark = needs_unix("named pipes")
H264 = "-c:v libx264 -preset ultrafast -g 25 -c:a mp2"


def sent(data, name="pipe"):
    """A named pipe that brings `data`, and then ends."""

    def send():
        with contextlib.suppress(BrokenPipeError):
            Path(name).write_bytes(data)

    os.mkfifo(name)
    threading.Thread(target=send, daemon=True).start()
    return name


def test_a_source_that_is_piped_into_its_own_name_stays_whole():
    make("a.mkv", "-preset ultrafast -crf 1", size="176x144", seconds=10)
    with subprocess.Popen(["cat", "a.mkv"], stdout=subprocess.PIPE) as cat:
        subprocess.run([*COMMAND, "denoise", "-", "a.mkv", "-y", "--filter=none"], stdin=cat.stdout, check=True)
    assert len(decoded("a.mkv")) == 250 and os.listdir() == ["a.mkv"]


@pytest.mark.parametrize("target", ["out.mkv", "out.mp4"])
def test_a_recording_that_fails_replaces_nothing_and_says_where_it_is(target, caplog):
    def fail(done, expected):
        if done == 150:
            raise ZeroDivisionError

    Path(target).write_text("precious")
    with pytest.raises(ZeroDivisionError):
        transcode(sent(Path(record("in.ts", 8, H264)).read_bytes()), target, overwrite=True, progress=fail, **QUICK)
    (kept,) = Path().glob("recording-*")
    assert Path(target).read_text() == "precious" and len(decoded(kept)) > 100 and kept.name in caplog.text


def test_a_file_that_is_made_meanwhile_stays():
    source = make("in.ts")
    with pytest.raises(codecfilt.CodecfiltError, match="meanwhile.*is kept as"):
        transcode(source, "out.mp4", progress=lambda *_: Path("out.mp4").write_text("theirs"), **QUICK)
    assert Path("out.mp4").read_text() == "theirs" and len(decoded(*Path().glob("finished-*"))) == 10


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_recordings_never_share_a_file(overwrite):
    data, errors = Path(make("in.ts")).read_bytes(), []

    def intrude(done, expected):
        if done == 1:
            with pytest.raises(codecfilt.CodecfiltError) as caught:
                transcode(sent(data, "other"), "out.mkv", overwrite=overwrite, **QUICK)
            errors.append(str(caught.value))

    transcode(sent(data), "out.mkv", progress=intrude, **QUICK)
    assert ("open in another program" if overwrite else "the file exists") in errors[0] and len(
        decoded("out.mkv")
    ) == 10


def test_an_mp4_recording_on_a_full_disk_keeps_what_was_written():
    resource = pytest.importorskip("resource")
    data = Path(make("in.ts", "-c:v libx264 -preset ultrafast -crf 10", size="176x144", seconds=2)).read_bytes()
    done = subprocess.run(
        [*COMMAND, "denoise", "-", make("out.mp4"), "-y", "-q", "--filter=none", "--preset=ultrafast", "--crf=5"],
        input=data,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert done.returncode == 1
    assert b"is kept as" in done.stderr
    assert decoded(*Path().glob("recording-*.mp4"))
    assert len(decoded("out.mp4")) == 10


def test_a_stopped_recording_lets_go_of_its_pipe_and_its_thread():
    data = Path(make("in.ts", "-c:v libx264 -preset ultrafast -crf 35", seconds=1)).read_bytes()
    os.mkfifo("camera")
    with open("camera", "r+b", buffering=0) as camera:
        for _ in range(2):
            (stop := threading.Event()).set()
            camera.write(data)
            assert transcode("camera", "out.mkv", overwrite=True, stop=stop, **QUICK).frames == 25
            wait_for(lambda: "codecfilt-input" not in [thread.name for thread in threading.enumerate()], seconds=40)


@pytest.mark.parametrize("name", ["out.mp4", "out.mov"])
def test_a_recording_into_mp4_outlasts_a_kill(name):
    data = Path(record("in.ts", 8, "-c:v libx264 -preset ultrafast -g 25 -c:a aac")).read_bytes()
    command = [*COMMAND, "denoise", "-", name, "-q", "--filter=none", "--preset=ultrafast"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as job:
        job.stdin.write(data)
        job.stdin.flush()
        wait_for(lambda: Path(name).exists() and Path(name).read_bytes().count(b"moof") > 5)
        job.kill()
    assert len(decoded(name)) >= 100


def test_a_recording_into_mp4_that_ends_well_is_an_ordinary_file_in_sync():
    transcode(sent(Path(record("in.ts", 3, "-c:v libx264 -c:a aac")).read_bytes()), "out.mp4", filter="none")
    with av.open("out.mp4") as file:
        assert file.streams.video[0].frames == 75  # a file in fragments states no count
    assert abs(audio_offsets("out.mp4")).max() < 0.03
