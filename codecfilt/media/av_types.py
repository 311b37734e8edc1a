"""PyAV's types, under names that other packages may use too; and ways to its more special ones."""

from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import av
from av.stream import Stream
from av.video.stream import VideoStream

__all__ = ["Packet", "Picture", "Stream", "VideoStream", "audio_decoder", "video_codec"]

Picture: TypeAlias = av.VideoFrame
if TYPE_CHECKING:  # only its stub is generic
    Packet: TypeAlias = av.Packet[Stream]
else:
    Packet = av.Packet


def video_codec(name: str, mode: Literal["r", "w"]) -> av.VideoCodecContext:
    return cast(av.VideoCodecContext, av.CodecContext.create(name, mode))


def audio_decoder(stream: Stream) -> av.AudioCodecContext | None:
    """Return None for other kinds of stream, and where FFmpeg does not know the codec."""
    return stream.codec_context if isinstance(stream.codec_context, av.AudioCodecContext) else None
