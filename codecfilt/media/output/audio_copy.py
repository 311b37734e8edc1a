"""Finds whether a copy of an audio track would play, by putting its first packets through the muxer and decoding them.

A muxer that accepts a codec may still fail at the trailer, leave out what the decoder needs, or state a wrong rate.
"""

import io
import itertools
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

import av

from codecfilt.core import memory
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import log
from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.input.opening import open_input
from codecfilt.media.output.containers import Container, open_output

_REHEARSED_PACKETS = 24  # with this many, one packet more or less hardly changes the length
_MOST_PACKETS_READ = 400  # of all streams; a track that starts later than that is not rehearsed
_LENGTH_TOLERANCE = 1.4  # a wrong header changes the length by a greater factor than priming and rounding do


class _Length(NamedTuple):
    """Holds the seconds that decoded audio lasts: by its samples, and by its timestamps."""

    sampled: float
    timed: float


def plays_as_copy(
    name: str,
    settings: Settings,
    stream: Stream,
    container: Container,
    add_copy: Callable[[av.container.OutputContainer, Stream], Stream],
) -> bool:
    """Return False only on evidence, which a pipe cannot give. `stream` is one of the input `name`."""
    if not os.path.isfile(name):
        return True
    with log.captured(), open_input(name, settings, Notices(silent=True)) as source:
        try:
            track = source.streams[stream.index]
            read = itertools.islice(source.demux(), _MOST_PACKETS_READ)
            own = (packet for packet in read if packet.stream.index == track.index and packet.size)
            packets = list(itertools.islice(own, _REHEARSED_PACKETS))
            length = _length(packets)
        except (av.FFmpegError, IndexError) as error:  # the source itself is damaged there, or the track starts late
            memory.rule_out(error)
            return True
        if not min(length) > 0:
            return True
        file = io.BytesIO()
        try:
            with open_output(file, container) as output:
                _write(packets, output, add_copy(output, track))
            file.seek(0)
            with av.open(file, "r") as written:
                copied = _length(written.demux())
        except (av.FFmpegError, ValueError, IndexError) as error:
            memory.rule_out(error)
            return False
    return all(
        ours / _LENGTH_TOLERANCE < theirs < ours * _LENGTH_TOLERANCE
        for ours, theirs in zip(length, copied, strict=True)
    )


def _length(packets: Iterable[Packet]) -> _Length:
    frames = [frame for packet in packets for frame in packet.decode() if isinstance(frame, av.AudioFrame)]
    spans = [(frame.time, frame.samples / frame.sample_rate) for frame in frames]
    timed = [(start, start + seconds) for start, seconds in spans if start is not None]
    return _Length(sum(seconds for _, seconds in spans), timed[-1][1] - timed[0][0] if timed else 0)


def _write(packets: list[Packet], output: av.container.OutputContainer, stream: Stream) -> None:
    """The copy starts at zero, since AVI would pad a later start."""
    first = packets[0].pts or 0
    for packet in packets:
        packet.stream = stream
        packet.pts = packet.dts = None if packet.pts is None else packet.pts - first
        output.mux_one(packet)
