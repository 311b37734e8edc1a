"""Large H.264 is decoded by frames on several threads, and gives what one thread gives."""

from pathlib import Path

import av
import numpy as np
import pytest

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input import decoding
from codecfilt.media.input.reader import Reader
from tests.support import make


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    monkeypatch.setattr(decoding, "_LARGE", 0)


def decoded(name, **settings):
    notices = Notices(silent=True)
    with Reader(name, Settings(**settings), notices, vectors=True) as reader:
        frames = reader.video().frames
        threaded = reader._decoder.context.thread_type == av.codec.context.ThreadType.AUTO
        return list(frames), notices.messages, threaded


def alike(ours, theirs):
    def parts(frame):
        vectors = frame.codec_vectors
        return frame.props.pts, *frame.planes, frame.quantisers, None if vectors is None else vectors["motion_x"]

    pairs = (pair for a, b in zip(ours, theirs, strict=True) for pair in zip(parts(a), parts(b), strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.parametrize(
    "words, motion, by_frames, side_data",
    [("-bf 3", "auto", True, False), ("-bf 0", "auto", True, True), ("-bf 3", "codec", False, True)],
)
def test_side_data_is_taken_only_where_threads_cannot_change_it(words, motion, by_frames, side_data):
    source = make("in.mkv", f"-g 12 {words}", size="320x192", seconds=2)
    (one, _, _), (many, _, threaded) = (decoded(source, threads=threads, motion=motion) for threads in (1, 8))
    assert threaded == by_frames and alike(one, many)
    assert {frame.quantisers is not None for frame in many} == {side_data}


@pytest.mark.parametrize("name", ["in.mkv", "in.ts"])
@pytest.mark.parametrize("seed", range(2))
def test_damage_loses_what_it_does_on_one_thread(monkeypatch, name, seed):
    data = bytearray(Path(make(name, "-g 12 -bf 3 -crf 12", size="320x192", seconds=2)).read_bytes())
    rng = np.random.default_rng(seed)
    for place in rng.integers(len(data) // 8, len(data) - 2000, 3) // 188 * 188:
        data[place : place + 376] = rng.bytes(376) if seed % 2 else b""
    Path(name).write_bytes(data)
    many, warnings, _ = decoded(name, threads=8)
    assert alike(decoded(name, threads=1)[0], many)
    monkeypatch.setattr(decoding, "_LARGE", 10**9)  # one frame at a time from the start
    (one, expected, threaded), (slices, _, _) = (decoded(name, threads=threads) for threads in (1, 8))
    assert not threaded and alike(one, slices) and warnings == expected
    assert [frame.props.pts for frame in many] == [frame.props.pts for frame in one]


def test_far_from_a_keyframe_damage_is_still_concealed(monkeypatch):
    data = bytearray(Path(make("in.mkv", "-bf 3 -crf 12", size="320x192", seconds=2)).read_bytes())
    data[len(data) * 3 // 4 : len(data) * 3 // 4 + 300] = np.random.default_rng(0).bytes(300)
    Path("in.mkv").write_bytes(data)
    monkeypatch.setattr(decoding, "_MOST_KEPT", 20)
    frames, warnings, _ = decoded("in.mkv", threads=8)
    assert len(frames) == 50 and "decoded with errors" in warnings[0]
