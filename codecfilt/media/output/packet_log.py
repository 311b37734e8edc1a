"""Encoded video kept exactly as the encoder gave it, to be put into a container later.

A container would round the timestamps and rewrite the headers. The file is a run of records, each a RECORD and
then the packet's bytes.
"""

import io
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av

from codecfilt.core.encoders import encoder_named
from codecfilt.media.av_types import Packet, Stream

RECORD = struct.Struct("<qqI?")  # presentation time, duration, size, keyframe


def append(file: BinaryIO, packet: Packet) -> None:
    file.write(RECORD.pack(packet.pts, packet.duration, packet.size, packet.is_keyframe))
    file.write(packet)


def reorder_delay(path: Path) -> int:
    """Return the most places by which a log's packet comes later than its frame is shown."""
    times = [pts for pts, *_ in _records(path, with_data=False)]
    rank = {pts: position for position, pts in enumerate(sorted(times))}
    return max((position - rank[pts] for position, pts in enumerate(times)), default=0)


def headers_of(stream: Stream) -> str:
    """Return what must be equal for packets to fit another encoder's stream."""
    return (
        ""
        if encoder_named(stream.codec_context.name).machine_in_headers
        else (stream.codec_context.extradata or b"").hex()
    )


def _records(path: Path, with_data: bool) -> Iterator[tuple[int, int, bool, bytes]]:
    with path.open("rb") as file:
        while header := file.read(RECORD.size):
            pts, duration, size, key = RECORD.unpack(header)
            yield pts, duration, key, file.read(size * with_data)
            file.seek(size * (not with_data), io.SEEK_CUR)


def read_logs(paths: Sequence[Path], delay: int, time_base: Fraction) -> Iterator[Packet]:
    """Yield the packets of several logs as one stream.

    Each encoder guessed decoding times for its first frames, which at a variable rate can overlap the log before.
    So they are set anew: a packet is decoded when the frame `delay` places before it is shown.
    """
    decoding_times: deque[int] = deque()
    for number, path in enumerate(paths):
        shown = sorted(pts for pts, *_ in _records(path, with_data=False))
        if number == 0:
            step = max(shown[1] - shown[0], 1) if len(shown) > 1 else 1
            decoding_times.extend(shown[0] - step * early for early in range(delay, 0, -1))
        decoding_times.extend(shown)
        for pts, duration, key, data in _records(path, with_data=True):
            packet = av.Packet(data)
            packet.pts, packet.dts, packet.duration = pts, decoding_times.popleft(), duration
            packet.is_keyframe, packet.time_base = key, time_base
            yield packet
