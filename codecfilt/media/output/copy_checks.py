"""Finds whether a container can hold a copy of a track, by trying it.

A muxer that accepts an audio codec may still fail at the trailer, leave out what the decoder needs, or state a wrong
rate. So the track's first packets are put through it, and decoded.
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
from codecfilt.media.input.opening import is_cover, open_input
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.carriers import Copy, codec_name
from codecfilt.media.output.containers import Container, open_output, open_unchecked

_WRAPPED = ("pcm_", "adpcm_", "gsm", "wma", "g7")
# Packets that are put through the muxer as a test. With this many, one more or less hardly changes their length.
_REHEARSED_PACKETS = 24
_MOST_PACKETS_READ = 400  # of all streams; a track that starts later than that is not rehearsed
_LENGTH_TOLERANCE = 1.4  # a wrong header changes the length by a greater factor than priming and rounding do


class _Length(NamedTuple):
    """Holds the seconds that decoded audio lasts: by its samples, and by its timestamps."""

    sampled: float
    timed: float


def _writes_header(stream: Stream, opening: Callable[[], av.container.OutputContainer]) -> bool:
    """Return whether the muxer writes a header with this stream. Many refuse a codec only then."""
    try:
        with opening() as output:
            output.add_stream_from_template(stream, opaque=True)
            output.start_encoding()
    except (av.FFmpegError, ValueError) as error:
        memory.raise_if_out_of_memory(error)
        return False
    return True


def can_copy(stream: Stream, container: Container) -> bool:
    if stream.type == "attachment":
        return "attachments" in container.keeps
    if stream.type == "data":  # other containers describe data tracks in ways that FFmpeg does not carry over
        return codec_name(stream) in container.data_codecs
    if stream.codec_context is None or (container.only and codec_name(stream) not in container.only):
        return False
    if stream.type == "video" and ("covers" if is_cover(stream) else "videos") not in container.keeps:
        return False
    if stream.type == "video" and is_cover(stream) and container.attaches_covers:
        return True  # Matroska stores cover art as an attachment
    if stream.type != "video" and not container.audio_codec:
        return False
    if stream.type == "subtitle" and container.subtitle_codecs and codec_name(stream) not in container.subtitle_codecs:
        return False
    return _writes_header(stream, lambda: open_output(io.BytesIO(), container))


def can_copy_unchecked(stream: Stream, container: Container, reader: Reader) -> bool:
    """Return whether it is audio that Matroska holds in its wrapper for Windows' codecs."""
    wrapped = container.wraps_windows_audio and stream.type == "audio" and codec_name(stream).startswith(_WRAPPED)
    possible = wrapped and not reader.container.chapters()
    return possible and _writes_header(stream, lambda: open_unchecked(f"file:{os.devnull}", container, {}))


def plays_as_copy(name: str, settings: Settings, stream: Stream, container: Container) -> bool:
    """Return False if a trial copy of this stream of the input `name` does not decode. A pipe cannot be tried."""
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
            memory.raise_if_out_of_memory(error)
            return True
        if not min(length) > 0:
            return True
        file = io.BytesIO()
        try:
            with open_output(file, container) as output:
                _write(packets, output, Copy(output, container, track).stream)
            file.seek(0)
            with av.open(file, "r") as written:
                copied = _length(written.demux())
        except (av.FFmpegError, ValueError, IndexError) as error:
            memory.raise_if_out_of_memory(error)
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
    """Mux the packets from time zero, since AVI would pad a later start."""
    first = packets[0].pts or 0
    for packet in packets:
        packet.stream = stream
        packet.pts = packet.dts = None if packet.pts is None else packet.pts - first
        output.mux_one(packet)
