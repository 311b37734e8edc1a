"""Listening to FFmpeg's log from one thread, while another makes it speak."""

import contextlib
import threading

import av

from codecfilt.media import log


def test_a_message_that_arrives_as_the_listening_ends_prints_nothing(capfd):
    done = threading.Event()

    def decode_garbage():
        decoder = av.CodecContext.create("h264", "r")
        while not done.is_set():
            with contextlib.suppress(av.FFmpegError):
                decoder.decode(av.Packet((b"\0\0\1\x65" + b"\xff" * 20) * 500))

    speaker = threading.Thread(target=decode_garbage)
    speaker.start()
    all_heard = []
    for _ in range(600):
        with log.captured(av.logging.ERROR) as heard:
            done.wait(0.0001)
            sum(range(20_000))  # this holds Python's lock, so that the next message has to wait for it
        all_heard += heard
    done.set()
    speaker.join()
    assert all_heard == []
    assert capfd.readouterr().err == ""


def test_the_programs_own_level_comes_back():
    av.logging.set_level(av.logging.FATAL)
    try:
        with log.captured() as heard:
            av.logging.log(av.logging.WARNING, "test", "word")
        assert heard == ["word"] and av.logging.get_level() == av.logging.FATAL
    finally:
        av.logging.set_level(None)
