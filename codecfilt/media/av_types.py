"""PyAV's types, under names that other packages may use, and helpers for what PyAV makes awkward."""

import io
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import av
from av.stream import Stream
from av.video.stream import VideoStream

__all__ = ["Packet", "Picture", "Stream", "VideoStream"]

Picture: TypeAlias = av.VideoFrame
if TYPE_CHECKING:  # only its stub is generic
    Packet: TypeAlias = av.Packet[Stream]
else:
    Packet = av.Packet


def video_codec(name: str, mode: Literal["r", "w"]) -> av.VideoCodecContext:
    return cast(av.VideoCodecContext, av.CodecContext.create(name, mode))


def audio_decoder(stream: Stream) -> av.AudioCodecContext | None:
    """Return an audio stream's decoder, or None for other streams and where FFmpeg does not know the codec."""
    return stream.codec_context if isinstance(stream.codec_context, av.AudioCodecContext) else None


def with_payload(packet: Packet, payload: bytes, stream: Stream) -> Packet:
    """Return a new packet of `stream` with the times and the keyframe flag of `packet`."""
    changed = av.Packet(payload)
    changed.stream, changed.time_base, changed.is_keyframe = stream, packet.time_base, packet.is_keyframe
    changed.pts, changed.dts, changed.duration = packet.pts, packet.dts, packet.duration
    return changed


# PyAV cannot set a packet's discard flag, so a copy of a packet that has it gets this as its `opaque`.
_DISCARDED = object()


def copy_of(packet: Packet) -> Packet:
    copy = with_payload(packet, bytes(packet), packet.stream)
    copy.is_corrupt = packet.is_corrupt
    for side_data in packet.iter_sidedata():
        copy.set_sidedata(side_data)
    if packet.is_discard:
        copy.opaque = _DISCARDED
    return copy


def is_discarded(packet: Packet) -> bool:
    """Return whether an edit list hides the packet, or the one of which it is a `copy_of`."""
    return packet.is_discard or packet.opaque is _DISCARDED


def own_decoder(stream: Stream) -> av.CodecContext:
    """Return a new decoder for a stream whose own is in use."""
    decoder = av.open(io.BytesIO(), "w", "null").add_stream_from_template(stream, opaque=True).codec_context
    decoder.options = {"pkt_timebase": str(stream.time_base)}
    return decoder
