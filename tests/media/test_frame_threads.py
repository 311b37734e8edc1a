"""Frame threads give what one thread gives, also on damaged streams."""

from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input import decoding, replay
from codecfilt.media.input.reader import Reader
from tests.support import make

SIZE = {"size": "320x192", "seconds": 2}


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    monkeypatch.setattr(decoding, "_LARGE_PIXELS", 0)


def decoded(name, **settings):
    notices = Notices(silent=True)
    with Reader(name, Settings(**settings), notices, vectors=True) as reader:
        frames = reader.video().frames
        threaded = reader._decoder.context.thread_type == av.codec.context.ThreadType.AUTO
        return list(frames), notices.all, threaded


def alike(ours, theirs):
    def parts(frame):
        vectors = frame.codec_vectors
        return frame.props.pts, *frame.planes, frame.quantisers, None if vectors is None else vectors["motion_x"]

    pairs = (pair for a, b in zip(ours, theirs, strict=True) for pair in zip(parts(a), parts(b), strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


def spoil(name, number, seed=0):
    """Overwrites a few bytes in the middle of one packet."""
    with av.open(name) as file:
        packet = [bytes(each) for each in file.demux(video=0) if each.size][number]
    data = bytearray(Path(name).read_bytes())
    windows = (data.find(packet[at : at + 24]) for at in range(len(packet) // 2, len(packet), 24))
    at = next(place for place in windows if place >= 0)  # a transport stream cuts packets into pieces
    data[at : at + 24] = np.random.default_rng(seed).integers(4, 256, 24, np.uint8).tobytes()
    Path(name).write_bytes(data)


def assert_as_on_one_thread(name, monkeypatch, exact=None):
    many, warnings, threaded = decoded(name, threads=8)
    assert threaded and alike(decoded(name, threads=1)[0], many)
    monkeypatch.setattr(decoding, "_suits_frame_threads", lambda source: False)
    one, expected, _ = decoded(name, threads=1)
    assert [frame.props.pts for frame in one] == [frame.props.pts for frame in many] and warnings == expected
    # A damaged keyframe is concealed with whatever its buffer held before, which goes by the decoder's whole past.
    assert alike(one[:exact], many[:exact])
    return many, warnings


@pytest.mark.parametrize("words, frame_threads", [("-bf 3", False), ("-bf 0", True)])
def test_side_data_does_not_depend_on_threads(words, frame_threads):
    source = make("in.mkv", f"-g 12 {words}", **SIZE)
    (one, _, _), (many, _, threaded) = (decoded(source, threads=threads) for threads in (1, 8))
    assert threaded == frame_threads and alike(one, many) and all(frame.quantisers is not None for frame in many)


# Each container meets each kind of GOP and each damaged packet, and those two meet in each pair.
DAMAGE = [
    (name, gop, (25, 36, 48)[(row + column) % 3])
    for row, name in enumerate(["in.mkv", "in.ts", "in.h264", "in.avi"])
    for column, gop in enumerate(["keyint=12", "keyint=12:intra-refresh=1", "keyint=1"])
]


@pytest.mark.parametrize("name, gop, number", DAMAGE)
def test_damage_costs_what_it_does_on_one_thread(monkeypatch, name, gop, number):
    spoil(make(name, f"-c:v libx264 -preset veryfast -bf 0 -crf 12 -x264-params {gop}", **SIZE), number, seed=number)
    exact = number if gop == "keyint=12" and not number % 12 else None
    assert len(assert_as_on_one_thread(name, monkeypatch, exact)[0]) == 50


@pytest.mark.parametrize("name", ["in.mkv", "in.ts"])
@pytest.mark.parametrize("seed", range(2))
def test_damage_with_b_frames_does_not_depend_on_threads(name, seed):
    data = bytearray(Path(make(name, "-g 12 -bf 3 -crf 12", **SIZE)).read_bytes())
    rng = np.random.default_rng(seed)
    for place in rng.integers(len(data) // 8, len(data) - 2000, 3) // 188 * 188:
        data[place : place + 376] = rng.bytes(376) if seed % 2 else b""
    Path(name).write_bytes(data)
    (one, expected, _), (many, warnings, _) = (decoded(name, threads=threads) for threads in (1, 8))
    assert alike(one, many) and warnings == expected != []


@pytest.mark.parametrize("number", [3, 21])
def test_damaged_av1_loses_what_it_does_on_one_thread(monkeypatch, number):
    spoil(make("in.ivf", "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 10 -crf 10", seconds=1.2), number)
    assert_as_on_one_thread("in.ivf", monkeypatch)


@pytest.mark.parametrize("name", ["in.hevc", "in.ts"])
def test_a_replay_in_an_open_gop_repeats_no_frame(monkeypatch, name):
    make(name, "-c:v libx265 -preset ultrafast -x265-params log-level=0:keyint=8:open-gop=1:bframes=3", **SIZE)
    tried, calls = decoding.Decoder._try, iter(range(-30, 1000))
    monkeypatch.setattr(decoding.Decoder, "_try", lambda *given: tried(*given) if next(calls) else None)
    frames, warnings = assert_as_on_one_thread(name, monkeypatch)
    assert len(frames) == 50 and not warnings


def test_a_replay_has_parameter_sets_that_came_only_once(monkeypatch):
    words = "-preset veryfast -bf 0 -g 5 -x264-params"
    first = Path(make("a.h264", f"{words} cabac=1", "", "320x192")).read_bytes()
    head, *gops = Path(make("b.h264", f"{words} cabac=0", **SIZE)).read_bytes().split(b"\0\0\0\1\x67")[1:]
    bare = b"".join(gop[gop.index(b"\0\0\1\x65") :] for gop in gops)
    Path("in.h264").write_bytes(first + b"\0\0\0\1\x67" + head + bare)
    spoil("in.h264", 47)
    assert len(assert_as_on_one_thread("in.h264", monkeypatch)[0]) == 60


def test_far_from_a_keyframe_few_packets_are_held_and_damage_is_still_concealed(monkeypatch):
    spoil(make("in.mkv", "-bf 0 -crf 12", **SIZE), 40)
    held, add = [], replay.ReplayBuffer.add
    monkeypatch.setattr(replay, "_MOST_BYTES", Path("in.mkv").stat().st_size // 3)
    monkeypatch.setattr(replay.ReplayBuffer, "add", lambda self, p: (add(self, p), held.append(len(list(self)))))
    frames, warnings = assert_as_on_one_thread("in.mkv", monkeypatch)
    assert len(frames) == 50 and "decoded with errors" in warnings[0].message and max(held) < 20
