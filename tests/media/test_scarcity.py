"""A lack of memory or of disk is named as that."""

import os
import subprocess
import sys
import tempfile

import av
import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.core import memory
from codecfilt.media.input.decoding import Decoder
from tests.support import COMMAND, QUICK, ffmpeg, make, said, times

resource = pytest.importorskip("resource", reason="it needs Unix's limits")

# Runs a job with as many megabytes as its argument says, beyond what the imports have taken.
CAPPED = """
import logging, resource, sys, psutil, codecfilt
logging.disable()  # y4m cannot hold the colour tags that the crop implies
transcode = codecfilt.transcode
most = psutil.Process().memory_info().vms + (int(sys.argv[1]) << 20)
resource.setrlimit(resource.RLIMIT_AS, (most, most))
try:
    print(transcode("in.mp4", "out.y4m", overwrite=True, filter="none", crop="64:64", threads=2, strict=True).frames)
except codecfilt.CodecfiltError as error:
    print(error)
"""


def capped(kind, most, *words):
    limit = {"preexec_fn": lambda: resource.setrlimit(kind, (most, most))}
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=60, **limit)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_job_under_any_memory_limit_is_whole_or_names_memory():
    ffmpeg("-f lavfi -i color=gray:4096x2304:d=0.32 -preset ultrafast -bf 2 -refs 4 in.mp4")
    runs = (
        subprocess.run([sys.executable, "-c", CAPPED, str(mb)], capture_output=True) for mb in (5, 40, 80, 130, 900)
    )
    outcomes = [(done.stdout.decode().partition(";")[0].strip(), done.stderr) for done in runs]
    assert set(outcomes) == {("8", b""), ("in.mp4: out of memory", b"")}


@pytest.mark.parametrize("room, words", [(False, "out of memory"), (True, "could not be decoded")])
def test_a_refused_packet_is_damage_only_while_there_is_memory(monkeypatch, room, words):
    class Refusing:
        def __init__(self, context):
            self.context, self.calls = context, 0

        def __getattr__(self, name):
            return getattr(self.context, name)

        def decode(self, packet):
            self.calls += 1
            if self.calls != 5:
                return self.context.decode(packet)
            monkeypatch.setattr(memory, "has_room", lambda count: room)
            raise av.InvalidDataError(0, "as H.264 does")

    set_up = Decoder._set_up
    monkeypatch.setattr(Decoder, "_set_up", lambda *given: Refusing(set_up(*given)))
    with pytest.raises(codecfilt.CodecfiltError, match=words):
        transcode(make("in.mkv", "-g 1"), "out.mkv", strict=True, threads=1, **QUICK)


def test_a_batch_names_the_file_that_ran_out_of_memory(run, monkeypatch):
    make("in.mkv")
    monkeypatch.setattr(Decoder, "decode", lambda *_: bytearray(1 << 62))
    assert "in.mkv: out of memory" in run("in.mkv")[0]["error"]


def test_a_frame_cache_that_fills_up_is_done_without():
    make("in.mp4", "-g 25 -preset ultrafast", size="64x64", seconds=10)
    job = "denoise", "in.mp4", "out.mp4", "-y", "-q", "--vmaf", 90, "--preset", "ultrafast", "--threads", 1
    assert capped(resource.RLIMIT_FSIZE, 701 * 1024, *job).returncode == 0 and len(times("out.mp4")) == 250


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_statistics_that_do_not_fit_name_the_temporary_folder(codec):
    make("in.mp4", "-preset ultrafast", size="64x64", seconds=10)
    job = "denoise", "in.mp4", "out.mp4", "-q", "--size", "100k", "--filter", "none", "--codec", codec, "--no-audio"
    done = capped(resource.RLIMIT_FSIZE, 12 * 1024, *job, "--preset", "ultrafast")
    error = said(done.stderr).splitlines()[-1]
    assert done.returncode == 1 and f"{tempfile.gettempdir()}: cannot write" in error and "TMPDIR" in error
    assert os.listdir() == ["in.mp4"]
