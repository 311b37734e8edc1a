"""Encoded video kept exactly as the encoder gave it, to be put into a container later.

A container would round the timestamps and rewrite the headers. The file is a run of records, each a RECORD and
then the packet's bytes.
"""

import io
import itertools
import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.output.containers import Container, open_output
from codecfilt.media.output.encoders import EncoderPlan, add_video_stream
from codecfilt.media.output.grain import encode_frames

RECORD = struct.Struct("<qqI?")  # presentation time, duration, size, keyframe


def write_log(
    frames: Iterable[Frame],
    convert: Callable[[Frame], av.VideoFrame],
    plan: EncoderPlan,
    container: Container,
    settings: Settings,
    path: Path,
) -> dict[str, Any]:
    """Encode as if into `container`. Returns how far frames are reordered, the stream's headers, and its amounts."""
    output = open_output(io.BytesIO(), container)
    stream = add_video_stream(output, plan, settings, str(path))
    times, size, end = [], 0, 0
    with path.open("wb") as file:
        for packet in itertools.chain.from_iterable(encode_frames(frames, convert, stream, plan, str(path))):
            assert packet.pts is not None and packet.duration is not None
            file.write(RECORD.pack(packet.pts, packet.duration, packet.size, packet.is_keyframe))
            file.write(packet)
            times.append(packet.pts)
            size, end = size + packet.size, max(end, packet.pts + packet.duration)
    rank = {pts: position for position, pts in enumerate(sorted(times))}
    delay = max((position - rank[pts] for position, pts in enumerate(times)), default=0)
    bitrate = 8 * size / float(max(end - min(times, default=0), 1) * plan.info.time_base)
    return {"delay": delay, "headers": headers_of(stream), "frames": len(times), "bytes": size, "bitrate": bitrate}


def headers_of(stream: Stream) -> str:
    """What must be equal for packets to fit another encoder's stream. x265's also name the machine's cores."""
    return "" if stream.codec_context.name == "libx265" else (stream.codec_context.extradata or b"").hex()


def _records(path: Path, with_data: bool) -> Iterator[tuple[int, int, bool, bytes]]:
    with path.open("rb") as file:
        while header := file.read(RECORD.size):
            pts, duration, size, key = RECORD.unpack(header)
            yield pts, duration, key, file.read(size * with_data)
            file.seek(size * (not with_data), io.SEEK_CUR)


def read_logs(paths: Sequence[Path], delay: int, time_base: Fraction) -> Iterator[Packet]:
    """The packets of several logs as one stream.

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
