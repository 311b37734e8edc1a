"""The streams that are not filtered: each is copied, converted, or dropped with a warning."""

import io
import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

from codecfilt.media.containers import CONTAINERS, Container, open_output
from codecfilt.media.opening import is_cover
from codecfilt.media.reader import Reader
from codecfilt.media.video import fraction
from codecfilt.notices import Notices
from codecfilt.settings import Settings

_TEXT_CODECS = ("subrip", "srt", "ass", "ssa", "mov_text", "webvtt", "text")
_BITS_PER_CHANNEL = 96_000  # transparent for AAC and Opus
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000)
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_MILLISECOND = Fraction(1, 1000)


class Copy:
    """Moves packets across unchanged."""

    def __init__(self, output: av.container.OutputContainer, source: Any) -> None:
        self.stream: Any = output.add_stream_from_template(source, opaque=True)

    def convert(self, packet: Any) -> Iterator[Any]:
        """None ends the stream."""
        if packet is not None:
            yield packet


class AudioConversion(Copy):
    def __init__(self, output: av.container.OutputContainer, source: Any, codec: str) -> None:
        self._decoder = decoder = source.codec_context
        rate = decoder.sample_rate
        if codec == "libopus" or (codec == "aac" and rate not in _AAC_RATES):
            rate = 48000
        layout = _LAYOUTS.get(decoder.channels, "stereo")
        bits = min(_BITS_PER_CHANNEL, 4 * rate) * decoder.channels
        self.stream = output.add_stream(codec, rate, layout=layout, bit_rate=bits, time_base=Fraction(1, rate))
        self._resampler = av.AudioResampler(self.stream.codec_context.format, layout, rate)

    def convert(self, packet: Any) -> Iterator[Any]:
        for sound in self._decoder.decode(packet):
            for resampled in self._resampler.resample(sound):
                yield from self.stream.encode(resampled)
        if packet is None:
            for last in [*self._resampler.resample(None), None]:
                yield from self.stream.encode(last)


class TextConversion(Copy):
    def __init__(self, output: av.container.OutputContainer, source: Any, codec: str) -> None:
        self._decoder = source.codec_context
        self._decoder.open(strict=False)
        self.stream = output.add_stream(codec, time_base=_MILLISECOND)
        self.stream.codec_context.subtitle_header = self._decoder.subtitle_header

    def convert(self, packet: Any) -> Iterator[Any]:
        subtitle = None if packet is None or packet.pts is None else self._decoder.decode2(packet)
        if subtitle is not None and len(subtitle):
            converted = self.stream.codec_context.encode_subtitle(subtitle)
            converted.time_base = packet.time_base
            converted.pts, converted.dts, converted.duration = packet.pts, packet.pts, packet.duration
            yield converted


def codec_name(stream: Any) -> str:
    return stream.codec_context.codec.canonical_name if stream.codec_context else stream.name or "unknown"


def _can_copy(stream: Any, container: Container) -> bool:
    """Many refusals come only when the header is written, so write one."""
    if stream.type == "attachment":
        return "attachments" in container.keeps
    if stream.type == "data":  # other containers describe data tracks in ways that FFmpeg does not carry over
        return container.muxer == "mpegts" and codec_name(stream) in ("klv", "timed_id3", "smpte_2038")
    if stream.codec_context is None or (container.only and codec_name(stream) not in container.only):
        return False
    if stream.type == "video" and ("covers" if is_cover(stream) else "videos") not in container.keeps:
        return False
    if stream.type == "video" and is_cover(stream) and container.muxer == "matroska":
        return True  # as an attachment
    if stream.type != "video" and not container.audio_codec:
        return False
    if (
        stream.type == "subtitle"
        and container.muxer in ("mp4", "mov")
        and codec_name(stream) not in ("mov_text", "dvd_subtitle")
    ):
        return False
    try:
        with open_output(io.BytesIO(), container) as output:
            output.add_stream_from_template(stream, opaque=True)
            output.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _is_bookkeeping(stream: Any, reader: Reader) -> bool:
    """QuickTime keeps timecode and chapters in data tracks. Both travel by other means."""
    if stream.type != "data" or not reader.container.format.name.startswith("mov"):
        return False
    return "timecode" in stream.metadata or (codec_name(stream) == "bin_data" and bool(reader.container.chapters()))


def _title(stream: Any) -> str:
    language = f", {stream.language}" if stream.language and stream.language != "und" else ""
    kind = "cover art" if stream.type == "video" and is_cover(stream) else stream.type
    return f"{kind} track {stream.index} ({stream.metadata.get('filename') or codec_name(stream)}{language})"


class Tracks:
    """The fate of every other stream of a reader, settled when this is made."""

    def __init__(self, reader: Reader, container: Container, settings: Settings, target: str, notices: Notices) -> None:
        self._reader, self._container, self._target, self._notices = reader, container, target, notices
        #: Streams to carry, by index, with the codec to convert each to, or None to copy it.
        self.carried: dict[int, tuple[Any, str | None]] = {}
        self._carriers: dict[int, Copy] = {}
        self._started: set[int] = set()
        unwanted = {"audio": not settings.audio, "subtitle": not settings.subtitles}
        for stream in reader.container.streams:
            if (
                stream.index != reader.stream.index
                and not unwanted.get(stream.type)
                and not _is_bookkeeping(stream, reader)
            ):
                self._settle(stream)

    def _settle(self, stream: Any) -> None:
        container, refusal = self._container, f"{self._target}: {self._container.name} cannot hold {_title(stream)}"
        codec = None
        if (
            stream.type == "audio"
            and stream.codec_context
            and stream.codec_context.sample_rate
            and stream.codec_context.channels
        ):
            codec = container.audio_codec
        elif stream.type == "subtitle" and codec_name(stream) in _TEXT_CODECS:
            codec = container.text_codec
        if _can_copy(stream, container):
            self.carried[stream.index] = stream, None
        elif codec:
            self.carried[stream.index] = stream, codec
            self._notices.changed(f"{refusal} as it is; it is converted to {codec}")
        else:
            keeper = next((name for name in ("mkv", "mp4", "ts") if _can_copy(stream, CONTAINERS[name])), None)
            way_out = f"{keeper} would keep it" if keeper else "no format here can, so keep the source if you need it"
            self._notices.lost(f"{refusal}, so it is dropped; {way_out}")

    def add_stream(self, output: av.container.OutputContainer, index: int, waiting: list[Any]) -> Any:
        """The output stream for source stream `index`. `waiting` are the packets read so far, cover art among them."""
        source, codec = self.carried[index]
        if source.type == "video" and is_cover(source) and self._container.muxer == "matroska":
            suffix, mime = ("png", "image/png") if codec_name(source) == "png" else ("jpg", "image/jpeg")
            data = b"".join(itertools.islice((bytes(packet) for packet in waiting if packet.stream.index == index), 1))
            return output.add_attachment(
                source.metadata.get("filename", f"cover.{suffix}"), source.metadata.get("mimetype", mime), data
            )
        if codec is None:
            self._carriers[index] = Copy(output, source)
        else:
            self._carriers[index] = (AudioConversion if source.type == "audio" else TextConversion)(
                output, source, codec
            )
        return self._carriers[index].stream

    def convert(self, packet: Any) -> list[tuple[Any, Any]]:
        """The packets to write for one that was read, each with its output stream."""
        index = packet.stream.index
        if index not in self._carriers or not self._in_excerpt(packet):
            return []
        return self._converted(index, packet)

    def flush(self) -> list[tuple[Any, Any]]:
        return [pair for index in self._carriers for pair in self._converted(index, None)]

    def _converted(self, index: int, packet: Any) -> list[tuple[Any, Any]]:
        carrier = self._carriers[index]
        try:
            return [(converted, carrier.stream) for converted in carrier.convert(packet)]
        except (av.FFmpegError, ValueError):
            self._notices.lost(
                f"{self._reader.name}: parts of {_title(self.carried[index][0])} are damaged and were left out"
            )
            return []

    def _in_excerpt(self, packet: Any) -> bool:
        """Also moves the packet to the excerpt's clock."""
        reader, time_base = self._reader, fraction(packet.time_base)
        if packet.pts is None or time_base is None or is_cover(packet.stream):
            return True
        time = packet.pts * time_base
        if reader.end is not None and time >= reader.end:
            return False
        if reader.begin is None:
            return True
        if packet.stream.type == "subtitle" and time < reader.begin < time + (packet.duration or 0) * time_base:
            late = -((time - reader.begin) // time_base)  # a line that is already showing starts with the excerpt
            packet.pts = packet.dts = packet.pts + late
            packet.duration -= late
        elif packet.stream.index not in self._started and (time < reader.begin or not packet.is_keyframe):
            return False
        self._started.add(packet.stream.index)
        shift = round(reader.shift / time_base)
        packet.pts, packet.dts = packet.pts - shift, None if packet.dts is None else packet.dts - shift
        return True
