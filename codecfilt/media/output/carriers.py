"""The ways in which a track's packets reach the output, but for the conversion of audio."""

from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import av
from av.bitstream import BitStreamFilterContext
from av.subtitles.codeccontext import SubtitleCodecContext

from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.bitstream import nal
from codecfilt.media.output import channels
from codecfilt.media.output.containers import Container
from codecfilt.media.output.headers import add_data_track

#: Samples before the start that an audio decoder needs in order to settle. An edit list hides their packets.
PRIMING_SAMPLES = 3072
_MILLISECOND = Fraction(1, 1000)


def is_in_quicktime(stream: av.stream.Stream) -> bool:
    return stream.container.format.name.startswith("mov")


class Copy:
    """Moves packets across unchanged."""

    def __init__(self, output: av.container.OutputContainer, container: Container, source: Stream) -> None:
        is_boxed_data = source.type == "data" and is_in_quicktime(source)
        self.stream: Stream = (
            add_data_track(output, source) if is_boxed_data else output.add_stream_from_template(source, opaque=True)
        )
        # From FFmpeg 9 on, all audio that an edit list hides is stated as initial padding, which players skip. We drop
        # those packets, so the padding must shrink too.
        hidden = getattr(source.codec_context, "initial_padding", 0) if is_in_quicktime(source) else 0
        if hidden > PRIMING_SAMPLES:
            self.stream.codec_context.initial_padding = 0  # type: ignore[attr-defined]
        # The template's tag is cleared, and Apple's players refuse FFmpeg's default. Only hev1 may change its headers.
        has_fixed_headers = codec_name(source) == "hevc" and nal.length_size("hevc", source.codec_context.extradata)
        if has_fixed_headers and container.is_read_by_apple and source.codec_context.codec_tag != "hev1":
            self.stream.codec_context.codec_tag = "hvc1"
        # MP4 holds AAC without ADTS headers. FFmpeg removes them by itself only if the file is not in fragments.
        may_be_adts = codec_name(source) == "aac" and not is_in_quicktime(source)
        is_stripped = may_be_adts and (container.is_quicktime or container.packager)
        self._filter = BitStreamFilterContext("aac_adtstoasc", source) if is_stripped else None
        # MP4 fails at its trailer for PCM that states only its count of channels, as that of AVI and Matroska does.
        if container.needs_pcm_layout and codec_name(source).startswith("pcm_"):
            copied = cast(av.AudioCodecContext, self.stream.codec_context)
            copied.layout = av.AudioLayout(channels.named(copied.layout))

    def convert(self, packet: Packet | None) -> Iterator[Packet]:
        """Yield the packets to write for one of the source, or the remaining ones for None."""
        if packet is not None:
            yield from self._filter.filter(packet) if self._filter else [packet]


class TextConversion(Copy):
    def __init__(self, output: av.container.OutputContainer, decoder: av.CodecContext, codec: str) -> None:
        self._decoder = cast(SubtitleCodecContext, decoder)
        self._decoder.open(strict=False)
        self.stream = output.add_stream(codec, time_base=_MILLISECOND)
        self._encoder = cast(SubtitleCodecContext, self.stream.codec_context)
        self._encoder.subtitle_header = self._decoder.subtitle_header

    def convert(self, packet: Packet | None) -> Iterator[Packet]:
        if packet is None or packet.pts is None:
            return
        subtitle = self._decoder.decode2(packet)
        if subtitle is not None and len(subtitle):
            converted = self._encoder.encode_subtitle(subtitle)
            converted.time_base = packet.time_base
            converted.pts, converted.dts, converted.duration = packet.pts, packet.pts, packet.duration
            yield converted


def codec_name(stream: Stream) -> str:
    return (
        stream.codec_context.codec.canonical_name
        if stream.codec_context
        else getattr(stream, "name", None) or "unknown"
    )
