"""Ladders, HLS, DASH and network outputs, read back by a real ffmpeg on loopback."""

import itertools
import re
import socket
import subprocess
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

import av
import numpy as np
import psutil
import pytest

from codecfilt import CodecfiltError, UsageError, transcode
from codecfilt.core.passwords import hidden
from tests.support import COMMAND, FFMPEG, QUICK, ffmpeg, make, needs_unix, pictures, wait_for

FRAMES = 75
VERY_FAST = {"preset": "veryfast", "segment_seconds": 1}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Each frame's brightness tells its number, and a tone sets in at two seconds."""
    path = tmp_path_factory.mktemp("streaming") / "in.mp4"
    video = "color=s=256x144:r=25:d=3,geq=lum=30+2.5*N:cb=128:cr=128,noise=alls=5:allf=t"
    tone = "aevalsrc=gte(t\\,2)*sin(3000*t)/2:d=3"
    ffmpeg(
        f"-f lavfi -i {video} -f lavfi -i {tone} -crf 10 -metadata location=+48.1+011.5/",
        path,
    )
    return str(path)


def numbers_of(frames):
    return [round((frame.to_ndarray()[: frame.height].mean() - 29.75) / 2.5) for frame in frames]


def assert_complete(name):
    """Every frame is there once, and the tone sets in with its frame."""
    frames = pictures(name)
    assert numbers_of(frames) == list(range(FRAMES))
    with av.open(name) as file:
        loud = next(f for f in file.decode(audio=0) if np.abs(f.to_ndarray()).max() > 0.2)
    onset = loud.time + (np.abs(loud.to_ndarray()[0]) > 0.2).argmax() / loud.sample_rate
    assert onset == pytest.approx(frames[50].time, abs=0.03)


def keyframes(name):
    return [number for number, frame in enumerate(pictures(name)) if frame.key_frame]


@pytest.mark.parametrize("target", ["out.m3u8", "out.mpd"])
@pytest.mark.parametrize("ladder", [None, "720,144,96:100k"])
def test_each_rung_of_a_package_is_complete(source, target, ladder):
    result = transcode(source, target, ladder=ladder, **VERY_FAST)
    assert [each["height"] for each in result.renditions] == ([144, 96] if ladder else [])
    for rung in range(2 if ladder else 1):
        ffmpeg(f"-copyts -i {Path(target).absolute()} -map 0:v:{rung} -map 0:a:0 -c copy -copyts back.nut")
        assert_complete("back.nut")
        assert keyframes("back.nut") == [0, 25, 50]
    assert not any(b"loci" in path.read_bytes() for path in Path().glob("out*"))


def test_a_player_can_switch_rungs_at_a_segments_end(source):
    transcode(source, "out.m3u8", ladder="144,96", **VERY_FAST)
    assert len(re.findall(r"BANDWIDTH=[1-9].*RESOLUTION", Path("out.m3u8").read_text())) == 2
    frames = []
    for number, rung in enumerate(("144p", "96p", "144p")):
        parts = Path(f"out-{rung}-init.mp4"), Path(f"out-{rung}-{number:05}.m4s")
        Path("segment.mp4").write_bytes(b"".join(map(Path.read_bytes, parts)))
        frames += pictures("segment.mp4")
    assert numbers_of(frames) == list(range(FRAMES))
    assert np.diff([frame.time for frame in frames]) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("codec", "preset"), [("x264", "veryfast"), ("x265", "ultrafast"), ("av1", "12"), ("vp9", None)]
)
def test_a_ladder_of_plain_files_has_the_same_keyframes(source, codec, preset):
    transcode(source, "out-%v.mkv", ladder=[144, 96], segment_seconds=1.2, codec=codec, preset=preset, verify=True)
    assert keyframes("out-144.mkv") == keyframes("out-96.mkv") == [0, 30, 60]


def test_rungs_on_threads_of_their_own_get_the_same_frame_types(source):
    def types(threads):
        transcode(source, f"{threads}-%v.mkv", ladder="144,96,64", threads=threads, **VERY_FAST)
        return [[frame.pict_type for frame in pictures(f"{threads}-{rung}.mkv")] for rung in (144, 96, 64)]

    assert types(4) == types(1)
    assert numbers_of(pictures("4-96.mkv")) == list(range(FRAMES))


def test_a_filters_failure_on_any_rungs_thread_leaves_no_rung(source, monkeypatch):
    def failing(frames, *_):
        yield from itertools.islice(frames, 40)
        raise CodecfiltError("broke")

    monkeypatch.setattr("codecfilt.pipeline.wiring.Pipeline.dither", lambda _, *rest: failing(*rest))
    with pytest.raises(CodecfiltError, match="broke"):
        transcode(source, "out-%v.mkv", ladder="144,96,64", threads=4, **VERY_FAST)
    assert not list(Path().iterdir())


def test_a_packages_files_are_guarded_and_appear_only_when_complete(source):
    Path("out-0-00001.m4s").write_text("someone's")
    with pytest.raises(CodecfiltError, match="exists"):
        transcode(source, "out.m3u8", **QUICK)
    stop = threading.Event()
    with pytest.raises(CodecfiltError, match="cancelled"):
        transcode(
            source, "out.m3u8", overwrite=True, stop=stop, progress=lambda done, _: done > 60 and stop.set(), **QUICK
        )
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("out-0-00001.m4s", "someone's")]
    Path("100%d").mkdir()
    assert transcode(source, "100%d/a $b.m3u8", ladder="144", **QUICK).frames == FRAMES
    with pytest.raises(UsageError, match="%v"):
        transcode(source, "out.mp4", ladder="144")


def test_live_input_becomes_hls_as_it_comes(source):
    ffmpeg("-i", source, "-c", "copy", "in.ts")
    with open("in.ts", "rb") as fed:
        subprocess.run(
            [*COMMAND, "denoise", "-", "out.m3u8", "--purpose=live", "--ladder=144,96"], stdin=fed, check=True
        )
    assert "EVENT" in Path("out-96p.m3u8").read_text()
    ffmpeg("-i out.m3u8 -map 0:v:1 -c copy back.nut")
    assert numbers_of(pictures("back.nut")) == list(range(FRAMES))


@pytest.mark.parametrize(
    ("words", "height", "size"),
    [("", 32, (48, 32)), ("", 720, (96, 64)), ("-vf transpose", 32, (32, 48)), ("-vf setsar=2", 32, (96, 32))],
)
def test_height_caps_the_shorter_side(words, height, size):
    result = transcode(make("in.mkv", words), "out.mkv", height=height, **QUICK)
    assert (result.width, result.height) == size


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def send(source, url):
    """Wait until the receiver listens. It takes only one connection, so it cannot be tried."""
    port = urlsplit(url).port
    wait_for(lambda: any(each.laddr and each.laddr.port == port for each in psutil.net_connections("tcp4")))
    return transcode(source, url, purpose="live")


@pytest.mark.parametrize("scheme", ["tcp", "rtmp"])
def test_a_receiver_gets_every_frame(source, scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}" + "/live/key" * (scheme == "rtmp")
    with subprocess.Popen([*FFMPEG, "-nostdin", "-listen", "1", "-i", url, "-c", "copy", "back.nut"]) as receiver:
        try:
            assert "/key" not in send(source, url).target
            receiver.wait(30)
        finally:
            receiver.kill()
    assert_complete("back.nut")


def test_udp_is_sent_at_the_videos_own_speed(source):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(2)
        url = f"udp://127.0.0.1:{receiver.getsockname()[1]}"
        sender = threading.Thread(target=transcode, args=(source, url), kwargs={"purpose": "live"})
        sender.start()
        datagrams = []
        while sender.is_alive() or not datagrams or datagrams[-1][1]:
            try:
                datagrams.append((time.monotonic(), receiver.recv(65536)))
            except TimeoutError:
                datagrams.append((0, b""))
    Path("got.ts").write_bytes(b"".join(data for _, data in datagrams))
    ffmpeg("-i got.ts -c copy back.nut")
    assert_complete("back.nut")
    assert max(len(data) for _, data in datagrams) <= 1316
    assert np.ptp([when for when, data in datagrams if data]) > 2.5


def test_a_receiver_that_goes_away_is_an_error(source):
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=lambda: server.accept()[0].close()).start()
        with pytest.raises(CodecfiltError, match="receiver") as raised:
            transcode(source, f"tcp://127.0.0.1:{server.getsockname()[1]}", purpose="live")
    assert raised.value.code == "cannot_send"


def test_a_stream_key_is_hidden():
    assert hidden("rtmp://host/app/abc-123: it failed") == "rtmp://host/app/***: it failed"
    assert hidden("srt://host:9?streamid=abc&passphrase=def") == "srt://host:9?streamid=***&passphrase=***"


@needs_unix("pipes that can be read without waiting")
@pytest.mark.parametrize("more", [(), ("--codec=x265",), ("--bitrate=200k", "--effort=best")])
def test_live_holds_back_at_most_six_frames(more):
    frames = [frame.to_ndarray().tobytes() for frame in pictures(make("in.y4m", size="192x128", seconds=1))]
    command = [*COMMAND, "denoise", "-", "-", "--purpose=live", "-q", *more]
    with open("out.ts", "wb") as output, subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output) as process:
        process.stdin.write(b"YUV4MPEG2 W192 H128 F25:1 Ip C420mpeg2\n")
        for count, frame in enumerate(frames, 1):
            process.stdin.write(b"FRAME\n" + frame)
            process.stdin.flush()
            wait_for(lambda count=count: Path("out.ts").read_bytes().count(b"\0\0\1\xe0") >= count - 6, 20)
    assert len(pictures("out.ts")) == 25


def test_live_keeps_to_its_cap():
    ffmpeg("-f lavfi -i color=gray:s=320x180:r=25:d=4,noise=alls=80:allf=t -c:v ffv1 in.mkv")
    assert 8 * transcode("in.mkv", "out.ts", purpose="live", filter="none").video_bytes / 4 < 450_000
